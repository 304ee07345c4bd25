# SPDX-License-Identifier: GPL-2.0
"""Fetching around a miss, and the counters and tracepoints that show it."""

import mmap
import os
import shutil
from contextlib import contextmanager

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, LIBRARIES, everywhere, on
from .support import (
    Image,
    counter,
    drop_caches,
    folder,
    mount,
    mount_line,
    outcome,
    page_cache,
    read,
    sh,
    wait_until,
    write,
)
from .tasks import KIB, MIB, Cgroup
from .tracing import traced

SQUASHFS = LIBRARIES[0]
SCATTERED = [number * 136 * KIB for number in (7, 2, 12, 5, 0, 9, 14, 3, 11, 1, 8, 13, 4, 10, 6)]


def on_ext4(device):
    """The image as a file on a disk, whose page cache can be dropped."""
    return f"{mount(device, kind='ext4')}/image"


def ext4_with(image):
    holder = folder()
    shutil.copy(image.path, f"{holder}/image")
    sh(f"/usr/sbin/mke2fs -qt ext4 -b 4096 -O ^has_journal -d {holder} {holder}.img 12M")
    return linux.loop_device(f"{holder}.img")


def cold_source(image, source):
    path = linux.loop_device(image.path) if source == "disk" else on_ext4(ext4_with(image))
    drop_caches()
    return path


def read_scattered(image, root, advice=os.POSIX_FADV_NORMAL):
    file, wanted = image.open_bulk(root)
    os.posix_fadvise(file, 0, 0, advice)
    for offset in SCATTERED:
        assert os.pread(file, 4 * KIB, offset) == wanted[offset : offset + 4 * KIB]
    os.close(file)


@everywhere(image=LIBRARIES, source=["disk", "file"])
def test_regions_save_misses_and_are_not_decoded(image, source):
    image, figures = Image(image), {}
    for width in "off", "1M":
        # With more threads, how much is decoded ahead depends on their timing.
        root = mount(cold_source(image, source), f"fetch_around={width},threads=single")
        os.pread(image.open_bulk(root)[0], 1, SCATTERED[0])
        decoded = counter(root, "bytes_decoded")
        read_scattered(image, root)
        names = "bytes_ahead", "bytes_ahead_used", "bytes_ahead_wasted"
        figures[width] = [decoded, *(counter(root, name) for name in names)]
        image.check_bulk(root)
    decoded, ahead, used, wasted = figures["1M"]
    assert figures["off"] == [decoded, 0, 0, 0]
    assert 10 * 2 * KIB < used < ahead <= os.path.getsize(image.path)
    assert wasted == ahead - used


