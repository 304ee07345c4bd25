# SPDX-License-Identifier: GPL-2.0
"""How far a sequential reader is read ahead of."""

import os
import time

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, LATEST, STABLE, on
from .support import Image, counter
from .tasks import KIB, MIB, Cgroup

LONG_EXTENTS, ZEROS = "system/long-extents", "system/zeros"
# For 2 CPUs.
WINDOW = 4 * MIB


class Reader:
    def __init__(self, image):
        self.root = Image(image).mount()
        self.file = os.open(f"{self.root}/stream", os.O_RDONLY)
        self.position = 0

    def read(self, length):
        """Reads on, lets the workers finish, and gives how far they have got beyond the reader."""
        buffer = bytearray(128 * KIB)
        for _ in range(length // len(buffer)):
            self.position += os.readv(self.file, [buffer])
        assert not any(buffer[::512])
        before = None
        while before != (decoded := counter(self.root, "bytes_decoded")):
            before = decoded
            time.sleep(0.15)
        return decoded - self.position


def check_window(length):
    reader = Reader(LONG_EXTENTS)
    extent = max(it.length for it in linux.fiemap(reader.file, 0, 64 * MIB))
    assert extent > 3 * MIB
    ahead = max(reader.read(length // 8) for _ in range(8))
    # Two windows are under way, and each goes on to the end of a unit. The first page of the next
    # unit is then decoded twice.
    twice = length // extent * 4 * KIB
    assert WINDOW <= ahead <= 2 * (WINDOW + extent) + twice
    return f"at most {ahead / MIB:.1f} MiB were read ahead"


@on(DEBIAN, DEBIAN_LATEST, needs=[LONG_EXTENTS])
def test_window_keeps_its_limit():
    return check_window(256 * MIB)


@on(STABLE, LATEST, needs=[LONG_EXTENTS])
def test_window_keeps_its_limit_over_gigabytes():
    return check_window(2000 * MIB)


@on(DEBIAN, DEBIAN_LATEST, needs=[ZEROS])
def test_window_follows_the_memory_limit():
    with Cgroup() as cgroup:

        def work():
            reader = Reader(ZEROS)
            assert reader.read(32 * MIB) >= WINDOW
            cgroup.set("memory.max", 32 * MIB)
            ahead = reader.read(32 * MIB)
            assert MIB <= ahead <= 2 * MIB, ahead

        assert cgroup.start(work).end() == 0
