"""Shared memory is never handed out while anybody can still read it, and always comes back."""

import numpy as np

from onboard._runtime.transport.pool import BlockPool, SharedArenas

_MIB = 1 << 20


def test_no_block_is_overwritten_while_it_is_held_or_on_its_way():
    random, arenas = np.random.default_rng(1), SharedArenas(3, 4 * _MIB)
    first, second, third = (BlockPool(arenas, worker) for worker in range(3))
    lent, held, shared = {1: [], 2: []}, [], 0

    def pass_on(pool, data, reader, number):
        data, slot = pool.share(data)
        if slot is not None:
            assert pool.lend(slot, reader, number)
            lent[reader].append((slot, data.nbytes, number))
        return slot is not None

    for number in range(1, 2000):
        block = first.allocate((random.integers(1, 100_000),), np.int32)
        block[:] = number
        shared += pass_on(first, block, 1, number)
        for reader, pool in ((1, second), (2, third)):
            while lent[reader] and random.random() < 0.55:
                slot, size_bytes, value = lent[reader].pop(0)
                held.append((pool.take(slot, size_bytes).view(np.int32), value))
                if reader == 1:
                    pass_on(second, held[-1][0], 2, value)
            pool.release()
        while held and random.random() < 0.7:
            data, value = held.pop(random.integers(len(held)))
            assert (data == value).all()
    assert shared > 1000  # a hundred times what the arena holds at once


def test_a_restarted_pair_keeps_what_is_read_and_frees_what_was_lost():
    arenas = SharedArenas(2, 2 * _MIB)
    sender, reader = BlockPool(arenas, 0), BlockPool(arenas, 1)
    slots = []
    for stamp in (10, 11):
        slots.append(sender.share(np.full(_MIB, stamp, np.uint8))[1])
        sender.lend(slots[-1], 1, stamp)
    kept = reader.take(slots[0], _MIB)  # the other's descriptor is lost with its sender
    successor = BlockPool(arenas, 0)
    assert successor.share(np.zeros(_MIB, np.uint8))[1] is None
    reader.sweep(12)
    assert successor.share(np.zeros(_MIB, np.uint8))[1] is not None
    assert (kept == 10).all()
