# SPDX-License-Identifier: GPL-2.0
"""The source trees that all formats share. Each is the same on every run."""

import random
import struct
from collections.abc import Iterator
from dataclasses import replace

from .tree import Entry, Tree, directory, file, hard_link, symlink

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

# CAP_NET_RAW, permitted and effective.
CAPABILITY = struct.pack("<5I", 0x0200_0001, 1 << 13, 0, 0, 0)
LABEL = b"system_u:object_r:bin_t:s0\0"


def noise(size: int, seed: int = 0) -> bytes:
    """Bytes that no codec shrinks."""
    return random.Random(seed).randbytes(size)


def text(size: int, seed: int = 0) -> bytes:
    """Bytes that compress well. The lines are numbered, so a misplaced block shows."""
    rng = random.Random(seed)
    phrases = [rng.randbytes(rng.randrange(8, 60)).hex().encode() for _ in range(24)]
    data = bytearray()
    while len(data) < size:
        data += b"%d %s\n" % (len(data), rng.choice(phrases))
    return bytes(data[:size])


def branches(size: int) -> bytes:
    """Call instructions of the machines that the BCJ filters know, to a few targets."""
    data = bytearray()
    while len(data) < size:
        distance = 0x4000 * (len(data) % 3) - len(data)
        data += b"\x90\x90\x90\xe8" + struct.pack("<i", distance - 8)
        words = distance >> 2 & 0xFF_FFFF
        data += struct.pack("<2I", 0xEB00_0000 | words, 0x9400_0000 | words)
        data += struct.pack(">2I", 0x4800_0001 | words << 2, 0x4000_0000 | words & 0x3F_FFFF)
        data += struct.pack("<4H", 0xF000, 0xF800 | words & 0x7FF, 0, 0)
    return bytes(data[:size])


def acl(owner: int, users: dict[int, int], group: int, mask: int, other: int) -> bytes:
    """A POSIX ACL as getxattr(2) gives it. The numbers are rwx bits."""
    nobody = 0xFFFF_FFFF
    named = [(2, bits, uid) for uid, bits in sorted(users.items())]
    rules = [
        (1, owner, nobody),
        *named,
        (4, group, nobody),
        (16, mask, nobody),
        (32, other, nobody),
    ]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *rule) for rule in rules)


def data_files() -> Iterator[Entry]:
    yield directory("data")
    yield file("data/empty", b"")
    yield file("data/zeros-321", bytes(321))
    yield file("data/zeros", bytes(260 * KIB))
    for size in (1, 511, 4095, 4096, 4097, 8192, 128 * KIB):
        yield file(f"data/size-{size}", text(size, size))
    yield file("data/short-last-block", text(128 * KIB + 1000, 1))
    yield file("data/large", text(MIB + 70_001, 2))
    yield file("data/noise", noise(132 * KIB + 77, 3))
    yield file("data/mixed", text(20_000, 4) + noise(9000, 4) + bytes(20_000) + text(9001, 5))
    yield file("data/code", branches(24 * KIB), 0o755)
    for name in ("twin-a", "twin-b"):
        yield file(f"data/{name}", text(20_123, 6))
    yield file("data/twin-shifted", b"shifted\n" + text(20_123, 6))
    pieces = ((140 * KIB, text(5000, 7)), (512 * KIB, noise(100, 7)))
    yield Entry("data/sparse", "f", size=800 * KIB + 5, pieces=pieces)


def special_files() -> Iterator[Entry]:
    yield directory("special")
    plain = [
        Entry("special/block", "b", 0o660, gid=6, device=(8, 17)),
        Entry("special/char", "c", 0o666, device=(1, 3)),
        Entry("special/fifo", "p", 0o600),
        Entry("special/socket", "s", 0o755),
        symlink("special/symlink", "../data/size-511"),
    ]
    for entry in plain:
        yield entry
        # SquashFS has a second kind of inode for each of these.
        yield replace(entry, path=f"{entry.path}-labelled", xattrs={"security.selinux": LABEL})
    yield Entry("special/wide-device", "c", device=(259, 70_000))
    yield symlink("special/long-symlink", "/".join(["somewhere"] * 100))
    yield file("special/setuid", b"#!/bin/sh\necho ran\n", 0o6755)
    yield file("special/no-access", b"secret\n", 0)
    yield directory("special/sticky", 0o1777)
    yield replace(file("special/owned", b"owned\n", 0o640), uid=1000, gid=100)
    yield replace(file("special/wide-owner", b"wide\n"), uid=70_000, gid=3_000_000)


