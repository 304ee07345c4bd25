# SPDX-License-Identifier: GPL-2.0
"""The images of the tests of shared page cache, `directio`, DAX, and all uses of a file."""

import hashlib
import struct
from dataclasses import replace
from pathlib import Path

from . import cramfs, e2compr, lofi
from .case import Case, Keeps, run
from .cramfs_builder import DIRECT, UNCOMPRESSED
from .tree import Tree, directory, file
from .trees import KIB, MIB, noise, text

FINGERPRINT = "trusted.erofs.fingerprint"
COMPAT_AT, HAS_FINGERPRINTS = 1024 + 8, 0x20


def halving(size, seed):
    return noise(size // 2 + 1, seed).hex().encode()[:size]


def library():
    """Small files fill their pages, so that the page cache can be compared with their size."""
    yield directory(".")
    yield file("bulk", halving(2 * MIB + 123, 0))
    for number in range(1, 100):
        yield file(f"small-{number:02}", halving((4 + number % 9) * 4 * KIB - number, number))


def fingerprinted(entry, claim=None):
    digest = hashlib.sha256(entry.content if claim is None else claim).digest()
    return replace(entry, xattrs={FINGERPRINT: b"sha256:" + digest})


COMMON = halving(MIB + 5, 1)
FIRST = Tree(
    lambda: [
        directory("."),
        fingerprinted(file("common", COMMON)),
        fingerprinted(file("own", halving(64 * KIB, 2))),
    ]
)
SECOND = Tree(
    lambda: [
        directory("."),
        fingerprinted(replace(file("renamed", COMMON, 0o600), uid=7, mtime=1234)),
        fingerprinted(file("own", halving(64 * KIB, 3))),
        fingerprinted(file("other-size", halving(MIB + 6, 4)), COMMON),
        fingerprinted(file("liar", halving(MIB + 5, 5)), COMMON),
    ]
)
# The headers of an Android sparse image that has 16 plain blocks.
SPARSE = struct.pack("<I4H4I2H2I", 0xED26FF3A, 1, 0, 28, 12, 4096, 16, 1, 0, 0xCAC1, 0, 16, 65548)
HOLDER = Tree(lambda: [directory("."), fingerprinted(file("inner", SPARSE + noise(64 * KIB)))])
IN_PLACE = Tree(
    lambda: [
        directory("."),
        file("bulk", noise(2 * MIB + 123)),
        file("twin", noise(2 * MIB + 123)),
        file("pages", noise(64 * KIB, 1)),
        file("same-page", noise(4 * KIB, 2) * 8),
        file("hole", noise(4 * KIB, 3) + bytes(64 * KIB) + noise(5000, 4)),
        file("text", text(200 * KIB)),
        file("tiny", b"tiny\n"),
    ]
)
LIBRARY = Tree(library)
USED = Tree(
    lambda: [
        directory("."),
        file("bulk", text(640 * KIB + 123)),
        file("echo", Path("/usr/bin/echo").read_bytes(), 0o755),
    ]
)


def squashfs(*flags):
    return lambda tree, image: run("mksquashfs", tree.path, image, "-quiet", *flags)


def erofs(*flags):
    return lambda tree, image: run("mkfs.erofs", *flags, image, tree.path)


def with_fingerprints(*flags):
    """This mkfs.erofs stores the xattr and its name, and only lacks the superblock's flag."""

    def build(tree, image):
        erofs(*flags, "-Enosbcrc", f"--xattr-prefix={FINGERPRINT}")(tree, image)
        data = bytearray(image.read_bytes())
        data[COMPAT_AT] |= HAS_FINGERPRINTS
        image.write_bytes(data)

    return build


def nested(tree, image):
    """A SquashFS that holds an EROFS of the tree, as `inner`."""
    inner = image.with_name("inner")
    erofs("-zlz4")(tree, inner)
    run("mksquashfs", inner, image, "-quiet")
    inner.unlink()


def disk(_tree, path):
    path.write_bytes(halving(4 * MIB, 0))


def erofs_case(name, build, tree):
    return Case(name, build, tree=tree, keeps=Keeps(acls=True))


def direct_blocks(name, *pointers):
    return cramfs.case(name, cramfs.extended(*pointers, alignment=4 * KIB), tree=IN_PLACE)


CASES = [
    Case("squashfs", squashfs("-comp", "lz4", "-Xhc"), tree=LIBRARY),
    Case("squashfs-tails", squashfs("-comp", "zstd", "-always-use-fragments"), tree=LIBRARY),
    erofs_case("erofs", erofs(), LIBRARY),
    erofs_case("erofs-packed", erofs("-zdeflate", "-C65536", "-Eall-fragments"), LIBRARY),
    cramfs.case("cramfs", cramfs.mkfs(), tree=LIBRARY),
    e2compr.case("e2compr", e2compr.compressed(4096, 8, "deflate"), LIBRARY),
    Case("lofi", lofi.compressed(disk, "gzip", 64 * KIB), tree=LIBRARY, payload="raw"),
    erofs_case("erofs-first", with_fingerprints("-zdeflate"), FIRST),
    erofs_case("erofs-second", with_fingerprints("-zzstd,19", "-C65536"), SECOND),
    erofs_case("erofs-holder", with_fingerprints(), HOLDER),
    erofs_case("erofs-flat", erofs("-Enoinline_data"), IN_PLACE),
    erofs_case("erofs-inline", erofs("-zlz4"), IN_PLACE),
    erofs_case("erofs-chunks", erofs("--chunksize=4096"), IN_PLACE),
    direct_blocks("cramfs-direct", DIRECT | UNCOMPRESSED),
    direct_blocks("cramfs-mixed", *[DIRECT | UNCOMPRESSED] * 15, DIRECT),
    e2compr.case("e2compr-plain", e2compr.mke2fs(block_size=4096), IN_PLACE),
    erofs_case("erofs-used", erofs("-zlz4"), USED),
    erofs_case("erofs-used-plain", erofs(), USED),
    Case("squashfs-used", nested, tree=USED),
]
BAD = []
