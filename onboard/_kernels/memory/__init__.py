"""Arrays for kernels to work on, and their way to and from the host."""
