# SPDX-License-Identifier: GPL-2.0
"""Writes the cramfs variants that mkfs.cramfs cannot, and lets a test damage them."""

import lzma
import struct
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

VERSION_2, SORTED, HOLES, EXTENDED_POINTERS = 0x1, 0x2, 0x100, 0x800
UNCOMPRESSED, DIRECT = 1 << 31, 1 << 30

# Each bit field of an inode: its word, and its lowest bit and width in a little-endian image.
FIELDS = {
    "mode": (0, 0, 16),
    "uid": (0, 16, 16),
    "size": (1, 0, 24),
    "gid": (1, 24, 8),
    "name_words": (2, 0, 6),
    "offset_words": (2, 6, 26),
}


def deflated(block):
    return zlib.compress(block, 1)


def openrg_lzma(block):
    alone = lzma.compress(block, lzma.FORMAT_ALONE, preset=0)
    return alone[:5] + struct.pack("<I", len(block)) + alone[13:]


@dataclass(frozen=True)
class Style:
    order: str = "<"
    block_size: int = 4096
    padding: int = 0
    flags: int = VERSION_2 | SORTED
    # The flags of a file's block pointers, in rotation.
    pointers: tuple[int, ...] = (0,)
    # What the address of an uncompressed direct block is a multiple of.
    alignment: int = 4
    encode: Callable[[bytes], bytes] = deflated


class Image:
    """Directories are laid out breadth first, where mkfs.cramfs goes depth first."""

    def __init__(self, tree, style):
        self.style = style
        self.data = bytearray(style.padding + 76)
        # Where each path's inode is, and where its entries or block pointers are.
        self.inodes = {".": style.padding + 64}
        self.contents = {}
        self.add_directories(tree)
        for entry in tree.entries:
            self.set(entry.path, mode=entry.mode, uid=entry.uid, gid=entry.gid)
            if entry.kind in "bc":
                self.set(entry.path, size=entry.device[0] << 8 | entry.device[1])
            elif entry.kind in "fl" and entry.content:
                self.add_content(entry.path, entry.content)
        self.align(4096)
        header = (0x28CD3D45, len(self.data), style.flags, b"Compressed ROMFS", len(tree.entries))
        self.put(style.padding, "3I4x16s12xI", *header)
        self.put(style.padding + 32, "I", zlib.crc32(self.data[style.padding :]))

    def put(self, offset, form, *values):
        struct.pack_into(self.style.order + form, self.data, offset, *values)

    def word(self, offset):
        return struct.unpack_from(self.style.order + "I", self.data, offset)[0]

    def align(self, unit):
        self.data += bytes(-len(self.data) % unit)

    def set(self, path, **fields):
        for name, value in fields.items():
            word, shift, width = FIELDS[name]
            if self.style.order == ">":
                shift = 32 - shift - width
            offset = self.inodes[path] + 4 * word
            self.put(offset, "I", self.word(offset) & ~((1 << width) - 1 << shift) | value << shift)

    def add_directories(self, tree):
        queue = deque(["."])
        while queue:
            path = queue.popleft()
            start = len(self.data)
            for entry in tree.children[path][:: 1 if self.style.flags & SORTED else -1]:
                self.inodes[entry.path] = len(self.data)
                self.data += bytes(12) + entry.name
                self.align(4)
                self.set(entry.path, name_words=(len(entry.name) + 3) // 4)
                if entry.kind == "d":
                    queue.append(entry.path)
            if len(self.data) > start:
                self.contents[path] = start
                self.set(path, size=len(self.data) - start, offset_words=start // 4)

    def add_content(self, path, content):
        size = self.style.block_size
        blocks = [content[start : start + size] for start in range(0, len(content), size)]
        self.align(4)
        table = self.contents[path] = len(self.data)
        self.set(path, size=len(content), offset_words=table // 4)
        self.data += bytes(4 * len(blocks))
        for index, block in enumerate(blocks):
            flags = self.style.pointers[(index + len(content)) % len(self.style.pointers)]
            self.put(table + 4 * index, "I", self.add_block(block, flags))

    def add_block(self, block, flags):
        """Returns the pointer."""
        if self.style.flags & HOLES and not any(block):
            return len(self.data)
        stored = block if flags & UNCOMPRESSED else self.style.encode(block)
        if not flags & DIRECT:
            self.data += stored
            return flags | len(self.data)
        self.align(self.style.alignment if flags & UNCOMPRESSED else 4)
        start = len(self.data)
        if not flags & UNCOMPRESSED:
            self.data += struct.pack(self.style.order + "H", len(stored))
        self.data += stored
        return flags | start // 4
