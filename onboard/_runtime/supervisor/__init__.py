"""The main process of a run."""