def attributed_files() -> Iterator[Entry]:
    shared = {"user.shared": text(300, 8)}
    yield replace(directory("xattrs"), xattrs={"user.on-directory": b"yes"})
    for name, xattrs in {
        "each-prefix": {"user.a": b"1", "trusted.b": b"\0\xff", "security.selinux": LABEL},
        "capable": {"security.capability": CAPABILITY},
        "empty-value": {"user.empty": b""},
        "many": {f"user.key-{number}": b"%d" % number for number in range(12)},
        "shared-a": shared,
        "shared-b": shared,
        "shared-c": {**shared, "user.own": b"own"},
    }.items():
        yield replace(file(f"xattrs/{name}", name.encode(), 0o755), xattrs=xattrs)
    # User 1000 may read the first and not the second; for everyone else it is the other way.
    for name, permissions, rules in (
        ("granted", 0o640, acl(6, {1000: 4}, 0, 4, 0)),
        ("denied", 0o644, acl(6, {1000: 0}, 4, 4, 4)),
    ):
        entry = file(f"xattrs/acl-{name}", name.encode(), permissions)
        yield replace(entry, xattrs={"system.posix_acl_access": rules})
    default = {"system.posix_acl_default": acl(7, {1000: 5}, 5, 5, 5)}
    yield replace(directory("xattrs/acl-default"), xattrs=default)


def names() -> Iterator[Entry]:
    yield directory("names")
    odd = [
        "n" * 255,
        "n" * 254 + "o",
        "a",
        "a b",
        "a.b",
        "aa",
        "-",
        "+",
        "...",
        "é日本",
        "\udcff\udcfe",
    ]
    for number, name in enumerate(odd):
        yield file(f"names/{name}", b"name %d\n" % number)
    yield directory("names/empty")
    for depth in range(1, 6):
        yield directory("names" + "/deep" * depth)
    # Its names fill more than a block of any format.
    yield directory("wide")
    for number in range(44):
        yield file(f"wide/{number:02}-" + "w" * (150 + 2 * number), text(number * 37, number))


def dated(entries: list[Entry]) -> list[Entry]:
    """Gives each entry a time of its own."""
    return [
        replace(entry, mtime=entry.mtime + 86_461 * number, nanoseconds=1_000_003 * number)
        for number, entry in enumerate(entries)
    ]


def standard() -> Iterator[Entry]:
    groups = (data_files(), special_files(), attributed_files(), names())
    entries = dated([directory("."), *(entry for group in groups for entry in group)])
    yield from entries
    first = next(entry for entry in entries if entry.path == "data/size-4097")
    yield hard_link("hard-link", first)
    yield hard_link("names/hard-link", first)


def tiny() -> Iterator[Entry]:
    small = replace(file("small", b"a small file\n"), xattrs={"user.note": b"tiny"})
    yield directory(".")
    yield directory("dir")
    yield directory("dir/sub")
    yield file("dir/sub/leaf", text(700, 1))
    yield file("dir/noise", noise(5000, 2))
    yield file("text", text(40_000, 3))
    yield small
    yield symlink("link", "dir/sub/leaf")
    yield Entry("null", "c", 0o666, device=(1, 3))
    yield hard_link("dir/twin", small)


def crowded() -> Iterator[Entry]:
    yield directory(".")
    yield directory("crowd")
    for number in range(20_000):
        name = f"{number * 7919 % 20_000:x}" + "-" * (number % 7)
        yield file(f"crowd/{name}", name.encode() if number % 500 == 0 else b"")


def huge() -> Iterator[Entry]:
    offsets = (0, 2 * GIB - 3000, 4 * GIB - 3000, 4 * GIB + MIB)
    pieces = tuple((offset, text(6000, offset)) for offset in offsets)
    yield directory(".")
    yield Entry("huge", "f", size=offsets[-1] + 6000, pieces=pieces)


# Every type of file and attribute: about 120 entries and 3 MiB, half of it zeros.
STANDARD = Tree(standard)
# Ten entries and 45 KiB, for images that are to be damaged.
TINY = Tree(tiny)
# A directory of 20,000 entries.
CROWDED = Tree(crowded)
# A sparse file of over 4 GiB.
HUGE = Tree(huge)
