# SPDX-License-Identifier: GPL-2.0
"""The system calls on files and directories."""

import fcntl
import mmap
import os
import random
import signal
import stat
import struct

from . import linux
from .marks import CRAMFS, EROFS, FORMATS, SQUASHFS, TREES, everywhere
from .support import Image, drop_caches, in_child, mount, mount_line, outcome, read, sh, wait_until

MAGICS = {"squashfs": 0x7371_7368, "erofs": 0xE0F5_E1E2, "cramfs": 0x28CD_3D45, "e2compr": 0xEF53}
WITH_HOLES = [SQUASHFS, "sample/erofs-chunks", CRAMFS, "sample/e2compr"]


@everywhere(image=FORMATS)
def test_every_way_to_read(image):
    file, wanted = Image(image).open_bulk()

    def cold():
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        return file

    parts = [bytearray(1), bytearray(5000), bytearray(70_000)]
    assert os.preadv(cold(), parts, 4095) == 75_001
    assert b"".join(parts) == wanted[4095:79_096]
    assert os.pread(cold(), 100, len(wanted) - 3) == wanted[-3:]
    assert os.pread(file, 100, len(wanted) + 1) == b""

    reader, writer = os.pipe()
    assert os.splice(cold(), writer, 30_000, offset_src=120_000) == 30_000
    assert os.read(reader, 1 << 16) == wanted[120_000:150_000]
    with open("copy", "wb") as copy:
        assert os.sendfile(copy.fileno(), cold(), 1, len(wanted)) == len(wanted) - 1
    assert read("copy") == wanted[1:]

    with mmap.mmap(cold(), 0, access=mmap.ACCESS_COPY) as private:
        private[200_000] ^= 0xFF
        assert private[:200_000] == wanted[:200_000]
        assert os.pread(file, 1, 200_000) == wanted[200_000:200_001]


@everywhere(image=TREES)
def test_programs_run(image):
    root = Image(image).mount()
    assert sh(f"{root}/echo dynamic") == "dynamic\n"
    assert sh(f"{root}/special/setuid") == "ran\n"


@everywhere(image=TREES)
def test_seekdir(image):
    root = Image(image).mount()
    directory = os.open(f"{root}/wide", os.O_RDONLY)
    entries = linux.read_directory(directory)
    assert len(entries) == 46
    dots = {entry.name: entry.inode for entry in entries if entry.name.startswith(b".")}
    assert dots == {b".": os.fstat(directory).st_ino, b"..": os.stat(root).st_ino}
    os.lseek(directory, 0, os.SEEK_SET)
    assert linux.read_directory(directory, size=280) == entries

    # A position also holds in a new mount, as it must for NFS.
    directory = os.open(f"{Image(image).mount()}/wide", os.O_RDONLY)
    for number in random.Random(1).sample(range(len(entries)), 12):
        os.lseek(directory, entries[number].next, os.SEEK_SET)
        assert linux.read_directory(directory) == entries[number + 1 :]
    for made_up in (3, 5, 77, 4097, entries[-1].next - 1, 2**31 - 2):
        os.lseek(directory, made_up, os.SEEK_SET)
        rest = linux.read_directory(directory)
        assert rest == entries[len(entries) - len(rest) :]


@everywhere(image=FORMATS)
def test_statfs(image):
    image = Image(image)
    found = linux.statfs(image.mount())
    assert found.type == MAGICS.get(image.format, found.type) != 0
    assert found.flags & os.ST_RDONLY
    assert found.blocks * found.bsize > 0.9 * os.path.getsize(image.path)


def data_ranges(file):
    ranges, end = [], 0
    while (start := outcome(os.lseek, file, end, os.SEEK_DATA)) != "ENXIO":
        end = os.lseek(file, start, os.SEEK_HOLE)
        assert end > start
        ranges.append((start, end))
    return ranges


