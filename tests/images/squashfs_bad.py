# SPDX-License-Identifier: GPL-2.0
"""SquashFS images that each break one rule."""

import lzma
import struct
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from .case import Bad
from .squashfs_layout import STORED_BLOCK
from .squashfs_variants import FIVE_BYTES, INDEXED, marked, standard_lzma, unmarked, xz, xz_with
from .squashfs_writer import Variant, Writer
from .tree import Tree

# Metadata is stored, so that an edit moves nothing.
PLAIN = Variant(compress_metadata=False, exportable=True)
OLD = {major: replace(PLAIN, major=major, minor=1, exportable=False) for major in (2, 3)}
LZMA = replace(PLAIN, compressor=2, encode=standard_lzma)
XZ = replace(PLAIN, compressor=4, encode=xz)
OTHERS = ("small", "dir/sub/leaf")
MOST = (1 << 32) - 1


def bad(
    name: str,
    cause: str,
    record: str,
    path: str,
    fields: Mapping | Callable[[Writer], Mapping],
    variant: Variant = PLAIN,
    **details: object,
) -> Bad:
    """Overrides fields of one record. A function is given the sound image to work them out from."""

    def build(tree: Tree, image: Path) -> None:
        values = fields(Writer(tree, variant)) if callable(fields) else fields
        image.write_bytes(Writer(tree, variant, {(record, path): values}).image)

    return Bad(name, build, cause=cause, **details)


def superblock(name: str, cause: str, variant: Variant = PLAIN, **fields: int) -> Bad:
    return bad(name, cause, "superblock", "", fields, variant)


def options(name: str, cause: str, data: bytes, **choices: object) -> Bad:
    return superblock(name, cause, replace(PLAIN, options=data, **choices))


def text_blocks(name: str, cause: str, encode: Callable, variant: Variant = PLAIN) -> Bad:
    return bad(name, cause, "block", "text", {"encode": encode}, variant, intact=OTHERS)


def alias(name: str, path: str, target: str, variant: Variant = PLAIN) -> Bad:
    """Makes the directory entry at `path` lead to the directory `target`."""

    def fields(sound: Writer) -> dict:
        return {"inode": target, "type": 1, "reference": sound.references[target]}

    cause = "directory is in a cycle or has two parents"
    return bad(name, cause, "entry", path, fields, variant, module_names_it=False)


def cut(name: str, table: str, *, admitted: bool) -> Bad:
    """Ends the image just inside a table. If that is `admitted`, the superblock says so too."""

    def build(tree: Tree, image: Path) -> None:
        end = Writer(tree, PLAIN).superblock.get(table, 40) + 3
        edits = {("superblock", ""): {"bytes_used": end}} if admitted else {}
        image.write_bytes(Writer(tree, PLAIN, edits).image[:end])

    return Bad(name, build, cause="table" if admitted else "truncated image")


def reshaped(name: str, cause: str, variant: Variant, change: Callable[[Writer], bytes]) -> Bad:
    return Bad(
        name, lambda tree, image: image.write_bytes(change(Writer(tree, variant))), cause=cause
    )


def without_some_data(sound: Writer) -> bytes:
    return sound.image[:500] + sound.image[503:] + bytes(3)


def wrong_crc64(plain: bytes) -> bytes:
    stream = bytearray(xz_with(lzma.CHECK_CRC64)(plain))
    index_len = 4 * (int.from_bytes(stream[-8:-4], "little") + 1)
    stream[-12 - index_len - 1] ^= 1
    return bytes(stream)


def flip_last_byte(block: bytes) -> bytes:
    return block[:-1] + bytes([block[-1] ^ 1])


TABLES = ["inodes_at", "listings_at", "fragments_at", "exports_at", "ids_at", "xattrs_at"]
UNKNOWN = "neither zlib nor a known lzma"
TREE_INDEX = {"variant": replace(PLAIN, run_len=2), "tree": INDEXED}

