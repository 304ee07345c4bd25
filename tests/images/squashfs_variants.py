# SPDX-License-Identifier: GPL-2.0
"""Old, big-endian and vendors' SquashFS, from the test writer. unsquashfs vouches for the writer.

unsquashfs reads neither vendors' LZMA nor their magics, nor big-endian 4.0. For those it reads a
twin that differs in nothing else, and the LZMA streams themselves come from liblzma.
"""

import lzma
import os
import stat
import struct
import tempfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

from .case import Case, Keeps, run
from .squashfs_layout import ABSENT
from .squashfs_writer import CREATED, Variant, Writer
from .tree import Entry, Tree, directory, file
from .trees import KIB, STANDARD, TINY, branches, noise

Encoder = Callable[[bytes], bytes]


def marked(plain: bytes, **properties: int) -> bytes:
    """Range-coder data that ends in an end mark."""
    options = {"id": lzma.FILTER_LZMA1, "dict_size": 1 << 16, **properties}
    return lzma.compress(plain, lzma.FORMAT_RAW, filters=[options])


def unmarked(plain: bytes, **properties: int) -> bytes:
    """Range-coder data that just stops, as the one chunk of a short LZMA2 stream does."""
    options = {"id": lzma.FILTER_LZMA2, "dict_size": 1 << 16, **properties}
    chunks = lzma.compress(plain, lzma.FORMAT_RAW, filters=[options])
    if chunks[0] < 0xE0:
        # It does not shrink, so the writer will store it.
        return plain
    assert len(chunks) == 6 + int.from_bytes(chunks[3:5]) + 1 + 1
    return chunks[6:-1]


def headed(header: bytes, coder: Callable[..., bytes] = marked, **properties: int) -> Encoder:
    return lambda plain: header + coder(plain, **properties)


FIVE_BYTES = b"\x5d\0\0\1\0"


def standard_lzma(plain: bytes) -> bytes:
    return FIVE_BYTES + struct.pack("<Q", len(plain)) + unmarked(plain)


def sqlzma(plain: bytes) -> bytes:
    return standard_lzma(plain) if zlib.crc32(plain) % 2 else zlib.compress(plain)


def ddwrt(plain: bytes) -> bytes:
    """DD-WRT tunes the properties for each block."""
    pb, lc, lp = [(2, 3, 0), (0, 1, 2), (1, 0, 1)][zlib.crc32(plain) % 3]
    return bytes([pb, lc, lp, 32]) + marked(plain, lc=lc, lp=lp, pb=pb)


def seven_zip(plain: bytes) -> bytes:
    """The writer leaves its four bytes of length out of the block's, and so cuts the end mark."""
    return (struct.pack("<I", len(plain)) + FIVE_BYTES + marked(plain))[:-4]


def xz(plain: bytes) -> bytes:
    return lzma.compress(plain, check=lzma.CHECK_CRC32, preset=0)


def xz_with(check: int, *filters: int) -> Encoder:
    chain = [*({"id": number} for number in filters), {"id": lzma.FILTER_LZMA2, "preset": 0}]
    return lambda plain: lzma.compress(plain, check=check, filters=chain)


@cache
def narrowed(tree: Tree, major: int) -> Tree:
    """The tree without what an old version cannot hold."""

    def narrow(entry: Entry) -> Entry | None:
        if major <= 2 and entry.kind not in "fd":
            entry = replace(entry, mtime=CREATED)
        return entry if major == 4 or max(entry.device) < 256 else None

    return tree.changed(narrow)


@cache
def assert_unsquashfs_reads(tree: Tree, variant: Variant) -> None:
    with tempfile.TemporaryDirectory() as folder:
        image, root = Path(folder, "image"), Path(folder, "root")
        image.write_bytes(Writer(tree, variant).image)
        run("unsquashfs", "-quiet", "-no-progress", "-processors", 1, "-dest", root, image)
        assert sum(len(d) + len(f) for _, d, f in os.walk(root)) + 1 == len(tree.entries)
        for entry in tree.entries:
            path = root / entry.path
            status = path.lstat()
            found = (status.st_mode, status.st_uid, status.st_gid, int(status.st_mtime))
            assert found == (entry.mode, entry.uid, entry.gid, entry.mtime), (entry.path, found)
            if entry.kind == "f":
                path.chmod(stat.S_IRUSR | entry.permissions)
                assert path.read_bytes() == entry.content, entry.path
                path.chmod(entry.permissions)
            elif entry.kind == "l":
                assert os.readlink(path) == entry.target, entry.path
            elif entry.kind in "bc":
                assert status.st_rdev == os.makedev(*entry.device), entry.path


def written(name: str, tree: Tree = TINY, edits: Mapping | None = None, **choices: object) -> Case:
    """`edits` puts wrong values in fields that reading does not need."""
    variant = Variant(**choices)
    twin = replace(
        variant,
        minor=variant.minor if variant.minor != ord("L") else int(variant.major < 4),
        order=variant.order if variant.major < 4 else "little",
        length_order=None,
        magic=Variant.magic,
        compressor=Variant.compressor,
        encode=zlib.compress,
        options=b"",
        streamed=False,
    )

    def build(tree: Tree, image: Path) -> None:
        tree = narrowed(tree, variant.major)
        assert_unsquashfs_reads(tree, twin)
        image.write_bytes(Writer(tree, variant, edits).image)

    keeps = Keeps(hard_links=variant.major > 2, xattrs=variant.major == 4)
    return Case(name, build, tree=narrowed(tree, variant.major), keeps=keeps)


