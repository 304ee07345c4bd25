# SPDX-License-Identifier: GPL-2.0
"""Small files that would take a search long, if it had no limits.

`python3 -m images.costly NAME FILE` writes one.
"""

import bz2
import gzip
import io
import random
import struct
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

from . import cloop
from .trees import KIB, MIB
from .wrapping import ubi_checksum

LARGEST_BLOCK = 16 * MIB


def bad_checksum() -> bytes:
    data = cloop.container(b"\1" * LARGEST_BLOCK, LARGEST_BLOCK)
    data[-1] ^= 1
    return bytes(data)


def long_fill() -> bytes:
    blocks = 2**32 - 1
    header = struct.pack("<I4H4I", 0xED26FF3A, 1, 0, 28, 12, 1 << 20, blocks, 1, 0)
    return header + struct.pack("<2H2I", 0xCAC2, 0, blocks, 16) + b"fill"


def shuffled_ubi() -> bytes:
    """Each erase block of the volume lies in another compressed block than the one before."""

    def sealed(header: bytes) -> bytes:
        return header.ljust(60, b"\0") + ubi_checksum(header.ljust(60, b"\0"))

    erased = sealed(struct.pack(">4sB11x2I", b"UBI#", 1, 64, 128))
    numbers = list(range(8192))
    random.Random(1).shuffle(numbers)
    blocks = (erased + sealed(struct.pack(">4s2B2x2I", b"UBI!", 1, 1, 0, it)) for it in numbers)
    return bytes(
        cloop.container(b"".join(it.ljust(16 * KIB, b"\1") for it in blocks), LARGEST_BLOCK)
    )


def superblocks() -> bytes:
    """Each says that its tables are a little further on, and none has any."""
    fields = struct.pack("<4s4I6H", b"hsqs", 9, 0, 1 << 17, 1, 4, 17, 0, 1, 4, 0)
    places = struct.pack("<8Q", 0, 9000, 8992, 2**64 - 1, 96, 4000, 8000, 2**64 - 1)
    return (fields + places) * 240_000


def streamed_starts() -> bytes:
    """Each has the end of the file searched for its superblock."""
    return b"HSQS".ljust(96, b"\0") * 240_000


def nested_streams() -> bytes:
    return bz2.compress(gzip.compress(b"\1" * 16 * MIB) * 999)


def overlapping_members() -> bytes:
    """Every entry of the directory leads to the same member."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a", b"\1" * 16 * MIB)
        archive.filelist *= 999
    return file.getvalue()


FILES: dict[str, Callable[[], bytes]] = {
    it.__name__.replace("_", "-"): it
    for it in (
        bad_checksum,
        long_fill,
        shuffled_ubi,
        superblocks,
        streamed_starts,
        nested_streams,
        overlapping_members,
    )
}

if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(FILES[sys.argv[1]]())
