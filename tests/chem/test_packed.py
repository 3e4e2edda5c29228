import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mpccgen.storage.packed import PackedStack, triangle

ROWS = np.random.default_rng(0).standard_normal((40, triangle(9)))


def filled(spill=False):
    stack = PackedStack(40, 9, float, spill)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda column: stack.write(0, column, ROWS[:, column : column + 5]), range(0, 45, 5)))
    return stack


@pytest.mark.parametrize("buffer", [bytes, bytearray])
def test_a_stack_reloaded_from_anothers_buffer_can_be_written_and_shrunk(buffer):
    buffers = []
    header = pickle.dumps(filled(), 5, buffer_callback=buffers.append)
    stack = pickle.loads(header, buffers=map(buffer, buffers))
    stack.write(0, 0, ROWS[:1])
    stack.shrink(4)
    np.testing.assert_array_equal(stack[:], filled()[:][:, :4, :4])
    assert stack.nbytes == 40 * triangle(4) * 8


def test_a_stack_shrinks_in_place_unless_its_memory_is_being_read():
    alone, read = filled(), filled()
    rows = read.read(0, 40)
    identities = id(alone._rows), id(read._rows)
    alone.shrink(4)
    read.shrink(4)
    assert (id(alone._rows) == identities[0], id(read._rows) == identities[1]) == (True, False)
    np.testing.assert_array_equal(rows[-1], ROWS[-1])
    np.testing.assert_array_equal(alone[:], read[:])


def test_a_scratch_file_works_without_pread_and_pwrite(monkeypatch):
    for name in ("preadv", "pwrite"):
        monkeypatch.delattr(os, name, raising=False)
    stack = filled(spill=True)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(np.concatenate(list(pool.map(lambda q: stack.read(q, q + 1), range(40)))), ROWS)
    stack.close()
