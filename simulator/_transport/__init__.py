"""Wire messages, and their way to a socket or a file."""
