"""What the CuPy bodies share.

Echoes stay on the device from compression to the image. Every copy to the device is from pinned memory,
and the host does not wait for it; it waits once for each copy back. Plans and work space are held, so
the steady state allocates nothing. CUDA spins while it waits, so a stage's CPU time includes its waits.

The tests run the CUDA text on the host too. common.cuh gives the rules that this sets for a kernel.
"""
