# SPDX-License-Identifier: GPL-2.0
"""A read that takes several bios."""

import fcntl
import mmap
import os
import random
import struct
import zlib

from . import linux
from .marks import everywhere
from .support import counter, narrow_mount, read, write

MIB = 1 << 20


def lofi_of_one_segment(noise, zeros):
    """The noise is in stored blocks, which take no time to make."""
    parts = [zlib.compressobj(level, wbits=-15) for level in (0, 1)]
    stream = parts[0].compress(noise) + parts[0].flush(zlib.Z_FULL_FLUSH)
    stream += parts[1].compress(zeros) + parts[1].flush()
    segment = b"\1\x78\x01" + stream + struct.pack(">I", zlib.adler32(noise + zeros))
    size = len(noise + zeros)
    image = struct.pack(">36s3I2Q", b"gzip", size, 2, size, 0, len(segment)) + segment
    return image + bytes(-len(image) % 512)


def scatter_free_pages(size):
    """Frees every other page of some kernel memory, so that a bio can merge none of them."""
    pipes = [os.pipe(), os.pipe()]
    for _, writer in pipes:
        fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, size)
    for _ in range(size // mmap.PAGESIZE):
        for _, writer in pipes:
            os.write(writer, bytes(mmap.PAGESIZE))
    for end in pipes[0]:
        os.close(end)


@everywhere()
def test_unit_that_needs_several_bios():
    """With 4 KiB pages, a buffer above 4 MiB is from vmalloc, and a bio takes 1 MiB of it."""
    noise, zeros = random.Random(1).randbytes(5 * MIB), bytes(3 * MIB)
    root = narrow_mount(linux.loop_device(write("image", lofi_of_one_segment(noise, zeros))))
    scatter_free_pages(8 * MIB)
    assert read(f"{root}/disk.img") == noise + zeros
    assert counter(root, "bytes_fetched") < 6 * MIB, "the first try must succeed"
