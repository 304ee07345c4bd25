# SPDX-License-Identifier: GPL-2.0
"""Writes the SquashFS images that today's mksquashfs cannot: old, big-endian, vendors' and bad."""

import os
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from . import squashfs_layout as layout
from .squashfs_layout import ABSENT, METADATA
from .tree import Entry, Tree

CREATED = 1_200_000_000


@dataclass(frozen=True)
class Variant:
    major: int = 4
    minor: int = 0
    order: str = "little"
    # As a little-endian image has it.
    magic: bytes = b"hsqs"
    compressor: int = 1
    encode: Callable[[bytes], bytes] = zlib.compress
    options: bytes = b""
    block_log: int = 12
    compress_metadata: bool = True
    fragments: bool = True
    exportable: bool = False
    check_bytes: bool = False
    # The byte order of the length before each metadata block, if it is not `order`.
    length_order: str | None = None
    # Entries under one header. Fewer give a small directory a long index.
    run_len: int = 256
    # Whether siblings' inodes are adjacent, rather than each just after its own subtree.
    siblings_together: bool = False
    # Whether the superblock is at the end, as `mksquashfs -stream` puts it.
    streamed: bool = False
    # The multiple to which the image is padded.
    padding: int = 1


class Stream:
    """A chain of metadata blocks."""

    def __init__(self, variant: Variant) -> None:
        self.variant = variant
        self.stored, self.pending = bytearray(), bytearray()
        self.starts: list[int] = []

    @property
    def reference(self) -> int:
        return len(self.stored) << 16 | len(self.pending)

    def add(self, data: bytes) -> None:
        self.pending += data
        while len(self.pending) >= METADATA:
            self.flush()

    def flush(self) -> bytes:
        variant = self.variant
        plain, self.pending = bytes(self.pending[:METADATA]), self.pending[METADATA:]
        if plain:
            block = variant.encode(plain) if variant.compress_metadata else plain
            length = len(block)
            if length >= len(plain):
                block, length = plain, len(plain) | layout.STORED_METADATA
            self.starts.append(len(self.stored))
            self.stored += length.to_bytes(2, variant.length_order or variant.order)
            self.stored += b"\xff" * variant.check_bytes + block
        return bytes(self.stored)


