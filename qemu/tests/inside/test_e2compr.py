# SPDX-License-Identifier: GPL-2.0
"""e2compr's ioctls, and plain ext2 against the kernel's own driver."""

import fcntl
import os
import struct

from .marks import everywhere
from .support import Image, as_user, mount, outcome, sh

COMPRESSED, PLAIN = "e2compr/zlib-2k-8", "e2compr/plain-2k-small-inodes"
SIZE, METHOD, FIRST_SIZE, CLUSTER_BIT, RATIO = range(0x8008_6300, 0x8008_6305)
SET_SIZE, SET_METHOD, RECOGNIZE = range(0x4008_6300, 0x4008_6303)
GETFLAGS, FIGETBSZ = 0x8008_6601, 2


def ask(path, request, value=0):
    """The two longs that the ioctl leaves."""
    argument = struct.pack("2q", value, 0)
    return struct.unpack("2q", fcntl.ioctl(os.open(path, os.O_RDONLY), request, argument))


@everywhere(image=[COMPRESSED], needs=[PLAIN])
def test_ioctls(image):
    plain_sectors = os.stat(f"{Image(PLAIN).mount()}/data/large").st_blocks
    os.chdir(f"{Image(image).mount()}/data")
    requests = (SIZE, FIRST_SIZE, METHOD, FIGETBSZ, GETFLAGS)
    assert [ask("large", request)[0] for request in requests] == [8, 12, 21, 2048, 0x204]
    assert [ask("large", CLUSTER_BIT, n)[0] for n in (0, 40, 9999, -1)] == [1, 1, 0, 0]
    assert ask("noise", CLUSTER_BIT, 1)[0] == 0
    assert ask("large", RATIO) == (plain_sectors, os.stat("large").st_blocks)
    assert os.stat("large").st_blocks < plain_sectors
    assert ask(".", SIZE)[0] == 16
    assert {outcome(ask, ".", request) for request in (CLUSTER_BIT, RATIO, RECOGNIZE)} == {"ENOSYS"}
    assert {outcome(ask, "large", r) for r in (SET_SIZE, SET_METHOD, RECOGNIZE)} == {"EROFS"}
    assert as_user(1000, ask, "large", SET_SIZE) == "EPERM"


@everywhere(image=[COMPRESSED])
def test_ioctls_of_a_32_bit_program(image):
    def ask_narrowly(request, value=0):
        argument = struct.pack("3i", value, -1, -1)
        answer = fcntl.ioctl(os.open("large", os.O_RDONLY), request - 0x4_0000, argument)
        return struct.unpack("3i", answer)

    os.chdir(f"{Image(image).mount()}/data")
    assert ask_narrowly(SIZE) == (8, -1, -1)
    assert [ask_narrowly(CLUSTER_BIT, n) for n in (40, 9999)] == [(1, -1, -1), (0, -1, -1)]
    assert ask_narrowly(RATIO) == (*ask("large", RATIO), -1)
    assert outcome(ask_narrowly, SET_METHOD) == "EROFS"


def seen(root):
    fields = ("ino", "mode", "nlink", "uid", "gid", "size", "blocks", "rdev", "mtime_ns")
    found = {"statfs": os.statvfs(root)[:8]}
    for parent, folders, files in os.walk(root):
        for path in (f"{parent}/{name}" for name in (".", *folders, *files)):
            status = os.lstat(path)
            found[path.removeprefix(root)] = [getattr(status, f"st_{name}") for name in fields]
    return found


@everywhere(image=["e2compr/plain-1k", "e2compr/revision-0", "e2compr/meta-groups"])
def test_stat_agrees_with_the_c_driver(image):
    device = sh(f"zrofs lofi attach {Image(image).path}").strip()
    theirs = mount(device, kind="ext4")
    wanted, found = seen(theirs), seen(Image(image).mount())
    sh(f"umount {theirs}; zrofs lofi detach {device}")
    differences = [
        (key, found.get(key), wanted[key]) for key in wanted if found.get(key) != wanted[key]
    ]
    assert not differences
