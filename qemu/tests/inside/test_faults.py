# SPDX-License-Identifier: GPL-2.0
"""Devices that fail, images that change, and allocations that fail."""

import mmap
import os
import random
import signal
from contextlib import contextmanager

from . import linux
from .marks import DEBUG, FORMATS, SQUASHFS, everywhere, on
from .support import (
    Image,
    counter,
    drop_caches,
    folder,
    in_child,
    mount,
    mount_line,
    outcome,
    read,
    sh,
    watch_log,
    write,
)

BAD_OFFSET = 300_000
DAMAGE = ("EIO", "EUCLEAN", "ENOTSUP", "ENOENT", "ENOTDIR", "EISDIR")


@contextmanager
def breakable_device(path, options=None):
    """Gives a mount of the image, and a function that makes one range of sectors fail."""
    below, sectors = linux.loop_device(path), os.path.getsize(path) // 512
    dmsetup, name = "dmsetup --noudevsync --readonly", f"test{os.getpid()}"

    def fail(start=sectors, end=sectors):
        rows = [
            (0, start, f"linear {below} 0"),
            (start, end - start, "error"),
            (end, sectors - end, f"linear {below} {end}"),
        ]
        write("table", "".join(f"{at} {length} {kind}\n" for at, length, kind in rows if length))
        sh(f"{dmsetup} load {name} table; {dmsetup} --nolockfs resume {name}")

    sh(f"{dmsetup} create {name} --notable")
    try:
        fail()
        device = sh(f"dmsetup info -c --noheadings -o blkdevname {name}").strip()
        yield mount(f"/dev/{device}", options), fail
    finally:
        sh(f"{dmsetup} remove --deferred {name}")


@everywhere(image=FORMATS, width=["off", "1M"])
def test_device_fault_fails_only_its_range(image, width):
    image = Image(image)
    with breakable_device(image.path, f"fetch_around={width}") as (root, fail):
        file, wanted = image.open_bulk(root)
        (extent,) = linux.fiemap(file, BAD_OFFSET, 1)
        is_plain = not extent.flags & linux.FIEMAP_ENCODED
        sector = (extent.physical + is_plain * (BAD_OFFSET - extent.logical)) // 512
        fail(sector, sector + 1)
        drop_caches()
        log = watch_log()

        assert outcome(os.pread, file, 1, BAD_OFFSET) == "EIO"
        mapping = mmap.mmap(file, 0, access=mmap.ACCESS_READ)
        assert in_child(lambda: mapping[BAD_OFFSET]) == signal.SIGBUS
        # At worst, the failed sector is in a page that two 128 KiB blocks share.
        failed = []
        for offset in range(0, len(wanted), 1 << 14):
            found = outcome(os.pread, file, 4096, offset)
            assert found in ("EIO", wanted[offset : offset + 4096])
            failed += [offset] * (found == "EIO")
        assert all(abs(offset - BAD_OFFSET) < 3 << 16 for offset in failed), failed
        if image.format != "lofi":
            assert read(f"{root}/data/large") == image.content("data/large")

        for _ in range(100):
            assert outcome(os.pread, file, 1, BAD_OFFSET) == "EIO"
        messages = [line for line in log() if line.startswith("zrofs (")]
        device, inode = mount_line(root)[0].removeprefix("/dev/"), os.fstat(file).st_ino
        assert messages[0].startswith(f"zrofs ({device}): inode {inode}: I/O error")
        assert len(messages) < 80, "the messages must be rate-limited"
        assert counter(root, "errors") > 100

        fail()
        assert mapping[BAD_OFFSET] == wanted[BAD_OFFSET]
        image.check_bulk(root)


@everywhere(image=["system/stream-plain"])
def test_bad_sector_fails_one_request_of_a_window(image):
    image, mib = Image(image), 1 << 20
    with breakable_device(image.path, "fetch_around=off") as (root, fail):
        name = mount_line(root)[0].removeprefix("/dev/")
        write(f"/sys/block/{name}/queue/read_ahead_kb", 4096)
        file = os.open(f"{root}/stream", os.O_RDONLY)
        sector = (linux.fiemap(file, 0, 1)[0].physical + BAD_OFFSET) // 512
        fail(sector, sector + 1)
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
        os.posix_fadvise(file, 0, 2 * mib, os.POSIX_FADV_WILLNEED)
        before = counter(root, "requests")
        assert os.pread(file, mib, mib) == image.content("period")[: 64 << 10] * 16
        assert counter(root, "requests") == before
        assert outcome(os.pread, file, 1, BAD_OFFSET) == "EIO"


@everywhere(image=FORMATS)
def test_failed_metadata_is_not_remembered(image):
    image = Image(image)
    path = "disk.img" if image.format == "lofi" else "data/large"
    with breakable_device(image.path) as (root, fail):
        fail(0)
        drop_caches()
        assert outcome(read, f"{root}/{path}") == "EIO"
        assert outcome(read, f"{root}/{path}") == "EIO"
        fail()
        image.verify(root)


def read_all(root):
    """Whatever can be read, by path."""
    found = {}
    for top, _, names in os.walk(root):
        for path in (f"{top}/{name}" for name in names[:12]):
            if os.path.isfile(path) and os.path.getsize(path) < 1 << 22:
                found[os.path.relpath(path, root)] = outcome(read, path)
    return found


