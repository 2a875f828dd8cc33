"""The memory that one host's workers share with each other and with their fork server.

It is anonymous and inherited by fork, so it has no name and ends with the last process that maps it.
"""

import ctypes
import mmap
import sys

from onboard._runtime.plan import ControlFlags

_MAP_NORESERVE = getattr(mmap, "MAP_NORESERVE", 0x4000 if sys.platform == "linux" else 0)
EXIT_CAUSE_BYTES = 4000


def shared_memory(size_bytes: int) -> mmap.mmap:
    """Zeros that forked children share. A page costs nothing until it is touched."""
    return mmap.mmap(-1, size_bytes, flags=mmap.MAP_SHARED | _MAP_NORESERVE)


class WorkerState(ctypes.Structure):
    """One worker's entry. It outlives the worker, so that its successor knows where it stopped."""

    _fields_ = (
        ("heartbeats", ctypes.c_int64),  # rises while it is well
        ("watched", ctypes.c_bool),  # false while it constructs its stages, which may compile kernels
        ("finishing", ctypes.c_bool),
        ("generation", ctypes.c_int64),  # how often it has been restarted
        ("read_stamp", ctypes.c_int64),  # of the last block that it took off its link
        ("rows_seen", ctypes.c_int64),  # how many rows the upstream worker had sent by then
        ("upstream_generation", ctypes.c_int64),
        ("data_ns", ctypes.c_int64),
        ("next_id", ctypes.c_int64),  # above every strip and track number that it has used
        ("exit_cause", ctypes.c_char * EXIT_CAUSE_BYTES),
    )


class SharedControlFlags(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_bool) for name in ControlFlags.__struct_fields__)


class ControlBlock:
    def __init__(self, workers: int) -> None:
        self.flags = SharedControlFlags.from_buffer(shared_memory(mmap.PAGESIZE))
        states = WorkerState * workers
        self.workers = list(states.from_buffer(shared_memory(ctypes.sizeof(states))))

    def set_flags(self, flags: ControlFlags) -> None:
        for name in flags.__struct_fields__:
            setattr(self.flags, name, getattr(flags, name))
