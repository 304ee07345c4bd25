# SPDX-License-Identifier: GPL-2.0
"""No mount waits for another's device, and no cgroup for another's limits or at another's cost."""

import mmap
import os
import resource
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, LATEST, on
from .support import (
    Image,
    counter,
    drop_caches,
    folder,
    mount,
    narrow_mount,
    outcome,
    read,
    sh,
    wait_until,
    write,
)
from .tasks import KIB, MIB, Cgroup, Task, check_stream

SMALL_BLOCKS, LARGE_BLOCKS = "system/stream-32k", "system/stream-1m"
ON_EXT4, NESTED = "system/stream-on-ext4", "sample/squashfs-nested"
FRAGMENT, PLAIN = "system/one-fragment", "system/stream-plain"
FRAGMENTS = "system/fragments"
# At this rate, one block takes longer than any test.
STALLED = 100


def proc_number(path, name):
    words = read(path).decode().split()
    return int(words[words.index(name) + 1])


def open_many(device, count):
    """Mounts the image at 4096 of a device, each time anew, and opens its stream."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
    roots = [narrow_mount(device, "fsoffset=4096") for _ in range(count)]
    assert len({os.stat(root).st_dev for root in roots}) == count
    return [os.open(f"{root}/stream", os.O_RDONLY) for root in roots]


def padded(image):
    return linux.loop_device(write("padded", bytes(4096) + read(image.path)))


@contextmanager
def mapped_device(below):
    """Gives a device, and a function that suspends it until the block ends."""
    dmsetup, name = "dmsetup --noudevsync --readonly --nolockfs", f"test{os.getpid()}"
    sectors = os.lseek(os.open(below, os.O_RDONLY), 0, os.SEEK_END) // 512
    sh(f"{dmsetup} create {name} --table '0 {sectors} linear {below} 0'")
    try:
        device = "/dev/" + sh(f"dmsetup info -c --noheadings -o blkdevname {name}").strip()
        yield device, lambda: sh(f"{dmsetup} suspend {name}")
    finally:
        sh(f"{dmsetup} resume {name}; {dmsetup} remove --deferred {name}")


def ready_to_stall(files):
    """Gives a function that has the workers of each stream's mount wait for the disk."""
    for file in files:
        os.pread(file, 4096, 0)
        os.pread(file, 4096, 4096)
    nowhere = os.open("/dev/null", os.O_WRONLY)
    # The second block has been read ahead, and sets off a window with a batch for each worker.
    # A `read` would take the place of one of them.
    return lambda: [os.sendfile(nowhere, file, 32 * KIB, 4096) for file in files]