@everywhere(image=FORMATS)
def test_image_shrinks_while_mounted(image):
    image = Image(image)
    stored = read(image.path)
    root = mount(write("image", stored))
    file, wanted = image.open_bulk(root)
    (extent,) = linux.fiemap(file, BAD_OFFSET, 1)
    os.truncate("image", extent.physical + 1)
    drop_caches()
    assert outcome(os.pread, file, 1, BAD_OFFSET + 4096) == "EIO"
    for offset in range(0, len(wanted), 1 << 15):
        assert outcome(os.pread, file, 100, offset) in ("EIO", wanted[offset : offset + 100])
    for path, found in read_all(root).items():
        assert found == "EIO" or found == image.content(path), path

    write("image", stored)
    image.verify(root)


@everywhere(image=FORMATS, on_device=[False, True])
def test_image_changes_while_mounted(image, on_device):
    image, rng = Image(image), random.Random(1)
    stored = read(image.path)
    path = write("image", stored)
    root = mount(linux.loop_device(path) if on_device else path)
    file = os.open(path, os.O_WRONLY)
    writer = os.fork()
    while writer == 0:
        # The tables of most formats are at one end.
        offset = rng.choice([0, len(stored) - (1 << 14)]) + rng.randrange(1 << 14)
        offset = rng.choice([offset, rng.randrange(len(stored))])
        os.pwrite(file, rng.randbytes(len(stored[offset : offset + 8])), offset)
        os.sched_yield()
        os.pwrite(file, stored[offset : offset + 8], offset)
    try:
        for _ in range(2):
            drop_caches()
            for found in read_all(root).values():
                assert isinstance(found, bytes) or found in DAMAGE
    finally:
        os.kill(writer, signal.SIGKILL)
        os.waitpid(writer, 0)
    linux.umount(root)
    image.check_bulk(mount(write("image", stored)))


@contextmanager
def injectable_allocations():
    """Lets fail-nth reach every allocation, and keeps it from logging each."""
    knobs = {"failslab": {}, "fail_page_alloc": {"ignore-gfp-highmem": 0, "min-order": 0}}
    for name, settings in knobs.items():
        for knob, value in {"verbose": 0, "ignore-gfp-wait": 0, **settings}.items():
            write(f"/sys/kernel/debug/{name}/{knob}", value)
    control = os.open("/proc/thread-self/fail-nth", os.O_RDWR)
    yield control
    os.close(control)


def fail_each_allocation(prepare, call, finish):
    """Repeats a call, failing its first allocation, then its second, until none is left to fail."""
    with injectable_allocations() as control:
        nth = refused = 0
        while True:
            nth += 1
            state = prepare()
            os.pwrite(control, b"%d" % nth, 0)
            result = outcome(call, state)
            unreached = int(os.pread(control, 16, 0))
            os.pwrite(control, b"0", 0)
            assert not isinstance(result, str) or result == "ENOMEM", f"allocation {nth}: {result}"
            refused += result == "ENOMEM"
            finish(state, result)
            if unreached:
                assert nth > 1, "no failure was ever injected"
                return f"{nth - 1} allocations, of which {refused} gave ENOMEM"


def source_of(image, on_device):
    return linux.loop_device(image.path) if on_device else image.path


@on(once_on=[DEBUG], image=FORMATS, on_device=[False, True])
def test_allocation_failures_in_mount(image, on_device):
    image, target = Image(image), folder()
    source = source_of(image, on_device)

    def finish(_, result):
        if result != "ENOMEM":
            assert os.path.exists(f"{target}/{image.bulk}")
            linux.umount(target)

    return fail_each_allocation(
        lambda: None, lambda _: linux.mount(source, target, "zrofs"), finish
    )


@on(once_on=[DEBUG], image=FORMATS)
def test_allocation_failures_in_lookup(image):
    image = Image(image)
    path = "disk.img" if image.format == "lofi" else "xattrs/shared-c"
    source, size = source_of(image, True), len(image.content(path))

    def look(root):
        return os.stat(f"{root}/{path}").st_size, outcome(os.listxattr, f"{root}/{path}")

    def finish(root, result):
        again = look(root)
        assert again[0] == size
        assert result in ("ENOMEM", again, (size, "ENOMEM"))
        linux.umount(root)

    return fail_each_allocation(lambda: mount(source), look, finish)


@on(
    once_on=[DEBUG], image=[*FORMATS, f"{SQUASHFS}-xz", f"{SQUASHFS}-zstd"], on_device=[False, True]
)
def test_allocation_failures_in_read(image, on_device):
    image = Image(image)
    path = "disk.img" if image.format == "lofi" else "data/twin-a"
    source, wanted = source_of(image, on_device), image.content(path)[:20_000]
    # Its pages exist already, so a failure cannot come back as EFAULT.
    buffer = bytearray(b"x" * len(wanted))

    def prepare():
        root = mount(source)
        buffer[:] = bytes(len(buffer))
        return root, os.open(f"{root}/{path}", os.O_RDONLY)

    def finish(state, result):
        root, file = state
        assert result == "ENOMEM" or (result > 0 and buffer[:result] == wanted[:result])
        assert os.pread(file, len(wanted), 0) == wanted
        os.close(file)
        linux.umount(root)

    return fail_each_allocation(prepare, lambda state: os.preadv(state[1], [buffer], 0), finish)
