# SPDX-License-Identifier: GPL-2.0
"""EROFS images with one fault each."""

import struct
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from . import erofs_stores as stores
from .case import Bad, Builder, run
from .erofs_stores import DEFLATED, Record, continuation, head, one_stream
from .erofs_writer import (
    CHUNKS,
    COMPACT_INDEX,
    DEFLATE,
    FLAT,
    FLAT_INLINE,
    FULL_INDEX,
    LZ4,
    LZMA,
    SUPERBLOCK,
    ZSTD,
    Body,
    Dirent,
    Store,
    Writer,
    flat,
)
from .tree import Entry, Tree

# The size of the file `text`, which most faults are in.
SIZE = 40_000
HEAD = head(stores.FIRST_ALGORITHM, 0, 1)
# Offsets in the superblock.
BLOCK_BITS, EXTRA_SLOTS, UUID, FEATURES, ALGORITHMS, DEVICES = 12, 13, 48, 80, 84, 86
DIRECTORY_BITS, PREFIXES, PACKED_NID, ROOT_NID, METABOX_NID = 90, 91, 96, 112, 128


def patch(image: Path, changes: dict[int, bytes], base: int = SUPERBLOCK) -> None:
    with image.open("r+b") as out:
        for offset, data in changes.items():
            out.seek(base + offset)
            out.write(data)


def in_superblock(name: str, cause: str, changes: dict[int, bytes]) -> Bad:
    def build(tree: Tree, image: Path) -> None:
        Writer().write(tree, image)
        patch(image, changes)

    return Bad(name, build, cause=cause)


def in_settings(name: str, cause: str, algorithm: int, settings: bytes) -> Bad:
    return Bad(name, lambda t, i: Writer(settings={algorithm: settings}).write(t, i), cause=cause)


def in_inode(name: str, cause: str, path: str, changes: dict[int, bytes]) -> Bad:
    def build(tree: Tree, image: Path) -> None:
        writer = Writer()
        writer.write(tree, image)
        patch(image, changes, 32 * writer.nids[path])

    return Bad(name, build, cause=cause, intact=("dir/noise",))


def in_file(name: str, cause: str, body: Body | Store, store_packed: Store = flat) -> Bad:
    def store(writer: Writer, entry: Entry) -> Body:
        if entry.path != "text":
            return flat(writer, entry)
        return body if isinstance(body, Body) else body(writer, entry)

    def build(tree: Tree, image: Path) -> None:
        Writer(store=store, store_packed=store_packed).write(tree, image)

    return Bad(name, build, cause=cause, intact=("small", "dir/noise"))


def in_directory(name: str, cause: str, change: Callable[[Writer, list[Dirent]], object]) -> Bad:
    def edit(writer: Writer, path: str, entries: list[Dirent]) -> list[Dirent]:
        if path == "dir/sub":
            change(writer, entries)
        return entries

    def build(tree: Tree, image: Path) -> None:
        Writer(edit_directory=edit).write(tree, image)

    return Bad(name, build, cause=cause, intact=("text",))


def bad_name(name: str, text: bytes) -> Bad:
    def insert(writer: Writer, entries: list[Dirent]) -> None:
        entries.insert(2, (text, writer.nids["text"], "f"))

    return in_directory(f"name-{name}", "invalid name", insert)


def bad_shape(name: str, cause: str, change: Callable[[Writer, list[Dirent]], object]) -> Bad:
    """A fault that only a walk of the whole tree shows."""
    return replace(in_directory(name, cause, change), module_names_it=False)


def holes_at(*offsets: int) -> Body:
    return stores.records_body(16, [Record(offset, 0) for offset in offsets])


def compact(advice: int, cluster_bits: int = 0) -> Body:
    return Body(COMPACT_INDEX, parts=[stores.map_header(0, advice, cluster_bits << 8)])


def fragment_past_the_end(writer: Writer, entry: Entry) -> Body:
    writer.packed += entry.content
    return stores.fragment_body(1)


def made_and(damage: Callable[[Path], object]) -> Builder:
    def build(tree: Tree, image: Path) -> None:
        run(
            "mkfs.erofs", "-zlz4", "-T0", "-U00000000-0000-0000-0000-000000000001", image, tree.path
        )
        damage(image)

    return build


def cut_to(name: str, length: int) -> Bad:
    def cut(image: Path) -> None:
        image.write_bytes(image.read_bytes()[:length])

    return Bad(f"cut-in-{name}", made_and(cut), cause="truncated")