class Writer:
    """`edits` overrides fields, by (record, path). The result is in `image`."""

    def __init__(self, tree: Tree, variant: Variant, edits: Mapping | None = None) -> None:
        self.tree, self.variant, self.edits = tree, variant, edits or {}
        self.records = layout.RECORDS[variant.major]
        self.block_size = 1 << variant.block_log
        self.links = Counter(entry.link_to or entry.path for entry in tree.entries)
        self.numbers = {path: number for number, path in enumerate(self.links, 1)}
        self.references: dict[str, int] = {}
        self.inodes, self.listings, self.pairs = (Stream(variant) for _ in range(3))
        self.tails = bytearray()
        self.fragments: list[bytes] = []
        self.xattr_ids: list[bytes] = []
        self.ids: list[int] = []
        self.gids = self.ids if variant.major == 4 else []

        self.image = bytearray({1: 51, 2: 63, 3: 119, 4: 96}[variant.major])
        if variant.options:
            options = Stream(variant)
            options.add(variant.options)
            self.image += options.flush()
        self.write_inode(tree["."], self.write_subtree("."))
        self.flush_fragment()
        self.superblock = self.write_tables()
        magic = variant.magic if variant.order == "little" else variant.magic[::-1]
        start = magic + self.pack("superblock", "", self.superblock)
        self.image += bytes(-len(self.image) % variant.padding)
        if variant.streamed:
            self.image += start
            start = b"HSQS"
        self.image[: len(start)] = start

    def edited(self, record: str, path: str, **fields: object) -> dict:
        return fields | self.edits.get((record, path), {})

    def pack(self, record: str, path: str, fields: dict) -> bytes:
        fields = self.edited(record, path, **fields)
        return layout.pack(self.records[record], self.variant.order, fields)

    def integers(self, size: int, values: list[int]) -> bytes:
        return b"".join((v % 256**size).to_bytes(size, self.variant.order) for v in values)

    def append(self, data: bytes) -> int:
        self.image += data
        return len(self.image) - len(data)

    def write_block(self, plain: bytes, path: str) -> int:
        """Returns the entry for the block list or the fragment table."""
        block = self.edited("block", path, encode=self.variant.encode)["encode"](plain)
        is_stored = len(block) >= len(plain)
        self.append(plain if is_stored else block)
        return len(plain) | layout.STORED_BLOCK if is_stored else len(block)

    def flush_fragment(self) -> None:
        if self.tails:
            fields = {"start": len(self.image), "size": self.write_block(bytes(self.tails), "")}
            self.fragments.append(self.pack("fragment", "", fields))
            self.tails.clear()

    def write_file(self, entry: Entry) -> dict:
        variant, content = self.variant, entry.content
        fields = {"start": len(self.image), "fragment": ABSENT, "offset": 0, "sparse": 0}
        blocks = [content[at:][: self.block_size] for at in range(0, entry.size, self.block_size)]
        tail = blocks.pop() if variant.fragments and entry.size % self.block_size else b""
        sizes = []
        for block in blocks:
            is_hole = (variant.major, variant.minor) >= (3, 1) and not any(block)
            fields["sparse"] += len(block) * is_hole
            sizes.append(0 if is_hole else self.write_block(block, entry.path))
        if tail:
            if len(self.tails) + len(tail) > self.block_size:
                self.flush_fragment()
            fields |= {"fragment": len(self.fragments), "offset": len(self.tails)}
            self.tails += tail
        sizes = self.edited("sizes", entry.path, sizes=sizes)["sizes"]
        if variant.major == 1:
            sizes = [size & 0x7FFF | size >> 24 << 15 for size in sizes]
            return fields | {"size": entry.size, "rest": self.integers(2, sizes)}
        return fields | {"size": entry.size, "rest": self.integers(4, sizes)}

    def write_subtree(self, path: str) -> dict:
        """Writes all that is below a directory, and returns the fields of its inode."""
        waiting = []
        for child in self.tree.children[path]:
            if child.kind == "d":
                waiting.append((child, self.write_subtree(child.path)))
                if not self.variant.siblings_together:
                    self.write_inode(*waiting.pop())
            elif (first := child.link_to or child.path) not in self.references:
                self.write_inode(self.tree[first], {})
        for child, fields in waiting:
            self.write_inode(child, fields)
        return self.write_listing(path)

    def runs(self, path: str) -> list[list[dict]]:
        runs: list[list[dict]] = []
        for child in self.tree.children[path]:
            inode = self.edited("entry", child.path, inode=child.link_to or child.path)["inode"]
            entry = self.edited(
                "entry",
                child.path,
                name=child.name,
                type=layout.TYPES[child.kind],
                number=self.numbers[inode],
                reference=self.references.get(inode),
            )
            entry["block"], entry["offset"] = divmod(entry["reference"], 1 << 16)
            if (
                not runs
                or len(runs[-1]) == self.variant.run_len
                or runs[-1][0]["block"] != entry["block"]
            ):
                runs.append([])
            runs[-1].append({"name_len": len(entry["name"]) - 1} | entry)
        return runs

    def write_listing(self, path: str) -> dict:
        block, offset = divmod(self.listings.reference, 1 << 16)
        position, index = 0, []
        for run in self.runs(path):
            first = run[0]
            if position and (self.variant.major, self.variant.minor) >= (2, 1):
                fields = first | {"position": position, "block": len(self.listings.stored)}
                index.append(self.pack("index", path, fields) + first["name"])
            data = self.pack("run", path, first | {"count": len(run) - 1})
            for entry in run:
                difference = entry["number"] - first["number"]
                data += self.pack("entry", "", entry | {"difference": difference}) + entry["name"]
            self.listings.add(data)
            position += len(data)
        return {
            "block": block,
            "offset": offset,
            "size": position + (3 if self.variant.major > 2 else 0),
            "links": 2 + sum(child.kind == "d" for child in self.tree.children[path]),
            "parent": len(self.numbers) + 1
            if path == "."
            else self.numbers[self.tree[path].parent],
            "index_entries": len(index),
            "rest": b"".join(index),
        }

    def write_xattrs(self, entry: Entry) -> int:
        pairs = []
        for full_name, value in entry.xattrs.items():
            prefix, _, name = full_name.partition(".")
            if self.variant.major == 4 and prefix in layout.XATTR_PREFIXES:
                key = {"prefix": layout.XATTR_PREFIXES.index(prefix), "name_len": len(name)}
                pair = self.pack("xattr_key", entry.path, key) + name.encode()
                pairs.append(
                    pair + self.pack("xattr_value", entry.path, {"size": len(value)}) + value
                )
        if not pairs:
            return ABSENT
        data = b"".join(pairs)
        fields = {"reference": self.pairs.reference, "count": len(pairs), "size": len(data)}
        self.xattr_ids.append(self.pack("xattr_id", entry.path, fields))
        self.pairs.add(data)
        return len(self.xattr_ids) - 1

    def write_inode(self, entry: Entry, listing: dict) -> None:
        version = self.variant.major
        major, minor = entry.device
        same_ids = version < 4 and entry.uid == entry.gid
        fields = {
            "type": layout.TYPES[entry.kind],
            "mode": entry.permissions,
            "uid": index_in(self.ids, entry.uid),
            "gid": 255 if same_ids else index_in(self.gids, entry.gid),
            "mtime": entry.mtime,
            "number": self.numbers[entry.path],
            "links": self.links[entry.path],
            "device": minor & 0xFF | major << 8 | minor >> 8 << 20,
            "xattr": self.write_xattrs(entry),
            "size": len(os.fsencode(entry.target)),
            "rest": os.fsencode(entry.target),
        } | (self.write_file(entry) if entry.kind == "f" else listing)
        needs_wide_file = (
            entry.kind == "f" and version > 2 and (fields["links"] > 1 or fields["sparse"])
        )
        if needs_wide_file or fields.get("index_entries") or fields["xattr"] != ABSENT:
            fields["type"] += layout.EXTENDED
        fields = self.edited("inode", entry.path, **fields)
        code = fields["type"]
        if version == 1:
            fields["bank"], fields["uid"] = divmod(fields["uid"], 16)
            fields["banked_type"] = code + 5 * fields["bank"] if code <= 5 else 0
            fields["gid"] &= 15
        spec = f"{self.records['inode']} {self.records.get(layout.SAME_FIELDS.get(code, code), '')}"
        self.references[entry.path] = self.inodes.reference
        self.inodes.add(layout.pack(spec, self.variant.order, fields) + fields["rest"])
        if code > 9:
            self.inodes.add(self.integers(4, [fields["xattr"]]))

    def write_table(self, name: str, entries: bytes, header: bytes = b"") -> int:
        """Writes metadata blocks, then the pointers to them, and returns where those are."""
        stream = Stream(self.variant)
        stream.add(entries)
        start = self.append(stream.flush())
        pointers = (self.pack("pointer", name, {"value": start + at}) for at in stream.starts)
        return self.append(header + b"".join(pointers))

    def write_tables(self) -> dict:
        variant = self.variant
        fields = {
            "inodes_at": self.append(self.inodes.flush()),
            "listings_at": self.append(self.listings.flush()),
            "fragments_at": self.write_table("fragments", b"".join(self.fragments)),
            "exports_at": ABSENT,
            "xattrs_at": ABSENT,
        }
        if variant.exportable:
            references = [self.references[path] for path in self.numbers]
            fields["exports_at"] = self.write_table("exports", self.integers(8, references))
        if variant.major == 4:
            fields["ids_at"] = self.write_table("ids", self.integers(4, self.ids))
        else:
            fields["ids_at"] = self.append(self.integers(4, self.ids))
            fields["gids_at"] = self.append(self.integers(4, self.gids)) if self.gids else 0
        if self.xattr_ids:
            table = {"pairs_at": self.append(self.pairs.flush()), "count": len(self.xattr_ids)}
            header = self.pack("xattr_table", "", table)
            fields["xattrs_at"] = self.write_table("xattrs", b"".join(self.xattr_ids), header)
        return fields | {
            "inodes": len(self.numbers),
            "created": CREATED,
            "block_size": self.block_size,
            "block_log": variant.block_log,
            "fragments": len(self.fragments),
            "compressor": variant.compressor,
            "flags": layout.CHECK_BYTES * variant.check_bytes
            | layout.EXPORTABLE * variant.exportable
            | layout.COMPRESSOR_OPTIONS * bool(variant.options),
            "ids": len(self.ids),
            "gids": len(self.gids),
            "major": variant.major,
            "minor": variant.minor,
            "root": self.references["."],
            "bytes_used": len(self.image),
        }


def index_in(table: list[int], value: int) -> int:
    if value not in table:
        table.append(value)
    return table.index(value)