@everywhere(image=WITH_HOLES)
def test_holes(image):
    image = Image(image)
    file = os.open(f"{image.mount()}/data/sparse", os.O_RDONLY)
    wanted = image.content("data/sparse")
    ranges = data_ranges(file)
    rebuilt = bytearray(len(wanted))
    for start, end in ranges:
        rebuilt[start:end] = wanted[start:end]
    assert rebuilt == wanted
    # Two pieces of data and the end, each in a block of up to 128 KiB.
    assert ranges[0][0] > 0
    assert sum(end - start for start, end in ranges) <= 3 << 17
    assert 0 < os.fstat(file).st_blocks * 512 <= 3 << 17
    for whence in (os.SEEK_DATA, os.SEEK_HOLE):
        for offset in (-1, len(wanted), len(wanted) + 1):
            assert outcome(os.lseek, file, offset, whence) == "ENXIO"
    for extent in linux.fiemap(file):
        assert any(start <= extent.logical < end for start, end in ranges)


@everywhere(image=FORMATS)
def test_fiemap(image):
    image = Image(image)
    file, wanted = image.open_bulk()
    assert data_ranges(file) == [(0, len(wanted))]
    assert os.fstat(file).st_blocks * 512 >= len(wanted) * 0.9
    extents, stored, end = linux.fiemap(file), read(image.path), 0
    for extent in extents:
        assert extent.logical == end
        end += extent.length
        assert bool(extent.flags & linux.FIEMAP_LAST) == (extent is extents[-1])
        assert extent.physical < len(stored)
        if not extent.flags & linux.FIEMAP_ENCODED:
            part = wanted[extent.logical : end]
            assert stored[extent.physical : extent.physical + len(part)] == part
    assert len(wanted) <= end < len(wanted) + 4096
    assert linux.fiemap(file, room=0) == len(extents)
    assert linux.fiemap(file, room=1) == extents[:1]
    (middle,) = linux.fiemap(file, 300_000, 1)
    assert middle.logical <= 300_000 < middle.logical + middle.length


@everywhere(image=TREES)
def test_compression_is_visible(image):
    root = Image(image).mount()
    both = linux.STATX_COMPRESSED | linux.STATX_IMMUTABLE
    attributes, supported = linux.statx_attributes(f"{root}/data/large")
    assert attributes & both == supported & both == both
    assert linux.statx_attributes(f"{root}/special/fifo")[0] & both == linux.STATX_IMMUTABLE
    assert linux.fiemap(os.open(f"{root}/data/large", os.O_RDONLY))[0].flags & linux.FIEMAP_ENCODED


def uuid_of(root):
    reply = linux.ioctl_read(os.open(root, os.O_RDONLY), linux.FS_IOC_GETFSUUID)
    assert reply[0] == 16
    return reply[1:]


@everywhere(needs=[*FORMATS, "sample/squashfs-xz"])
def test_uuids_are_constant_and_distinct():
    uuids = {bytes(16)}
    for image in map(Image, [*FORMATS, "sample/squashfs-xz"]):
        uuid = uuid_of(image.mount())
        assert uuid not in uuids
        assert uuid_of(mount(linux.loop_device(image.path))) == uuid
        uuids.add(uuid)


@everywhere(needs=[SQUASHFS, EROFS, CRAMFS])
def test_stored_labels_and_uuid():
    for image, label in ((SQUASHFS, b""), (EROFS, b"sample"), (CRAMFS, b"sample")):
        root = os.open(Image(image).mount(), os.O_RDONLY)
        assert linux.ioctl_read(root, linux.FS_IOC_GETFSLABEL) == label.ljust(256, b"\0")
    assert uuid_of(Image(EROFS).mount()).hex() == "0123456789abcdef0123456789abcdef"