def written_and_cut(name: str, length: int) -> Bad:
    def build(tree: Tree, image: Path) -> None:
        Writer().write(tree, image)
        image.write_bytes(image.read_bytes()[:length])

    return Bad(f"cut-in-{name}", build, cause="truncated")


def last_and_cut(name: str, path: str, store: Store, length: int) -> Bad:
    """The image ends `length` bytes into the inode of `path`."""
    at = 128 << 10

    def move(_writer: Writer, _path: str, entries: list[Dirent]) -> list[Dirent]:
        return [(n, at // 32 if n == path.encode() else nid, kind) for n, nid, kind in entries]

    def build(tree: Tree, image: Path) -> None:
        writer = Writer(store=store, edit_directory=move)
        writer.write(tree, image)
        inode = writer.image[32 * writer.nids[path] :][:length]
        image.write_bytes(writer.image.ljust(at, b"\0") + inode)

    devices = int(store is stores.wide_chunks)
    return Bad(f"cut-in-{name}", build, cause="truncated", intact=("dir/noise",), devices=devices)


def without_its_device(tree: Tree, image: Path) -> None:
    Writer(store=stores.wide_chunks).write(tree, image)


METABOX = {FEATURES: struct.pack("<I", 0x1AD), EXTRA_SLOTS: b"\1"}
IN_METABOX = struct.pack("<Q", 1 << 63 | 44)

SUPERBLOCKS = [
    Bad("checksum", made_and(lambda image: patch(image, {UUID: b"?"})), cause="checksum mismatch"),
    cut_to("superblock", 1100),
    cut_to("first-block", 2048),
    cut_to("data", 8000),
    written_and_cut("settings", 1156),
    written_and_cut("root", 1450),
    written_and_cut("directory", -4090),
    in_superblock(
        "feature", "unsupported feature: incompatible feature 0x200", {FEATURES + 1: b"\2"}
    ),
    in_superblock(
        "algorithm", "unsupported feature: compression algorithm 0x4", {ALGORITHMS: b"\24"}
    ),
    in_superblock("small-blocks", "block size below", {BLOCK_BITS: b"\10"}),
    in_superblock("large-blocks", "block size above", {BLOCK_BITS: b"\377"}),
    in_superblock("directory-blocks", "unsupported feature: directory", {DIRECTORY_BITS: b"\1"}),
    in_superblock("device-count", "truncated", {DEVICES: b"\377\377"}),
    in_superblock("prefix-count", "xattr prefix has an invalid length", {PREFIXES: b"\377"}),
    in_superblock("root-far-away", "out of range", {ROOT_NID: struct.pack("<Q", 1 << 62)}),
    in_superblock("root-in-no-metabox", "missing metabox", {ROOT_NID: IN_METABOX}),
    in_superblock("packed-directory", "not a regular file", {PACKED_NID: b"\54"}),
    in_superblock("metabox-in-itself", "inside the metabox", {**METABOX, METABOX_NID: IN_METABOX}),
    in_superblock("metabox-no-slot", "too short for a metabox", {**METABOX, EXTRA_SLOTS: b"\0"}),
    in_settings("lz4-pcluster", "pcluster above 1 MiB", LZ4, struct.pack("<HH10x", 0, 257)),
    in_settings("lzma-dictionary", "dictionary above 8 MiB", LZMA, struct.pack("<I10x", 1 << 31)),
    in_settings("zstd-window", "window above 1 MiB", ZSTD, struct.pack("<BB4x", 0, 31)),
    in_settings("short-settings", "settings are cut short", DEFLATE, b"\17"),
    Bad("missing-device", without_its_device, cause="give device="),
]

INODES = [
    last_and_cut("inode", "text", flat, 40),
    last_and_cut("xattrs", "small", stores.full_index(), 82),
    last_and_cut("inline-data", "link", flat, 70),
    last_and_cut("map-header", "text", stores.full_index(), 68),
    last_and_cut("index", "text", stores.full_index(), 108),
    last_and_cut("records", "text", stores.records(16), 100),
    last_and_cut("chunk-table", "text", stores.wide_chunks, 76),
    in_inode("inode-format", "unsupported feature: inode format", "text", {1: b"\1"}),
    in_inode("inode-type", "no valid file type", "text", {5: b"\360"}),
    in_inode("xattr-shared-count", "xattrs overrun", "small", {68: b"\377"}),
    in_inode("xattr-value-length", "xattrs overrun", "small", {78: b"\377\377"}),
    in_inode("xattr-prefix", "prefix is not in the table", "small", {77: b"\200"}),
    in_inode("directory-size", "invalid directory block", "dir/sub", {8: b"\14"}),
    in_file("layout", "unsupported feature: data layout", Body(5)),
    in_file("size-near-2-63", "file size near 2^63", Body(FLAT, size=(1 << 63) - 1)),
    in_file("size-negative", "file size near 2^63", Body(FLAT, size=1 << 63)),
    in_file("blocks-far-away", "truncated", Body(FLAT, 1 << 40)),
    in_file("inline-across-blocks", "crosses a block boundary", Body(FLAT_INLINE, size=4096)),
    in_file("chunk-format", "unsupported feature: chunk format", Body(CHUNKS, 0x80)),
]

DIRECTORIES = [
    bad_name("empty", b""),
    bad_name("slash", b"a/b"),
    bad_name("nul", b"a\0b"),
    bad_name("long", b"a" * 256),
    bad_shape("cycle", "cycle", lambda w, entries: entries.append((b"up", w.nids["dir"], "d"))),
    bad_shape("self", "cycle", lambda w, entries: entries.append((b"me", w.nids["dir/sub"], "d"))),
    bad_shape("no-parent", "no parent entry", lambda _, entries: entries.pop(1)),
    bad_shape(
        "unsorted", "disagree", lambda w, entries: entries.append((b"a", w.nids["text"], "f"))
    ),
]


def two_parents(tree: Tree, image: Path) -> None:
    def edit(writer: Writer, path: str, entries: list[Dirent]) -> list[Dirent]:
        return [*entries, (b"zz", writer.nids["dir/sub"], "d")] if path == "." else entries

    Writer(edit_directory=edit).write(tree, image)


EXTENTS = [
    Bad("two-parents", two_parents, cause="parent", module_names_it=False),
    in_file("extents-backward", "extents go backwards", holes_at(0, 9000, 5000, 20_000)),
    in_file("extents-overlap", "extents go backwards", holes_at(0, 9000, 9000, 20_000)),
    in_file("extent-past-the-end", "after the end of its file", holes_at(0, SIZE + 1)),
    in_file(
        "extent-count",
        "truncated",
        Body(FULL_INDEX, parts=[stores.map_header(0xFFFF_FFFF, stores.RECORDS | 6, 0x7FFF)]),
    ),
    in_file("no-head", "belongs to no extent", stores.index_body([continuation(1, 1)] * 10)),
    in_file("head-is-itself", "belongs to no extent", stores.index_body([continuation(0, 0)] * 10)),
    in_file("head-outside", "outside its cluster", stores.index_body([head(0, 4096, 1)] * 10)),
    in_file(
        "no-block-count", "no valid block count", stores.index_body([HEAD, continuation(1, 9)])
    ),
    in_file(
        "pcluster-size",
        "pcluster above 1 MiB",
        stores.index_body([HEAD, continuation(stores.BLOCK_COUNT | 257, 9)]),
    ),
    in_file(
        "decoded-size",
        "unit size above",
        replace(stores.records_body(16, [Record(0, 100 | DEFLATED)]), size=1 << 40),
    ),
    in_file("compact-mixed", "mixes big and small", compact(2)),
    in_file("compact-cluster-size", "too large for a compact index", compact(0, 15)),
    in_file("decodes-short", "wrong length", one_stream(lambda data: stores.deflate(data[:-1]))),
    in_file("decodes-long", "corrupt image", one_stream(lambda data: stores.deflate(data + b"x"))),
    in_file("only-padding", "only padding", one_stream(lambda _: bytes(100))),
    in_file("plain-short", "longer than its pcluster", one_stream(lambda data: data[:-1], 0)),
    in_file("undeclared-algorithm", "undeclared algorithm", one_stream(stores.deflate, 4 << 28)),
    in_file("unknown-algorithm", "compression algorithm 0x8", one_stream(stores.deflate, 9 << 28)),
    in_file("fragment-no-packed", "without a packed inode", stores.fragment_body(0)),
    in_file("fragment-past-the-end", "past the end of the packed", fragment_past_the_end),
    in_file(
        "fragment-in-itself",
        "fragment inside the packed inode",
        stores.fragment,
        store_packed=lambda _writer, _entry: stores.fragment_body(0),
    ),
]

BAD = [*SUPERBLOCKS, *INODES, *DIRECTORIES, *EXTENTS]
