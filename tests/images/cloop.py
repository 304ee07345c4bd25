# SPDX-License-Identifier: GPL-2.0
"""cloop files: from create_compressed_fs, which Debian 13 lacks, from our writer, and damaged."""

import itertools
import struct
import zlib
from pathlib import Path

from . import e2compr
from .case import Bad, Case, payload_path
from .lofi import IN_EXT2, RAW
from .trees import KIB, TINY, text

FIXTURES = Path(__file__).parents[1] / "fixtures/cloop"
LINUX = b"#!/bin/sh\n#V2.0 Format\nmodprobe cloop file=$0\n"
FREEBSD = b"#!/bin/sh\n#V2.0 Format\nm=geom_uzip\n"


def padded(payload, size):
    return payload + bytes(-len(payload) % size)


def container(payload, size=4096, script=LINUX, change=lambda blocks: None):
    pieces = [payload[start : start + size] for start in range(0, len(payload), size)]
    blocks = [zlib.compress(it) if any(it) or script != FREEBSD else b"" for it in pieces]
    change(blocks)
    index = list(itertools.accumulate(map(len, blocks), initial=144 + 8 * len(blocks)))
    header = struct.pack(f">128s2I{len(index)}Q", script, size, len(blocks), *index)
    return bytearray(header + b"".join(blocks))


def fixture(name, size):
    def build(_tree, image):
        image.write_bytes((FIXTURES / f"{name}.cloop").read_bytes())
        payload_path(image).write_bytes(padded(RAW, size))

    return Case(name, build, tree=TINY, payload="raw")


def compressed(make_payload, size, script=LINUX):
    def build(tree, image):
        make_payload(tree, payload_path(image))
        payload = payload_path(image).read_bytes()
        image.write_bytes(container(payload, size, script))
        payload_path(image).write_bytes(padded(payload, size))

    return build


def with_zeros(_tree, path):
    path.write_bytes(RAW[: 8 * KIB] + bytes(40 * KIB) + RAW)


CASES = [
    fixture("zlib-1536", 1536),
    fixture("7zip-16k", 16 * KIB),
    Case("64k-ext2", compressed(e2compr.mke2fs(), 64 * KIB), **IN_EXT2),
    Case("uzip", compressed(with_zeros, 8 * KIB, FREEBSD), tree=TINY, payload="raw"),
]


def bad(name, data, cause):
    return Bad(name, lambda _, image: image.write_bytes(data), cause=cause)


def patched(name, offset, form, value, cause):
    data = container(RAW)
    struct.pack_into(form, data, offset, value)
    return bad(name, data, cause)


def with_block(name, make, cause):
    def change(blocks):
        blocks[3] = make(blocks[3])

    return bad(name, container(RAW, change=change), cause)


BAD = [
    patched("version-1", 12, "c", b"1", "unsupported feature: version 1"),
    patched("version-4", 12, "c", b"4", "unsupported feature: version 4"),
    patched("block-size", 128, ">I", 1000, "invalid block size"),
    patched("block-size-limit", 128, ">I", 1 << 31, "block size above 16 MiB"),
    patched("huge-index", 132, ">I", 0xFFFF_FFFF, "truncated"),
    patched("backward-offset", 136 + 8 * 4, ">Q", 1, "out of order"),
    with_block("empty-block", lambda _: b"", "empty compressed block"),
    with_block("long-block", lambda _: bytes(8193), "block is too long"),
    with_block("decodes-short", lambda _: zlib.compress(text(4095)), "wrong length"),
    with_block("checksum", lambda old: old[:-4] + bytes(4), "corrupt image"),
    bad("cut-in-block", container(RAW)[:2048], "truncated"),
]