def check_stalled_disk(workers):
    """Has that many workers sleep on a disk, and reads from others meanwhile."""
    image, nested = Image(SMALL_BLOCKS), Image(NESTED)
    period = image.content("period")
    with mapped_device(padded(image)) as (device, suspend):
        files = open_many(device, workers // os.cpu_count() + 4)
        set_off = ready_to_stall(files)
        suspend()
        set_off()
        wait_until(lambda: proc_number("/proc/stat", "procs_blocked") >= workers)

        def read_others():
            check_stream(narrow_mount(linux.loop_device(image.path)), period)
            inner = narrow_mount(linux.loop_device(f"{nested.mount()}/inner"))
            assert read(f"{inner}/note") == nested.content("note")

        assert Task(read_others).end() == 0
    for file in files[:: len(files) // 8]:
        assert os.pread(file, 1000, 2 * len(period)) == period[:1000]


@on(DEBIAN, needs=[SMALL_BLOCKS, NESTED])
def test_stalled_disk_holds_up_no_other_mount():
    """A workqueue of Linux 6.12 runs at most 512 items at once."""
    check_stalled_disk(512)


@on(LATEST, needs=[SMALL_BLOCKS, NESTED])
def test_stalled_disk_with_more_workers():
    """One of Linux 7.3 runs 2048."""
    check_stalled_disk(2048)


@on(DEBIAN, DEBIAN_LATEST, needs=[SMALL_BLOCKS])
def test_idle_mount_is_small():
    def pinned():
        drop_caches()
        kinds = ("Slab:", "Percpu:", "VmallocUsed:")
        return sum(proc_number("/proc/meminfo", kind) for kind in kinds)

    def read_everywhere(files, offset):
        for file in files:
            os.posix_fadvise(file, offset, 64 * KIB, os.POSIX_FADV_WILLNEED)

    device = padded(Image(SMALL_BLOCKS))
    with Cgroup() as first, Cgroup() as second:
        before, files = pinned(), open_many(device, 48)
        tasks = [first.start(read_everywhere, files, 0)]
        tasks += [second.start(read_everywhere, files, 512 * KIB)]
        assert [task.end() for task in tasks] == [0, 0]
        each = (pinned() - before) / len(files)
    assert each <= 64
    return f"an idle mount pins {each:.0f} KiB"


class Blocks:
    """A mount with 1 MiB blocks, whose metadata is cached."""

    def __init__(self):
        image = Image(LARGE_BLOCKS)
        self.period, self.device = image.content("period"), linux.loop_device(image.path)
        write(f"/sys/block/{os.path.basename(self.device)}/queue/read_ahead_kb", 2048)
        self.root = narrow_mount(self.device)
        self.file = os.open(f"{self.root}/stream", os.O_RDONLY)
        linux.fiemap(self.file)

    def fetched(self):
        return counter(self.root, "bytes_fetched")

    def read(self, first, count):
        """Reads these blocks as one window."""
        os.posix_fadvise(self.file, first * MIB, count * MIB, os.POSIX_FADV_WILLNEED)
        check_stream(self.root, self.period, first * MIB + 4096, first * MIB + 8192)

    def block_in(self, cgroup, first, count):
        """Starts a read that does not end, and gives it and the bytes that it has asked for."""
        before, task = self.fetched(), cgroup.start(self.read, first, count)
        task.wait_until_blocked()
        return task, self.fetched() - before


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=[LARGE_BLOCKS], memory=[16 * MIB, "max"])
def test_cgroup_does_not_wait_for_another(memory):
    """The other has locked more than a small one may, and has a batch for every worker."""
    blocks = Blocks()
    with Cgroup(memory) as own, Cgroup() as other:
        other.throttle(blocks.device, STALLED)
        stalled = [blocks.block_in(other, first, 2)[0] for first in (0, 2, 4)]
        reader = own.start(check_stream, blocks.root, blocks.period, 10 * MIB)
        assert reader.end() == 0
        assert not any(task.has_ended() for task in stalled)


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=[LARGE_BLOCKS])
def test_readers_wait_in_order_until_killed():
    """Siblings share the 6 MiB that their parent's limit gives."""
    blocks = Blocks()
    with Cgroup(24 * MIB) as parent, Cgroup(parent=parent) as one, Cgroup(parent=parent) as two:
        for cgroup in (one, two):
            cgroup.throttle(blocks.device, STALLED)
        windows = (one, 0, 2), (one, 2, 2), (two, 4, 1)
        holders = [blocks.block_in(*window) for window in windows]
        assert all(asked for _, asked in holders)
        # Of a window that does not fit, only the first block is read.
        holders.append(blocks.block_in(two, 6, 2))
        assert 0 < holders[-1][1] < holders[0][1]
        first, asked = blocks.block_in(two, 8, 1)
        assert not asked, "it does not fit"
        second, last = (blocks.block_in(two, start, 1)[0] for start in (10, 12))

        for task in (last, first):
            task.kill()
            assert task.end() == -signal.SIGKILL
        assert not second.has_ended()
        two.throttle(blocks.device, "max")
        assert second.end() == 0
        one.throttle(blocks.device, "max")
        assert [task.end() for task, _ in holders] == [0] * 4