# With `run_len=2`, its index is long enough for a binary search.
INDEXED = TINY.plus(
    directory("indexed"),
    *(file(f"indexed/{number:03}" + "-" * (number % 90), b"") for number in range(270)),
)
NESTED = TINY.plus(*map(directory, ["a", "a/b", "a/b/c", "a/d", "a/d/e", "z", "z/y", "z/y/x"]))
BIG = {"order": "big"}
V2, V3, LZMA = {"major": 2, "minor": 1}, {"major": 3, "minor": 1}, {"compressor": 2}

V1, XZ = {"major": 1, "fragments": False}, {"compressor": 4}
# Each type of inode with uids from each third of version 1's 48, and whole blocks that are stored.
OWNERS = TINY.plus(
    file("stored", noise(70 * KIB)),
    *(
        Entry(f"{number:02}", "fdbcps"[number % 6], 0o755, uid=500 + number, gid=number % 13)
        for number in range(47)
    ),
)
CODE = TINY.plus(file("code", branches(40 * KIB)))


def size(value: int) -> dict:
    return {("superblock", ""): {"bytes_used": value}}


def parents(number: int) -> dict:
    return {("inode", e.path): {"parent": number} for e in NESTED.entries if e.kind == "d"}


CASES = [
    written("v1-little", STANDARD, **V1),
    written("v1-big", STANDARD, block_log=15, **V1, **BIG),
    written("v1-owners-little", OWNERS, block_log=15, check_bytes=True, **V1),
    written("v1-owners-big", OWNERS, **V1, **BIG),
    written("v2-size-before-the-tables", edits=size(200), padding=4096, **V2),
    written("v2-size-past-the-end", edits=size(0x800D_0000), **V2, **BIG),
    written("streamed", streamed=True, padding=4096),
    written("streamed-unpadded", streamed=True, options=struct.pack("<IHH", 6, 15, 0)),
    written("gzip-options-short", options=struct.pack("<IHB", 6, 15, 0)),
    written("gzip-options-invalid", options=struct.pack("<IHH", 9, 16, 0)),
    written("xz-dictionary-huge", options=struct.pack("<II", 1 << 31, 0), encode=xz, **XZ),
    written("xz-dictionary-odd", options=struct.pack("<II", 5000, 0), encode=xz, **XZ),
    written("xz-crc64", encode=xz_with(lzma.CHECK_CRC64), **XZ),
    written("xz-delta-unchecked", CODE, encode=xz_with(lzma.CHECK_NONE, lzma.FILTER_DELTA), **XZ),
    written("xz-ia64", CODE, encode=xz_with(lzma.CHECK_CRC32, lzma.FILTER_IA64), **XZ),
    written("no-parents", NESTED, parents(0), exportable=True, siblings_together=True),
    written("wrong-parents", NESTED, parents(2), exportable=True, siblings_together=True),
    written("export-table-outside", edits={("superblock", ""): {"exports_at": ABSENT - 1}}),
    written("lzma-7z-little", STANDARD, encode=seven_zip, block_log=16, **V2),
    written("lzma-7z-big", encode=seven_zip, **V2, **BIG),
    written("v2.1-little", STANDARD, **V2),
    written("v2.0-big", STANDARD, major=2, block_log=16, **BIG),
    written("v3.0-little", STANDARD, major=3, block_log=15),
    written("v3.1-big", STANDARD, exportable=True, **V3, **BIG),
    written("v4-big", STANDARD, exportable=True, **BIG),
    written("v4-avm", compressor=4, encode=xz, length_order="little", **BIG),
    written("v2-check-bytes", check_bytes=True, **V2),
    written("v3-check-bytes", check_bytes=True, **V3, **BIG),
    *(
        written(
            f"v{major}-{order}-index",
            INDEXED,
            major=major,
            minor=int(major < 4),
            order=order,
            run_len=2,
        )
        for major in (2, 3, 4)
        for order in ("little", "big")
    ),
    written("v2-siblings-together", NESTED, siblings_together=True, **V2),
    written("v4-siblings-together", NESTED, siblings_together=True),
    *(
        written(f"magic-{magic.decode()}-{order}", magic=magic, order=order, **V3)
        for magic in (b"shsq", b"hsqt", b"zlqs")
        for order in ("little", "big")
    ),
    written("lzma-5-bytes", encode=headed(b"\x6d\0\0\x80\0", lc=1, lp=2, pb=2), **LZMA),
    written("lzma-5-bytes-unmarked", STANDARD, encode=headed(FIVE_BYTES, unmarked), **V2, **BIG),
    written("lzma-unknown-length", encode=headed(FIVE_BYTES + b"\xff" * 8), **LZMA),
    written("lzma-declared-as-gzip", encode=standard_lzma),
    written("lzma-vendor-magic-v4", encode=standard_lzma, magic=b"shsq", **BIG),
    written("lzma-after-4-bytes", encode=headed(b"\1\2\3\4" + FIVE_BYTES), **V2),
    written("lzma-headerless", major=3, minor=ord("L"), encode=marked, **BIG),
    written("lzma-headerless-lc0", encode=headed(b"", unmarked, lc=0), **V3),
    written("lzma-headerless-lp2-pb0", encode=headed(b"", lc=1, lp=2, pb=0), **LZMA),
    written("lzma-7zip-prefix", encode=headed(b"7zip"), **V2),
    written("lzma-only-in-fragments", encode=marked, compress_metadata=False, block_log=16, **V2),
    written("lzma-only-in-blocks", encode=marked, compress_metadata=False, fragments=False, **V3),
    written("lzma-ddwrt", magic=b"hsqt", encode=ddwrt, major=3),
    written("sqlzma", magic=b"shsq", encode=sqlzma, **V3),
    written("sqlzma-standard-magic", encode=sqlzma, **V3, **BIG),
    written("xz-declared-as-lzma", encode=xz, **LZMA),
]
