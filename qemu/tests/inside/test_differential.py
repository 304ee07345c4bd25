# SPDX-License-Identifier: GPL-2.0
"""Makes the same seeded calls on zrofs and on the C driver, or through FUSE, and compares them.

What is left out here is listed as a deliberate difference in Documentation/testing.md.
"""

import mmap
import os
import random
import stat

from . import linux
from .marks import CRAMFS, DEBIAN, DEBIAN_LATEST, E2COMPR, EROFS, LATEST, SQUASHFS, STABLE, on
from .support import Image, drop_caches, mount, outcome, through_fuse

CALLS = 2000
XATTR_NAMES = ["user.a", "user.shared", "user.", "trusted.b", "security.selinux", "other.a", ""]
XATTR_NAMES += ["user.empty", "security.capability", "system.posix_acl_access", "user." + "x" * 250]
OPEN_FLAGS = [os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_DIRECTORY, os.O_NOFOLLOW, os.O_PATH]
OPEN_FLAGS += [os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_NOATIME]


def is_cramfs(path):
    return linux.statfs(path).type == 0x28CD_3D45


def is_cramfs_data(path):
    """The C driver numbers these by their data, which equal files share."""
    found = os.lstat(path)
    has_data = found.st_size and not stat.S_ISDIR(found.st_mode)
    return has_data and is_cramfs(os.path.dirname(path))


def call_stat(path, rng):
    found = os.stat(path, follow_symlinks=rng.random() < 0.3 and not path.endswith(".."))
    names = ("mode", "nlink", "uid", "gid", "size", "rdev", "atime_ns", "mtime_ns", "ctime_ns")
    fields = {name: getattr(found, f"st_{name}") for name in names}
    return fields | {"ino": None if is_cramfs_data(path) else found.st_ino}


def call_statfs(path, _rng):
    return linux.statfs(path)._replace(fsid=None)


def call_access(path, rng):
    return linux.syscall(21, path, rng.randrange(8))


def call_readlink(path, rng):
    target = bytearray(rng.choice([1, 5, 4096]))
    return target[: linux.syscall(89, path, target, len(target))]


def call_listxattr(path, _rng):
    return os.listxattr(path, follow_symlinks=False)


def call_getxattr(path, rng):
    name = rng.choice(os.listxattr(path, follow_symlinks=False) * 8 + XATTR_NAMES)
    return name, outcome(linux.getxattr, path, name, rng.choice([0, 1, 20, 4096]))


def call_change(path, rng):
    call, *arguments = rng.choice(
        [(os.unlink,), (os.rmdir,), (os.mkdir,), (os.chmod, 0), (os.truncate, 0), (os.utime,)]
    )
    return call(path, *arguments)


def on_open_file(call):
    def open_and_call(path, rng):
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            return None
        flags = rng.choice(OPEN_FLAGS) if rng.random() < 0.2 else os.O_RDONLY
        file = os.open(path, flags)
        try:
            return call(file, rng.randrange(os.fstat(file).st_size + 10), rng)
        finally:
            os.close(file)

    open_and_call.__name__ = call.__name__
    return open_and_call


@on_open_file
def call_pread(file, offset, rng):
    return os.pread(file, rng.randrange(1 << rng.randrange(18)), offset)


@on_open_file
def call_lseek(file, offset, rng):
    if os.path.isdir(file):
        return None
    offset *= rng.choice([1, 1, -1])
    return os.lseek(file, offset, rng.randrange(3)), os.read(file, 100)


@on_open_file
def call_mmap(file, offset, rng):
    access = rng.choice([mmap.ACCESS_READ, mmap.ACCESS_COPY, mmap.ACCESS_WRITE])
    if os.fstat(file).st_size == 0:
        return None
    with mmap.mmap(file, 0, access=access) as mapping:
        return mapping[offset : offset + 5000]


@on_open_file
def call_getdents(file, _offset, rng):
    # The C cramfs lists no dots, so any buffer will do for an empty directory.
    too_small = [] if is_cramfs(f"/proc/self/fd/{file}") else [8]
    entries = linux.read_directory(file, rng.choice([*too_small, 300, 32768]))
    return [(e.name, e.type) for e in entries if e.name not in (b".", b"..")]


@on_open_file
def call_getflags(file, _offset, _rng):
    return linux.ioctl_read(file, linux.FS_IOC_GETFLAGS)


@on_open_file
def call_fsync(file, _offset, _rng):
    return os.fsync(file)


def choose_path(paths, rng):
    path = rng.choice(paths)
    if rng.random() < 0.15:
        odd = path + rng.choice(["x", "/", "/.", "/absent", "/" + "n" * 256, "/" + "n" * 300])
        # The C cramfs takes a name that is too long for one that is absent.
        if len(os.path.basename(odd)) <= 252 or not is_cramfs("."):
            return odd
    return path


# Debian's kernels have no C cramfs.
@on(STABLE, LATEST, image=[CRAMFS])
def test_same_as_the_c_cramfs(image):
    test_same_as_the_c_driver(image)


@on(DEBIAN, STABLE, once_on=[DEBIAN_LATEST, LATEST], image=[SQUASHFS, EROFS, "sample/erofs-chunks"])
def test_same_as_the_c_driver(image):
    image = Image(image)
    ours = mount(linux.loop_device(image.path))
    assert_same(ours, mount(linux.loop_device(image.path), kind=image.format))


@on(STABLE, once_on=[DEBIAN], image=[SQUASHFS, EROFS, E2COMPR])
def test_fuse_is_the_same_as_the_module(image):
    def call_statfs_but_its_type(path, rng):
        return call_statfs(path, rng)._replace(type=None)

    def call_stat_whole(path, _rng):
        return os.lstat(path).st_blocks, os.lstat(path).st_blksize

    @on_open_file
    def call_seek_holes(file, offset, rng):
        return os.path.isfile(file) and os.lseek(
            file, offset, rng.choice([os.SEEK_DATA, os.SEEK_HOLE])
        )

    @on_open_file
    def call_getdents_whole(file, _offset, _rng):
        return [entry[:3] for entry in linux.read_directory(file)]

    calls = [call for call in all_calls() if call is not call_statfs]
    calls += [call_statfs_but_its_type, call_stat_whole, call_seek_holes, call_getdents_whole]
    with through_fuse(Image(image).path) as ours:
        assert_same(ours, Image(image).mount(), calls)


def all_calls():
    return [call for name, call in globals().items() if name.startswith("call_")]


def assert_same(ours, theirs, calls=None):
    calls = calls or all_calls()
    os.chdir(theirs)
    walked = [(top, directories + files) for top, directories, files in os.walk(".")]
    paths = ["./.", *(f"{top}/{name}" for top, names in walked for name in names)]
    paths += [top for top, _ in walked] * 2
    differences = {}
    for seed in range(CALLS):
        if seed % 500 == 0:
            drop_caches()
        rng = random.Random(seed)
        call, path, state = rng.choice(calls), choose_path(paths, rng), rng.getstate()
        mine = outcome(call, f"{ours}/{path}", rng)
        rng.setstate(state)
        if mine != (other := outcome(call, f"{theirs}/{path}", rng)):
            if isinstance(mine, dict) and isinstance(other, dict):
                mine, other = mine.items() - other.items(), other.items() - mine.items()
            text = f"{seed}: {call.__name__} {path!r:.60}: {mine!r:.160}, but {other!r:.160}"
            differences.setdefault(call, []).append(text)
    assert not differences, "\n".join(text for some in differences.values() for text in some[:5])
