# SPDX-License-Identifier: GPL-2.0
"""Android sparse images: from img2simg, with what only other writers make, and damaged ones."""

import struct
import zlib

from . import e2compr
from .case import Bad, Case, payload_path, run
from .lofi import IN_EXT2
from .trees import KIB, TINY, noise, text

RAW, FILL, SKIP, CRC = range(0xCAC1, 0xCAC5)

# Text, a pattern for over two units of 64 KiB, zeros, noise, and another pattern.
DISK = (
    text(12 * KIB) + b"\1\2\3\4" * 35 * KIB + bytes(20 * KIB) + noise(8 * KIB) + b"\xff" * 4 * KIB
)


def container(chunks, block_size, padding=b""):
    """Each chunk is a type, a count of blocks and a body."""
    sizes = (28 + len(padding), 12 + len(padding))
    blocks = sum(count for _, count, _ in chunks)
    data = bytearray(
        struct.pack("<I4H4I", 0xED26FF3A, 1, 0, *sizes, block_size, blocks, len(chunks), 0)
    )
    data += padding
    for kind, count, body in chunks:
        data += struct.pack("<2H2I", kind, 0, count, sizes[1] + len(body)) + padding + body
    return data


def img2simg(make_payload, block_size=4096):
    def build(tree, image):
        make_payload(tree, payload_path(image))
        run("img2simg", payload_path(image), image, block_size)

    return build


def written(chunks, block_size, padding=b""):
    """simg2img says what it holds."""

    def build(_tree, image):
        image.write_bytes(container(chunks(), block_size, padding))
        run("simg2img", image, payload_path(image))

    return build


def disk(_tree, path):
    path.write_bytes(DISK)


def each_kind():
    return [
        (RAW, 2, text(2 * KIB)),
        (CRC, 0, struct.pack("<I", zlib.crc32(text(2 * KIB)))),
        (SKIP, 9, b""),
        (FILL, 3, b"fill"),
        (RAW, 1, noise(KIB)),
        (FILL, 5, bytes(4)),
        (SKIP, 4, b""),
    ]


def many():
    """More chunks than there are checkpoints."""
    kinds = (lambda n: (RAW, 1, b"%016d" % n), lambda n: (SKIP, 1 + n % 3, b""))
    return [kinds[number % 2](number) for number in range(34_000)]


BARE = {"tree": TINY, "payload": "raw"}

CASES = [
    Case("ext2", img2simg(e2compr.mke2fs(), KIB), **IN_EXT2),
    Case("patterns", img2simg(disk), **BARE),
    Case("each-kind", written(each_kind, KIB), **BARE),
    Case("samsung", written(each_kind, KIB, bytes(4)), **BARE),
    Case("many-chunks", written(many, 16), **BARE),
]

SECOND_CHUNK = 28 + 12 + 2 * KIB


def patched(name, offset, form, values, cause):
    data = container(each_kind(), KIB)
    struct.pack_into(form, data, offset, *values)
    return Bad(name, lambda _, image: image.write_bytes(data), cause=cause)


def cut(name, length):
    data = container(each_kind(), KIB)[:length]
    return Bad(name, lambda _, image: image.write_bytes(data), cause="truncated")


BAD = [
    patched("version", 4, "<H", [2], "unsupported feature: major version"),
    patched("header-size", 10, "<H", [0], "invalid header size"),
    patched("block-size", 12, "<I", [1023], "invalid block size"),
    patched("size-limit", 12, "<2I", [0xFFFF_FFFC, 0xFFFF_FFFF], "disk size near 2^63"),
    patched("too-few-blocks", 16, "<I", [13], "chunk reaches outside the disk"),
    patched("too-few-chunks", 20, "<I", [6], "extents end before the file does"),
    patched("chunk-count", 20, "<I", [0xFFFF_FFFF], "truncated"),
    patched("chunk-type", SECOND_CHUNK, "<H", [0], "invalid chunk type"),
    patched("chunk-length", SECOND_CHUNK + 8, "<I", [12], "chunk has the wrong length"),
    cut("cut-in-header", 20),
    cut("cut-in-data", SECOND_CHUNK + 500),
]