@on(DEBIAN, DEBIAN_LATEST, image=LIBRARIES, source=["disk", "file"])
def test_fetched_region_has_no_further_miss(image, source):
    image = Image(image)
    root = mount(cold_source(image, source), "fetch_around=1M")
    with traced(root, "request") as requests:
        read_scattered(image, root)
        made = requests()
    fetched, late = set(), []
    for it in made:
        if it["purpose"] == "around":
            fetched.add(it["offset"] // MIB)
        elif it["offset"] // MIB in fetched:
            late.append(it)
    # A unit may begin in one region and end in the next.
    assert fetched, made
    assert len(late) <= 1, late


@everywhere(image=LIBRARIES)
def test_whole_tree_reads_right(image):
    image = Image(image)
    padded = linux.loop_device(write("padded", bytes(1000) + read(image.path) + bytes(512)))
    image.verify(mount(padded, "fetch_around=64k,fsoffset=1000"))


@on(DEBIAN, image=LIBRARIES[:3])
def test_stored_bytes_go_once_decoded(image):
    image = Image(image)
    root = mount(linux.loop_device(image.path), "fetch_around=256k")
    file, wanted = image.open_bulk(root)
    drop_caches()
    before = page_cache()
    with mmap.mmap(file, 0, prot=mmap.PROT_READ) as mapping:
        assert mapping[:] == wanted
    assert counter(root, "bytes_ahead_used") > len(wanted) / 4
    # The rest of the two outer regions stays, and a page for each edge of a window.
    assert page_cache() - before < len(wanted) + 640 * KIB


@on(DEBIAN, DEBIAN_LATEST, image=[SQUASHFS], source=["disk", "file"])
def test_random_advice_and_directio_turn_it_off(image, source):
    image = Image(image)
    root = mount(cold_source(image, source), "fetch_around=64k")
    linux.fiemap(image.open_bulk(root)[0])
    before = counter(root, "bytes_ahead")
    read_scattered(image, root, os.POSIX_FADV_RANDOM)
    assert counter(root, "bytes_ahead") == before

    root = mount(cold_source(image, source), "fetch_around=1M,directio")
    read_scattered(image, root)
    assert counter(root, "fetch_around") == counter(root, "bytes_ahead") == 0


@on(DEBIAN, DEBIAN_LATEST, image=[SQUASHFS], memory=[16 * MIB, 64 * MIB])
def test_short_memory_narrows_the_regions(image, memory):
    image = Image(image)
    root = mount(linux.loop_device(image.path), "fetch_around=1M")
    file = image.open_bulk(root)[0]
    drop_caches()
    before = counter(root, "bytes_ahead")
    with Cgroup(memory) as cgroup:
        assert cgroup.start(os.pread, file, 1, 300 * KIB).end() == 0
    ahead = counter(root, "bytes_ahead") - before
    assert 0 < ahead < 800 * KIB if memory == 64 * MIB else ahead == 0


@contextmanager
def delayed(below, milliseconds):
    dmsetup, name = "dmsetup --noudevsync --readonly", f"test{os.getpid()}"
    sectors = os.lseek(os.open(below, os.O_RDONLY), 0, os.SEEK_END) // 512
    table = f"0 {sectors} delay {below} 0 {milliseconds}"
    sh(f"modprobe dm-delay; {dmsetup} create {name} --table '{table}'")
    try:
        yield "/dev/" + sh(f"dmsetup info -c --noheadings -o blkdevname {name}").strip()
    finally:
        sh(f"{dmsetup} remove --deferred {name}")


@on(DEBIAN, DEBIAN_LATEST, image=LIBRARIES[1:2], source=["disk", "file"])
def test_slow_device_is_noticed(image, source):
    image = Image(image)
    with delayed(linux.loop_device(image.path) if source == "disk" else ext4_with(image), 60) as it:
        path = it if source == "disk" else on_ext4(it)
        # If the host holds the guest up during the first wide read, the disk seems to send slowly.
        for _ in range(4):
            drop_caches()
            root = mount(path)
            read_scattered(image, root)
            if counter(root, "bytes_ahead") > 32 * KIB:
                break
            sh(f"umount {root}")
        assert not any(option.startswith("fetch_around") for option in mount_line(root)[2])
        assert counter(root, "bytes_ahead") > 32 * KIB
        assert counter(root, "bytes_ahead_used") > 0
        assert counter(root, "wait_nanoseconds") > 4 * 50e6


@on(DEBIAN, DEBIAN_LATEST, image=LIBRARIES[1:2])
def test_throttled_cgroup_fetches_no_wide_region(image):
    """Other cgroups would wait for its pages, whatever files they want."""
    image = Image(image)
    device = linux.loop_device(image.path)
    root = mount(device)
    file = image.open_bulk(root)[0]
    with Cgroup() as cgroup, traced(root, "request") as requests:
        cgroup.throttle(device, 30_000)
        reader = cgroup.start(lambda: [os.pread(file, 4 * KIB, it) for it in SCATTERED])
        assert reader.end() == 0
        assert sum(it["len"] for it in requests() if it["purpose"] == "around") < 128 * KIB


@on(DEBIAN, image=[SQUASHFS])
def test_wait_counts_while_it_lasts(image):
    image = Image(image)
    device = linux.loop_device(image.path)
    root = mount(device)
    file = image.open_bulk(root)[0]
    with Cgroup() as cgroup:
        cgroup.throttle(device, 100)
        reader = cgroup.start(os.pread, file, 1, MIB)
        reader.wait_until_blocked()
        before = counter(root, "wait_nanoseconds")
        wait_until(lambda: counter(root, "wait_nanoseconds") - before > 1e9)
        assert not reader.has_ended()


@everywhere(image=[SQUASHFS])
def test_option_is_checked_and_shown(image):
    image = Image(image)
    for given, shown in ("off", "off"), ("0", "off"), ("256k", "262144"), ("4M", "4194304"):
        assert f"fetch_around={shown}" in mount_line(image.mount(f"fetch_around={given}"))[2]
    for given in "", "=on", "=32k", "=8M", "=100k", "=-1":
        assert outcome(image.mount, f"fetch_around{given}") == "EINVAL"
    assert counter(image.mount("fetch_around=auto"), "bytes_ahead") == 0


@on(DEBIAN, DEBIAN_LATEST, image=[SQUASHFS])
def test_counters_agree_with_the_tracepoints_and_the_disk(image):
    image = Image(image)
    device = linux.loop_device(image.path)
    root = mount(device, "fetch_around=256k")

    def totals():
        sectors = int(read(f"/sys/block/{os.path.basename(device)}/stat").split()[2])
        names = "requests", "bytes_fetched", "bytes_decoded", "decode_nanoseconds"
        return sectors * 512, *(counter(root, name) for name in names)

    wait_until(lambda: totals()[0] >= totals()[2])
    before = totals()
    with traced(root, "request") as requests:
        read_scattered(image, root)
        made = requests()
    wait_until(lambda: totals()[0] - before[0] == totals()[2] - before[2])
    middle = totals()
    assert (len(made), sum(it["len"] for it in made)) == (
        middle[1] - before[1],
        middle[2] - before[2],
    )
    with traced(root, "decode") as decodes:
        assert read(f"{root}/small-50") == image.content("small-50")
        done = decodes()
    sums = [sum(it[field] for it in done) for field in ("decoded", "nanoseconds")]
    assert sums == [totals()[3] - middle[3], totals()[4] - middle[4]] != [0, 0]


@on(DEBIAN, DEBIAN_LATEST, image=["system/zeros"])
def test_faults_and_reads_are_told_apart(image):
    """The kernel does not say what a window is for, so the planner goes by its arithmetic."""
    root = Image(image).mount()
    places = [number * MIB + 512 * KIB for number in (90, 40, 70, 50)]

    def accesses(use):
        file = os.open(f"{root}/stream", os.O_RDONLY)
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        with traced(root, "window") as windows:
            use(file)
            found = windows()
        assert {it["ino"] for it in found} == {os.fstat(file).st_ino}
        return [it["access"] for it in found]

    def touch(protection):
        def use(file):
            with mmap.mmap(file, 0, mmap.MAP_PRIVATE, protection) as mapping:
                assert not any(mapping[place] for place in places)

        return use

    def stream(size):
        return lambda file: [os.read(file, size) for _ in range(8 * MIB // size)]

    assert accesses(touch(mmap.PROT_READ)) == ["fault"] * 4
    assert accesses(touch(mmap.PROT_READ | mmap.PROT_EXEC)) == ["fault"] * 4
    assert accesses(lambda file: [os.pread(file, 4 * KIB, it) for it in places]) == ["random"] * 4
    for size in 4 * KIB, 128 * KIB:
        first, *rest = accesses(stream(size))
        assert (first, set(rest)) == ("sequential", {"ahead"})