@everywhere(image=[SQUASHFS])
def test_locks_and_leases(image):
    path = f"{Image(image).mount()}/bulk"
    first, second = os.open(path, os.O_RDONLY), os.open(path, os.O_RDONLY)
    fcntl.flock(first, fcntl.LOCK_EX)
    assert outcome(fcntl.flock, second, fcntl.LOCK_SH | fcntl.LOCK_NB) == "EAGAIN"

    fcntl.lockf(first, fcntl.LOCK_SH, 10, 100)
    question = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0)
    holder = struct.unpack("hhqqi4x", fcntl.fcntl(second, fcntl.F_OFD_GETLK, question))
    assert holder == (fcntl.F_RDLCK, 0, 100, 10, os.getpid())

    os.close(second)
    signal.signal(signal.SIGIO, signal.SIG_IGN)
    fcntl.fcntl(first, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    assert fcntl.fcntl(first, fcntl.F_GETLEASE) == fcntl.F_WRLCK
    assert in_child(lambda: os.open(path, os.O_RDONLY | os.O_NONBLOCK)) == "EAGAIN"


@everywhere(image=FORMATS)
def test_fadvise(image):
    file, wanted = Image(image).open_bulk()
    assert linux.cached_pages(file) == 0
    os.posix_fadvise(file, 0, 1 << 17, os.POSIX_FADV_WILLNEED)
    wait_until(lambda: linux.cached_pages(file) >= 32)
    for advice in (os.POSIX_FADV_RANDOM, os.POSIX_FADV_SEQUENTIAL, os.POSIX_FADV_NOREUSE):
        os.posix_fadvise(file, 0, 0, advice)
        assert os.pread(file, len(wanted), 0) == wanted

    def is_dropped():
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        return linux.cached_pages(file) == 0

    wait_until(is_dropped)


@everywhere(image=FORMATS)
def test_direct_reads(image):
    file, wanted = Image(image).open_bulk(flags=os.O_RDONLY | os.O_DIRECT)
    aligned = mmap.mmap(-1, 1 << 17)
    for offset in (1 << 18, 0, len(wanted) // 4096 * 4096):
        length = os.preadv(file, [aligned], offset)
        assert aligned[:length] == wanted[offset : offset + len(aligned)]
    drop_caches()
    assert os.pread(file, 1000, 333) == wanted[333:1333]


def assert_read_only(root):
    os.chdir(root)
    file = os.open("bulk", os.O_RDONLY)
    for call, *arguments in [
        *((os.open, "bulk", flags) for flags in (os.O_WRONLY, os.O_RDWR, os.O_TRUNC)),
        (os.open, "new", os.O_CREAT),
        (os.open, ".", os.O_TMPFILE | os.O_WRONLY),
        (os.truncate, "bulk", 0),
        (os.mkdir, "new"),
        (os.mknod, "new", stat.S_IFIFO),
        (os.symlink, "bulk", "new"),
        (os.link, "bulk", "new"),
        (os.rename, "bulk", "new"),
        (os.unlink, "bulk"),
        (os.rmdir, "names/empty"),
        (os.chmod, "bulk", 0o600),
        (os.chown, file, 1, 1),
        (os.utime, "bulk"),
        (os.setxattr, "bulk", "user.new", b"1"),
        (os.removexattr, "xattrs/many", "user.key-1"),
        (fcntl.ioctl, file, linux.FS_IOC_SETFSLABEL, bytes(256)),
    ]:
        assert outcome(call, *arguments) == "EROFS"
    assert outcome(fcntl.ioctl, file, linux.FS_IOC_SETFLAGS, bytes(8)) in ("EROFS", "ENOTTY")
    assert outcome(mmap.mmap, file, 0, access=mmap.ACCESS_WRITE) == "EACCES"
    assert "ro" in mount_line(root)[2]


@everywhere(image=TREES)
def test_writes_are_refused(image):
    root = mount(Image(image).path, flags=0)
    assert_read_only(root)
    outcome(linux.mount, None, root, None, linux.MS_REMOUNT)
    assert_read_only(root)
    sh(f"mount -o remount,rw {root} || :; mount -o remount,ro {root}")
    assert_read_only(root)
