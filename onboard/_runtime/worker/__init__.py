"""The processes that run the stages, and their parent."""