@on(DEBIAN, DEBIAN_LATEST, needs=[LARGE_BLOCKS])
def test_small_read_does_not_wait_for_room():
    """Its bytes are in a fragment that has been decoded."""
    blocks = Blocks()
    file = os.open(f"{blocks.root}/period", os.O_RDONLY)
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)

    def read_from(offset):
        assert os.pread(file, 16 * KIB, offset) == blocks.period[offset:][: 16 * KIB]

    read_from(0)
    with Cgroup(6 * MIB) as cgroup:
        cgroup.throttle(blocks.device, STALLED)
        stalled, _ = blocks.block_in(cgroup, 0, 2)
        assert cgroup.start(read_from, 32 * KIB).end() == 0
        assert not stalled.has_ended()


def advise(root, step, end):
    """Has the device read the start of `stream`, with nobody waiting for it."""
    file = os.open(f"{root}/stream", os.O_RDONLY)
    for offset in range(0, end, step):
        os.posix_fadvise(file, offset, step, os.POSIX_FADV_WILLNEED)


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=[PLAIN])
def test_throttled_cgroup_holds_up_no_sibling():
    image = Image(PLAIN)
    device = linux.loop_device(image.path)
    root = narrow_mount(device)
    linux.fiemap(os.open(f"{root}/stream", os.O_RDONLY))

    def read_the_end():
        file = os.open(f"{root}/stream", os.O_RDONLY)
        wanted = image.content("period")[: 64 * KIB]
        for offset in range(188 * MIB, 192 * MIB, 64 * KIB):
            assert os.pread(file, 64 * KIB, offset) == wanted

    with Cgroup(64 * MIB) as parent, Cgroup(parent=parent) as slow, Cgroup(parent=parent) as other:
        slow.throttle(device, STALLED)
        adviser = slow.start(advise, root, 128 * KIB, 128 * MIB)
        adviser.wait_until_blocked()
        assert slow.memory("file") >= 15 * MIB
        assert other.start(read_the_end).end() == 0
        assert not adviser.has_ended()


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=[PLAIN], step=[4 * KIB, 32 * KIB])
def test_small_advice_locks_a_quarter_of_the_memory(step):
    device = linux.loop_device(Image(PLAIN).path)
    root = narrow_mount(device)
    linux.fiemap(os.open(f"{root}/stream", os.O_RDONLY))
    with Cgroup(32 * MIB) as cgroup:
        cgroup.throttle(device, STALLED)
        cgroup.start(advise, root, step, 128 * MIB).wait_until_blocked()
        assert 4 * MIB < cgroup.memory("file") <= 8 * MIB + 64 * step + 256 * KIB


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=[PLAIN], call=[16 * KIB, MIB])
def test_stalled_readers_lock_a_quarter_of_their_memory(call):
    readers, part, memory = 24, 8 * MIB, 64 * MIB
    image, buffer = Image(PLAIN), memoryview(bytearray(call))

    def stream(number):
        file = os.open(f"{root}/stream", os.O_RDONLY)
        while True:
            for offset in range(number * part, (number + 1) * part, call):
                os.preadv(file, [buffer], offset)

    def work():
        threads = [threading.Thread(target=stream, args=(it,)) for it in range(readers)]
        for action in (threading.Thread.start, threading.Thread.join):
            list(map(action, threads))

    def is_stalled():
        before = counter(root, "bytes_fetched")
        time.sleep(1)
        return counter(root, "bytes_fetched") == before

    with (
        Cgroup(memory) as cgroup,
        mapped_device(linux.loop_device(image.path)) as (device, suspend),
    ):
        root = narrow_mount(device)
        task = cgroup.start(work)
        wait_until(lambda: counter(root, "bytes_fetched") > readers * part / 2)
        suspend()
        wait_until(is_stalled)
        assert outcome(cgroup.set, "memory.reclaim", memory) == "EAGAIN"
        locked = cgroup.memory("file")
        assert memory / 16 < locked <= memory / 4 + readers * 64 * KIB
        assert cgroup.start(lambda: b"x" * (memory // 2)).end() == 0
        assert not task.has_ended()
    return f"they locked {locked / MIB:.1f} MiB of {memory // MIB}"


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=[FRAGMENTS])
def test_stalled_readers_of_fragments_lock_a_quarter_of_their_memory():
    """Each wants a few bytes, and locks a whole block in the cache of decoded units for them."""
    image, memory = Image(FRAGMENTS), 64 * MIB
    period = image.content("period")

    def check(name, file):
        assert os.pread(file, 100, 0) == (name.zfill(2).encode() + period)[:100]

    def work():
        with ThreadPoolExecutor(len(files)) as pool:
            list(pool.map(check, files, files.values()))

    def blocked():
        tasks = f"/proc/{task.pid}/task"
        return sum(b"State:\tD" in read(f"{tasks}/{it}/status") for it in os.listdir(tasks))

    with Cgroup(memory) as cgroup:
        with mapped_device(linux.loop_device(image.path)) as (device, suspend):
            root = narrow_mount(device)
            files = {name: os.open(f"{root}/{name}", os.O_RDONLY) for name in os.listdir(root)}
            for file in files.values():
                linux.fiemap(file)
            suspend()
            task = cgroup.start(work)
            wait_until(lambda: blocked() == len(files))
            assert outcome(cgroup.set, "memory.reclaim", memory) == "EAGAIN"
            locked = cgroup.memory("file")
        assert task.end() == 0
    # The stored bytes are locked too.
    assert memory / 16 < locked <= memory / 4 + os.stat(image.path).st_size + 2 * MIB
    return f"they locked {locked / MIB:.1f} MiB of {memory // MIB}"


@contextmanager
def no_new_threads():
    limit = "/proc/sys/kernel/threads-max"
    before = read(limit)
    write(limit, 20)
    try:
        assert outcome(os.fork) == "EAGAIN"
        yield
    finally:
        write(limit, before)


@on(DEBIAN._replace(cpus=8), DEBIAN_LATEST, DEBUG, needs=[SMALL_BLOCKS, LARGE_BLOCKS, NESTED])
def test_reads_need_no_new_thread():
    """First the readers' own workers take every thread that there is, and then a stalled disk's."""
    image, nested = Image(LARGE_BLOCKS), Image(NESTED)
    period, note = image.content("period"), nested.content("note")
    lower = f"lowerdir={os.path.dirname(image.path)}:{folder()}"
    on_overlay = f"{mount('overlay', lower, 'overlay')}/{os.path.basename(image.path)}"

    def prepared_reader():
        """It waits until the pipe is written to."""
        roots = [narrow_mount(on_overlay), image.mount()]
        inner = narrow_mount(f"{narrow_mount(f'{nested.mount()}/inner')}/inner")
        wait, go = os.pipe()

        def work():
            os.read(wait, 1)
            for root in roots:
                check_stream(root, period, end=8 * MIB)
                with mmap.mmap(
                    os.open(f"{root}/stream", os.O_RDONLY), 0, prot=mmap.PROT_READ
                ) as it:
                    assert it[200 * len(period) : 201 * len(period)] == period
            assert read(f"{inner}/note") == note
            assert read(f"{inner}/inner")

        return Task(work), lambda: os.write(go, b"!")

    def threads():
        return len(sh("ps -o comm | grep ^zrofs").split())

    rounds = [prepared_reader()]
    standbys = threads()
    rounds.append(prepared_reader())
    assert threads() == standbys, "a mount must cost no thread"
    with mapped_device(padded(Image(SMALL_BLOCKS))) as (device, suspend):
        idle = len(sh("ps -o comm | grep kworker/u").split())
        files = open_many(device, idle + 8)
        set_off = ready_to_stall(files)
        suspend()
        with no_new_threads():
            for reader, start in rounds:
                start()
                assert reader.end() == 0
                set_off()


@on(DEBIAN, DEBIAN_LATEST, needs=[LARGE_BLOCKS])
def test_buffers_are_charged():
    blocks = Blocks()
    with Cgroup() as cgroup:
        cgroup.throttle(blocks.device, STALLED)
        asked = sum(blocks.block_in(cgroup, first, 2)[1] for first in (0, 2, 4))
        assert cgroup.memory("kernel") >= asked > 2 * MIB


@on(DEBIAN, DEBIAN_LATEST, needs=[LARGE_BLOCKS])
def test_block_as_large_as_the_cgroup():
    """Its folios fill the cgroup while they are locked, and leave no room for a buffer."""
    blocks = Blocks()

    def work():
        offset = 50 * len(blocks.period)
        assert os.pread(blocks.file, 1000, offset) == blocks.period[:1000]

    with Cgroup(MIB) as cgroup:
        assert cgroup.start(work).end() == 0


@contextmanager
def active_and_inactive_lists():
    """Turns the multi-generational LRU off: what that takes for a refault is hard to arrange."""
    switch = "/sys/kernel/mm/lru_gen/enabled"
    before = read(switch)
    write(switch, "n")
    try:
        yield
    finally:
        write(switch, before)


@on(DEBIAN, DEBIAN_LATEST, needs=[FRAGMENT, LARGE_BLOCKS])
def test_refault_of_a_fragment_is_a_stall():
    """Each file is read once, so only their decoded fragment was in use when reclaim took it."""
    root, blocks = narrow_mount(linux.loop_device(Image(FRAGMENT).path)), Blocks()
    files = [os.open(f"{root}/{name}", os.O_RDONLY) for name in sorted(os.listdir(root))]
    for file in files:
        linux.fiemap(file)

    def stall_of(chosen):
        before = cgroup.memory_stall()
        assert cgroup.start(lambda: [os.read(file, 1) for file in chosen]).end() == 0
        return cgroup.memory_stall() - before

    with active_and_inactive_lists(), Cgroup() as cgroup:
        assert stall_of(files[:-1]) == 0
        # A refault counts if fewer pages have been evicted since than are still active.
        for _ in range(2):
            assert cgroup.start(check_stream, blocks.root, blocks.period).end() == 0
        cgroup.set("memory.reclaim", 3 * MIB)
        # The kernel goes by statistics that lag until they are read.
        assert cgroup.memory("active_file") > 3 * MIB
        decoded, stall = counter(root, "bytes_decoded"), stall_of(files[-1:])
        assert counter(root, "bytes_decoded") > decoded
        assert stall > 0


class ImageOnDisk:
    """A cold mount of an image that is a file on ext4, perhaps seen through an overlay."""

    def __init__(self, overlay):
        image = Image(ON_EXT4)
        self.period, self.device = image.content("period"), linux.loop_device(image.path)
        top = disk = mount(self.device, kind="ext4")
        if overlay:
            top = mount("overlay", f"lowerdir={disk}:{folder()}", "overlay")
        self.root = narrow_mount(f"{top}/inner")
        paths = (f"{disk}/inner", f"{self.root}/stream")
        self.files = [os.open(path, os.O_RDONLY) for path in paths]
        self.stored, self.decoded = (os.fstat(file).st_size for file in self.files)
        drop_caches()

    def read_in(self, cgroup):
        assert cgroup.start(check_stream, self.root, self.period).end() == 0


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=[ON_EXT4], overlay=[False, True])
def test_reader_pays_for_the_image(overlay):
    image = ImageOnDisk(overlay)
    with Cgroup() as cgroup:
        image.read_in(cgroup)
        assert cgroup.memory("file") >= image.decoded + 0.97 * image.stored
        assert cgroup.bytes_read(image.device) >= 0.97 * image.stored


@on(DEBIAN, DEBIAN_LATEST, needs=[ON_EXT4])
def test_memory_max_binds_the_workers():
    image, limit = ImageOnDisk(overlay=True), 8 * MIB
    with Cgroup(limit) as cgroup:
        image.read_in(cgroup)
        assert sum(map(linux.cached_pages, image.files)) * resource.getpagesize() <= limit


@on(DEBIAN, DEBIAN_LATEST, needs=[ON_EXT4])
def test_io_max_binds_the_workers():
    image = ImageOnDisk(overlay=True)
    with Cgroup() as cgroup:
        cgroup.throttle(image.device, STALLED)
        reader = cgroup.start(check_stream, image.root, image.period)
        reader.wait_until_blocked()
        time.sleep(1)
        assert counter(image.root, "bytes_decoded") < 128 * KIB
        cgroup.throttle(image.device, "max")
        assert reader.end() == 0
