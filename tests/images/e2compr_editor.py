# SPDX-License-Identifier: GPL-2.0
"""Edits a volume from mke2fs: compresses its clusters in place, and lets a test damage it."""

import bz2
import itertools
import os
import struct
import zlib

MARK = 0xFFFF_FFFF
COMPR, COMPRBLK = 0x4, 0x200

# An encoding's method, its bit in the superblock, and its encoder.
ENCODINGS = {
    "deflate": (21, 2, lambda plain: zlib.compress(plain, wbits=-15)),
    "zlib": (24, 2, zlib.compress),
    "bzip2": (4, 3, lambda plain: bz2.compress(plain, 1)),
}


def cluster(method, holes, decoded_len, stream):
    holemap = holes.to_bytes((holes.bit_length() + 7) // 8, "little")
    start = struct.pack("<HBB", 0x9EC7, method, len(holemap))
    rest = struct.pack("<2I", decoded_len, len(stream)) + holemap + stream
    return start + struct.pack("<I", zlib.adler32(rest, int.from_bytes(start, "little"))) + rest


class Volume:
    """Offsets count bytes from the start of `data`. The saved blocks stay marked as used."""

    def __init__(self, data):
        self.data = bytearray(data)
        self.block_size = 1024 << self.get(1024 + 24)

    def get(self, offset, form="I"):
        return struct.unpack_from("<" + form, self.data, offset)[0]

    def put(self, offset, value, form="I"):
        struct.pack_into("<" + form, self.data, offset, value)

    def set_bits(self, offset, bits):
        self.put(offset, self.get(offset) | bits)

    def numbered(self, number):
        """Where an inode is."""
        group, index = divmod(number - 1, self.get(1024 + 40))
        table = self.get(max(2048, self.block_size) + 32 * group + 8)
        return table * self.block_size + index * self.get(1024 + 88, "H")

    def slot(self, inode, block):
        """Where the slot of a file's block is, or None."""
        if block < 12:
            return inode + 40 + 4 * block
        block -= 12
        fan, depth = self.block_size // 4, 1
        while block >= fan**depth:
            block -= fan**depth
            depth += 1
        at = inode + 40 + 4 * (11 + depth)
        for level in reversed(range(depth)):
            if not self.get(at):
                return None
            at = self.get(at) * self.block_size + 4 * (block // fan**level % fan)
        return at

    def block(self, inode, index):
        """Where a file's block is."""
        return self.get(self.slot(inode, index)) * self.block_size

    def entries(self, inode):
        """Where each name of a directory has its entry."""
        found = {}
        for index in range(self.get(inode + 4) // self.block_size):
            at = start = self.block(inode, index)
            while at < start + self.block_size:
                found[bytes(self.data[at + 8 : at + 8 + self.data[at + 6]])] = at
                at += self.get(at + 4, "H")
        return found

    def entry(self, path):
        return self.entries(self.inode(os.path.dirname(path)))[os.fsencode(os.path.basename(path))]

    def inode(self, path):
        return self.numbered(self.get(self.entry(path)) if path else 2)

    def store(self, slots, stored):
        """Makes a compressed cluster of `stored`, in the last of the blocks that `slots` name."""
        size = self.block_size
        pieces = [stored[start : start + size] for start in range(0, len(stored), size)]
        blocks = [self.get(slot) for slot in slots if self.get(slot) not in (0, MARK)]
        # Every other cluster is scattered.
        blocks = blocks[-len(pieces) :][:: -1 if stored[4] & 1 else 1]
        for block, piece in zip(blocks, pieces, strict=True):
            self.data[block * size : (block + 1) * size] = piece.ljust(size, b"\xa5")
        for slot, block in itertools.zip_longest(slots, blocks, fillvalue=MARK):
            self.put(slot, block)

    def compress(self, path, cluster_blocks, encodings):
        """The encodings take turns. Returns how many blocks that saved."""
        inode, size = self.inode(path), self.block_size
        length = self.get(inode + 4)
        first = 12 if cluster_blocks > 4 and size < 4096 else 4
        edges = [0, *range(first, -(-length // size) + cluster_blocks, cluster_blocks)]
        saved = 0
        for (start, end), name in zip(itertools.pairwise(edges), itertools.cycle(encodings)):
            slots = [self.slot(inode, block) for block in range(start, end)]
            used = [index for index, slot in enumerate(slots) if slot and self.get(slot)]
            offsets = {self.block(inode, start + index): (start + index) * size for index in used}
            plain = b"".join(
                self.data[at : at + min(size, length - n)] for at, n in offsets.items()
            )
            holes = sum(1 << index for index in range(max(used, default=0)) if index not in used)
            method, algorithm, encode = ENCODINGS[name]
            stored = cluster(method, holes, len(plain), encode(plain))
            if (fewer := len(used) - -(-len(stored) // size)) > 0:
                self.store(slots, stored)
                self.set_bits(1024 + 96, 0x1)
                self.set_bits(1024 + 200, 1 << algorithm)
                saved += fewer
        shift = cluster_blocks.bit_length() - 1
        self.set_bits(inode + 32, COMPR | COMPRBLK | shift << 23 | 21 << 26)
        self.put(inode + 28, self.get(inode + 28) - saved * size // 512)
        return saved
