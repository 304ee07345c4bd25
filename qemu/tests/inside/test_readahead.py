# SPDX-License-Identifier: GPL-2.0
"""How far a reader is read ahead of, and who does the work."""

import os
import time

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, LATEST, STABLE, everywhere, on
from .support import Image, counter, read, write
from .tasks import KIB, MIB, Cgroup, Task, check_stream

LONG_EXTENTS, ZEROS = "system/long-extents", "system/zeros"
BLOCKS_OF_1M = "system/stream-1m"
# For 2 CPUs.
WINDOW = 4 * MIB


class Reader:
    def __init__(self, image):
        self.root = Image(image).mount()
        self.file = os.open(f"{self.root}/stream", os.O_RDONLY)
        self.position = 0

    def read(self, length):
        """Reads on, lets the workers finish, and gives the bytes in the cache beyond the reader."""
        buffer = bytearray(128 * KIB)
        for _ in range(length // len(buffer)):
            self.position += os.readv(self.file, [buffer])
        assert not any(buffer[::512])
        before = None
        while before != (decoded := counter(self.root, "bytes_decoded")):
            before = decoded
            time.sleep(0.15)
        rest = min(os.fstat(self.file).st_size - self.position, 256 * MIB)
        return linux.cached_pages(self.file, self.position, rest) * 4 * KIB


def check_window(length, most_work):
    reader = Reader(LONG_EXTENTS)
    extent = max(it.length for it in linux.fiemap(reader.file, 0, 64 * MIB))
    assert extent > 3 * MIB
    ahead = max(reader.read(length // 8) for _ in range(8))
    # Two windows are under way, and each goes on to the end of a unit.
    assert WINDOW <= ahead <= 2 * (WINDOW + extent)
    work = counter(reader.root, "bytes_decoded") / (reader.position + ahead)
    assert work < most_work
    return f"at most {ahead / MIB:.1f} MiB were read ahead, with {work:.3f} times the decoding"


@on(DEBIAN, DEBIAN_LATEST, needs=[LONG_EXTENTS])
def test_window_keeps_its_limit():
    # Only the page that a window shares with the next unit is decoded twice.
    return check_window(256 * MIB, 1.01)


@on(STABLE, LATEST, needs=[LONG_EXTENTS])
def test_window_keeps_its_limit_over_gigabytes():
    # Once memory is full, the core cannot always get a large folio. It then hands over the rest of
    # that window in pieces that look like plain demands. LZ4 stops where a demand ends, so the next
    # piece decodes the start of that unit again.
    return check_window(2000 * MIB, 1.1)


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


def cached_by_scattered_reads(advice):
    """The MiB in the cache after each read, of the last 8 of 16 blocks and then of the second."""
    root = Image(BLOCKS_OF_1M).mount()
    file = os.open(f"{root}/stream", os.O_RDONLY)
    os.posix_fadvise(file, 0, 0, advice)
    for block in (*range(15, 7, -1), 1):
        assert len(os.pread(file, 4 * KIB, block * MIB + 512 * KIB)) == 4 * KIB
        yield linux.cachestat_pages(file) * 4 * KIB // MIB


@on(DEBIAN, DEBIAN_LATEST, needs=[BLOCKS_OF_1M])
def test_dense_reads_fill_the_gaps():
    assert list(cached_by_scattered_reads(os.POSIX_FADV_NORMAL)) == [*range(1, 9), 10]


@on(DEBIAN, DEBIAN_LATEST, needs=[BLOCKS_OF_1M])
def test_advice_keeps_dense_reads_apart():
    assert list(cached_by_scattered_reads(os.POSIX_FADV_RANDOM)) == [*range(1, 10)]


@everywhere(needs=[BLOCKS_OF_1M])
def test_readers_share_one_queue():
    root = Image(BLOCKS_OF_1M).mount()
    period = read(f"{root}/period")
    readers = [Task(check_stream, root, period) for _ in range(3)]
    assert [reader.end() for reader in readers] == [0] * 3


@on(DEBIAN, DEBIAN_LATEST, needs=[ZEROS])
def test_window_is_filled_when_a_helping_reader_stops():
    reader = Reader(ZEROS)
    filled = reader.read(16 * MIB)
    assert filled >= WINDOW
    assert linux.cachestat_pages(reader.file) * 4 * KIB == reader.position + filled


@on(DEBIAN, DEBIAN_LATEST, needs=[BLOCKS_OF_1M])
def test_work_goes_on_when_a_cpu_leaves():
    root = Image(BLOCKS_OF_1M).mount()
    period, online = read(f"{root}/period"), "/sys/devices/system/cpu/cpu1/online"
    check_stream(root, period, end=2 * MIB)
    write(online, 0)
    try:
        assert Task(check_stream, root, period).end() == 0
    finally:
        write(online, 1)
