# SPDX-License-Identifier: GPL-2.0
"""Writes EROFS images that mkfs.erofs 1.8 cannot: new layouts, large blocks and faults.

Everything is appended to one buffer, with extended inodes and inline xattrs. A `Store` from
`erofs_stores` decides how a file's bytes are laid out.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from .case import device_path
from .tree import Entry, Tree, file

FLAT, FULL_INDEX, FLAT_INLINE, COMPACT_INDEX, CHUNKS = range(5)
LZ4, LZMA, DEFLATE, ZSTD = range(4)
# Zero padding, settings and big pclusters, chunks, devices, fragments, 48 bits.
FEATURES = 0xAF
SUPERBLOCK, SETTINGS, DEVICE_TABLE, FIRST_INODE = 1024, 1152, 1280, 1408
# Where the extra device starts in the unified address space, in blocks.
DEVICE_BLOCK = 1 << 20
NAMESPACES = {
    "user.": 1,
    "system.posix_acl_access": 2,
    "system.posix_acl_default": 3,
    "trusted.": 4,
    "security.": 6,
}
DIRENT_TYPES = " fdcbpsl"


@dataclass
class Body:
    """The parts of an inode that say where its bytes are."""

    layout: int
    # The first block, the count of compressed blocks or the chunk format, in 48 bits.
    data: int = 0
    # What follows the xattrs, in parts that each have an alignment.
    parts: list[tuple[int, bytes]] = field(default_factory=list)
    # Replaces the real size.
    size: int | None = None


Store = Callable[["Writer", Entry], Body]
# A name, a nid and a kind.
Dirent = tuple[bytes, int, str]


def padded(data: bytes, alignment: int) -> bytes:
    return data + bytes(-len(data) % alignment)


def xattr_area(entry: Entry) -> bytes:
    area = bytes(12) if entry.xattrs else b""
    for name, value in entry.xattrs.items():
        namespace = next(prefix for prefix in NAMESPACES if name.startswith(prefix))
        suffix = name.removeprefix(namespace).encode()
        header = struct.pack("<BBH", len(suffix), NAMESPACES[namespace], len(value))
        area += padded(header + suffix + value, 4)
    return area


def flat(writer: "Writer", entry: Entry) -> Body:
    data = entry.content
    if 0 < len(data) <= writer.block // 8:
        return Body(FLAT_INLINE, parts=[(1, data)])
    return Body(FLAT, writer.append(data, writer.block) // writer.block)


@dataclass
class Writer:
    block: int = 4096
    store: Store = flat
    # How the packed inode is stored, if a store has put fragments in it.
    store_packed: Store = flat
    # Changes a directory's entries, given its path. They are written in the order given.
    edit_directory: Callable[["Writer", str, list[Dirent]], list[Dirent]] | None = None
    settings: dict[int, bytes] = field(default_factory=lambda: {DEFLATE: bytes([15, *bytes(5)])})

    image: bytearray = field(default_factory=lambda: bytearray(FIRST_INODE))
    packed: bytearray = field(default_factory=bytearray)
    device: bytearray = field(default_factory=bytearray)
    nids: dict[str, int] = field(default_factory=dict)

    def append(self, data: bytes, alignment: int = 1) -> int:
        self.image += bytes(-len(self.image) % alignment) + data
        return len(self.image) - len(data)

    def append_to_device(self, data: bytes) -> int:
        """Gives the number of the first block."""
        start = len(self.device)
        self.device += padded(data, self.block)
        return start // self.block

    def inode(self, entry: Entry, body: Body, links: int) -> bytes:
        xattrs = xattr_area(entry)
        size = len(entry.content) if entry.kind == "l" else entry.size
        record = struct.pack(
            "<4HQ4IQII16x",
            *(1 | body.layout << 1, max(0, len(xattrs) // 4 - 2), entry.mode, body.data >> 32),
            *(size if body.size is None else body.size, body.data & 0xFFFF_FFFF, 0),
            *(entry.uid, entry.gid, entry.mtime, entry.nanoseconds, links),
        )
        record += xattrs
        for alignment, part in body.parts:
            record = padded(record, alignment) + part
        return record

    def add_inode(self, entry: Entry, body: Body, links: int = 1) -> int:
        record = self.inode(entry, body, links)
        fits = (len(self.image) + 31) % self.block + len(record) <= self.block
        return self.append(record, 32 if fits or body.layout != FLAT_INLINE else self.block) // 32

    def body(self, entry: Entry) -> Body:
        if entry.kind == "f" and entry.size:
            return self.store(self, entry)
        if entry.kind == "l":
            return flat(self, entry)
        major, minor = entry.device
        return Body(FLAT, minor & 0xFF | major << 8 | minor >> 8 << 20)

    def directory_blocks(self, entries: list[Dirent]) -> bytes:
        blocks: list[list[Dirent]] = [[]]
        for entry in entries:
            if sum(12 + len(name) for name, _, _ in [*blocks[-1], entry]) > self.block:
                blocks.append([])
            blocks[-1].append(entry)
        data = b""
        for block in blocks:
            data, names = padded(data, self.block), b""
            for name, nid, kind in block:
                name_at = 12 * len(block) + len(names)
                data += struct.pack("<QHBx", nid, name_at, DIRENT_TYPES.index(kind))
                names += name
            data += names
        return data

    def fill_directory(self, directory: Entry, children: list[Entry]) -> None:
        nid = self.nids[directory.path]
        entries = [(b".", nid, "d"), (b"..", self.nids[directory.parent], "d")]
        entries += [(e.name, self.nids[e.link_to or e.path], e.kind) for e in children]
        entries.sort()
        if self.edit_directory:
            entries = self.edit_directory(self, directory.path, entries)
        data = self.directory_blocks(entries)
        body = Body(FLAT, self.append(data, self.block) // self.block, size=len(data))
        record = self.inode(directory, body, 2 + sum(e.kind == "d" for e in children))
        self.image[32 * nid : 32 * nid + len(record)] = record

    def write(self, tree: Tree, path: Path) -> None:
        for entry in tree.entries:
            if not entry.link_to:
                links = 1 + sum(other.link_to == entry.path for other in tree.entries)
                self.nids[entry.path] = self.add_inode(entry, self.body(entry), links)
        for name, children in tree.children.items():
            self.fill_directory(tree[name], children)
        packed = file("packed", bytes(self.packed))
        packed_nid = self.add_inode(packed, self.store_packed(self, packed)) if self.packed else 0
        self.append(b"", self.block)
        self.put_superblock(packed_nid)
        path.write_bytes(self.image)
        if self.device:
            device_path(path, 1).write_bytes(self.device)

    def put_superblock(self, packed_nid: int) -> None:
        struct.pack_into(
            "<3IBBHQQ4I32xI3H6xQ8xQ",
            *(self.image, SUPERBLOCK, 0xE0F5E1E2, 0, 0, self.block.bit_length() - 1, 0, 0),
            *(len(self.nids), 0, 0, len(self.image) // self.block, 0, 0, FEATURES),
            *(sum(1 << number for number in self.settings), bool(self.device), DEVICE_TABLE // 128),
            *(packed_nid, self.nids["."]),
        )
        settings = b"".join(
            padded(struct.pack("<H", len(value)) + value, 4)
            for _, value in sorted(self.settings.items())
        )
        self.image[SETTINGS : SETTINGS + len(settings)] = settings
        blocks = len(self.device) // self.block
        struct.pack_into("<64xII", self.image, DEVICE_TABLE, blocks, DEVICE_BLOCK)