BAD = [
    superblock("major-version", "major version 0x5", major=5),
    superblock("minor-version", "minor version 0x1", minor=1),
    superblock("compressor", "compressor 0x63", compressor=99),
    superblock("block-size", "invalid block size", block_size=5000),
    superblock("block-size-2m", "invalid block size", block_size=1 << 21, block_log=21),
    superblock("fragment-count", "fragment table does not fit", fragments=MOST),
    superblock("id-count", "id table does not fit", ids=65535),
    superblock("no-ids", "id table does not fit", ids=0),
    superblock("bytes-used", "truncated image", bytes_used=(1 << 63) - 1),
    superblock("tables-swapped", "table is out of place", listings_at=96),
    superblock("root-reference", "reference is out of range", root=(1 << 64) - 1),
    bad(
        "root-is-a-file",
        "root is not a directory",
        "superblock",
        "",
        lambda sound: {"root": sound.references["text"]},
    ),
    superblock(
        "unknown-encoding", UNKNOWN, replace(OLD[3], encode=lambda p: zlib.compress(p)[::-1])
    ),
    *(cut(f"cut-in-{t.removesuffix('_at')}", t, admitted=False) for t in ["superblock", *TABLES]),
    *(cut(f"ends-in-{t.removesuffix('_at')}", t, admitted=True) for t in TABLES),
    options("lz4-version", "lz4 version 0x2", struct.pack("<II", 2, 0), compressor=5),
    *(
        reshaped(f"bytes-missing-{name}", "corrupt image", variant, without_some_data)
        for name, variant in {
            "xz-big": Variant(compressor=4, encode=xz, order="big"),
            "xz-avm": Variant(compressor=4, encode=xz, order="big", length_order="little"),
            "v3": Variant(major=3),
        }.items()
    ),
    reshaped(
        "streamed-without-its-end",
        "truncated image",
        Variant(streamed=True, padding=4096),
        lambda sound: sound.image[:-96],
    ),
    text_blocks("xz-crc64", "xz checksum mismatch", wrong_crc64, XZ),
    text_blocks("xz-sha256", "unsupported feature: xz", xz_with(lzma.CHECK_SHA256), XZ),
    alias("cycle", "dir/sub/leaf", "dir"),
    alias("cycle-to-root", "dir/sub/leaf", "."),
    alias("cycle-v2", "dir/sub/leaf", "dir", OLD[2]),
    alias("two-parents", "null", "dir/sub"),
    *(
        bad(f"name-{what}", "invalid name", "entry", "null", {"name": name}, intact=OTHERS)
        for what, name in {"slash": b"a/b", "nul": b"a\0b", "dot": b".", "dots": b".."}.items()
    ),
    # A length is stored less one, so this is as near as a name comes to being empty.
    bad("name-length", "name longer than 256", "entry", "text", {"name_len": 65535}),
    bad("entry-type", "invalid inode type", "entry", "text", {"type": 15}),
    bad("entry-offset", "reference is out of range", "entry", "text", {"reference": 8000}),
    bad("entry-block", "reference is out of range", "entry", "text", {"reference": MOST << 16}),
    bad("run-count", "over 256 entries", "run", "dir", {"count": MOST}),
    bad("run-overlong", "entry reaches outside its directory", "inode", "dir/sub", {"size": 20}),
    bad(
        "index-backward",
        "index is out of order",
        "index",
        "indexed",
        {"position": MOST},
        **TREE_INDEX,
    ),
    bad("inode-type", "invalid inode type", "inode", "text", {"type": 0}, intact=OTHERS),
    bad("inode-type-v2", "invalid inode type", "inode", "text", {"type": 9}, OLD[2]),
    bad("inode-number", "inode number 0", "inode", "text", {"number": 0}),
    bad("uid-index", "uid or gid index", "inode", "text", {"uid": 9}, intact=OTHERS),
    bad("gid-index-v3", "uid or gid index", "inode", "text", {"gid": 9}, OLD[3]),
    bad("symlink-empty", "empty symlink", "inode", "link", {"size": 0}),
    bad("symlink-huge", "symlink longer than 4095", "inode", "link", {"size": MOST}),
    bad("size-near-2-63", "file size near 2^63", "inode", "small", {"size": (1 << 63) - 1}),
    bad("size-near-2-64", "file size near 2^63", "inode", "small", {"size": (1 << 64) - 1}),
    bad(
        "start-near-2-64",
        "out of range",
        "inode",
        "text",
        {"type": 9, "start": (1 << 64) - 2},
        intact=OTHERS,
    ),
    bad("block-outside", "outside the filesystem", "inode", "text", {"start": MOST}, intact=OTHERS),
    bad(
        "block-huge",
        "larger than the block size",
        "sizes",
        "text",
        {"sizes": [MOST] * 9},
        intact=OTHERS,
    ),
    bad(
        "block-stored-short",
        "wrong length",
        "sizes",
        "dir/noise",
        {"sizes": [STORED_BLOCK | 100]},
        intact=OTHERS,
    ),
    text_blocks("block-too-long", "corrupt image", lambda plain: zlib.compress(plain + b"x")),
    text_blocks("block-too-short", "wrong length", lambda plain: zlib.compress(plain[:-1])),
    text_blocks(
        "block-checksum", "corrupt image", lambda plain: flip_last_byte(zlib.compress(plain))
    ),
    text_blocks(
        "lzma-header-length", "invalid header", lambda plain: standard_lzma(plain * 2), LZMA
    ),
    text_blocks(
        "lzma-too-long", "too long", lambda p: FIVE_BYTES + b"\xff" * 8 + unmarked(p + b"x"), LZMA
    ),
    text_blocks(
        "lzma-too-short",
        "shorter than its header",
        lambda p: standard_lzma(p)[:13] + marked(p[:-1]),
        LZMA,
    ),
    text_blocks(
        "lzma-tables-huge", "lc + lp above 8", lambda p: b"\xe0" + standard_lzma(p)[1:], LZMA
    ),
    bad("fragment-index", "fragment index", "inode", "text", {"fragment": 77}, intact=OTHERS),
    bad(
        "fragment-offset", "outside its fragment", "inode", "text", {"offset": MOST}, intact=OTHERS
    ),
    bad(
        "fragment-too-short",
        "corrupt image",
        "block",
        "",
        {"encode": lambda p: zlib.compress(p[:9])},
    ),
    bad(
        "fragment-too-long",
        "corrupt image",
        "block",
        "",
        {"encode": lambda p: zlib.compress(p * 9)},
    ),
    bad("fragment-huge", "larger than the block size", "fragment", "", {"size": STORED_BLOCK - 1}),
    bad(
        "fragment-in-its-table",
        "corrupt image",
        "fragment",
        "",
        lambda sound: {"start": sound.superblock["fragments_at"] - 32, "size": 32},
    ),
    bad(
        "fragment-pointer", "reference is out of range", "pointer", "fragments", {"value": 1 << 62}
    ),
    bad("metadata-length", "invalid length", "pointer", "ids", {"value": 0}),
    bad("xattr-id-count", "xattr table does not fit", "xattr_table", "", {"count": MOST}),
    bad("xattr-index", "xattr index", "inode", "small", {"xattr": 5}),
    bad("xattr-count", "more than 65535 xattrs", "xattr_id", "small", {"count": MOST}),
    bad("xattr-name", "xattr name longer than 255", "xattr_key", "small", {"name_len": 65535}),
    bad("xattr-value", "xattr value above 64 KiB", "xattr_value", "small", {"size": MOST}),
]
