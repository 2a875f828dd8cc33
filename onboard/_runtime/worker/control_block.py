"""The memory that one host's workers share with each other and with their foreman.

It is anonymous and inherited by fork, so it has no name and ends with the last process that maps it.
"""

import ctypes
import mmap
import sys

from onboard._runtime.plan import Orders

_MAP_NORESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000 if sys.platform == "linux" else 0)
LAST_WORDS_BYTES = 1000


def shared_memory(size_bytes: int) -> mmap.mmap:
    """Zeros that forked children share. A page costs nothing until it is touched."""
    return mmap.mmap(-1, size_bytes, flags=mmap.MAP_SHARED | _MAP_NORESERVE)


class Seat(ctypes.Structure):
    """One worker's entry. It outlives the worker, so that its successor knows where it stopped."""

    _fields_ = (
        ("beats", ctypes.c_int64),  # rises while it is well
        ("watched", ctypes.c_bool),  # false while it loads or compiles its kernels
        ("finishing", ctypes.c_bool),
        ("life", ctypes.c_int64),
        ("read_stamp", ctypes.c_int64),  # of the last block that it took off its link
        ("rows_seen", ctypes.c_int64),  # how many rows its feeder had sent by then
        ("feeder_life", ctypes.c_int64),
        ("data_ns", ctypes.c_int64),
        ("next_id", ctypes.c_int64),  # above every strip and track number that it has used
        ("last_words", ctypes.c_char * LAST_WORDS_BYTES),
    )


class Flags(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_bool) for name in Orders.__struct_fields__)


class Board:
    def __init__(self, workers: int) -> None:
        self.orders = Flags.from_buffer(shared_memory(mmap.PAGESIZE))
        self.seats = list((Seat * workers).from_buffer(shared_memory(ctypes.sizeof(Seat) * workers)))

    def post(self, orders: Orders) -> None:
        for name in orders.__struct_fields__:
            setattr(self.orders, name, getattr(orders, name))
