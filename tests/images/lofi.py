# SPDX-License-Identifier: GPL-2.0
"""Compressed lofi files around ISO 9660 and ext2, and damaged ones."""

import itertools
import lzma
import struct
import zlib
from dataclasses import replace

from . import e2compr
from .case import Bad, Case, Keeps, payload_path, run
from .trees import KIB, MIB, STANDARD, TINY, noise, text

# How Solaris live media are made.
ISO_OPTIONS = (
    "-N -l -R -U -allow-multidot -no-iso-translate -cache-inodes -d -D -input-charset utf-8"
)


def segment(plain, algorithm, size):
    if algorithm == "lzma":
        filters = [{"id": lzma.FILTER_LZMA1, "preset": 0, "dict_size": max(size, 4096)}]
        stream = lzma.compress(plain, lzma.FORMAT_RAW, filters=filters)
        stream = struct.pack("<BIQ", 0x5D, 8 * MIB, len(plain)) + stream
    else:
        stream = zlib.compress(plain, 9 if algorithm == "gzip-9" else 6)
    return b"\0" + plain if len(stream) > size - 2048 else b"\1" + stream


def container(payload, algorithm="gzip", size=4096, change=lambda segments: None):
    pieces = [payload[start : start + size] for start in range(0, len(payload), size)]
    segments = [segment(piece, algorithm, size) for piece in pieces]
    change(segments)
    index = [0, *itertools.accumulate(map(len, segments))]
    header = (algorithm.encode(), size, len(index), len(pieces[-1]), *index)
    data = bytearray(struct.pack(f">36s3I{len(index)}Q", *header) + b"".join(segments))
    return data + bytes(-len(data) % 512)


def iso(tree, path):
    run("timeout", 60, "genisoimage", "-quiet", *ISO_OPTIONS.split(), "-o", path, tree.path)


def raw(_tree, path):
    path.write_bytes(RAW)


def compressed(make_payload, algorithm, size):
    def build(tree, image):
        make_payload(tree, payload_path(image))
        image.write_bytes(container(payload_path(image).read_bytes(), algorithm, size))

    return build


# In segments of 4 KiB: ten compressed, two raw, and a short one that compression makes longer.
RAW = text(40 * KIB) + noise(8 * KIB + 512)


def suits_iso(entry):
    """genisoimage hangs on the extremes, and writers disagree on wide device numbers."""
    if entry.parent == "wide":
        return replace(entry, path=entry.path[:70])
    odd = max(len(entry.name), len(entry.target)) > 100 or entry.name in (b"...", b"\xff\xfe")
    return None if odd or entry.device >= (256,) else entry


ISO_TREE = STANDARD.changed(suits_iso)
IN_ISO = {"payload": "iso9660", "tree": ISO_TREE, "keeps": Keeps(hard_links=False, xattrs=False)}
IN_EXT2 = {"payload": "ext2", "expect": e2compr.as_ext2(STANDARD), "keeps": e2compr.KEEPS}

CASES = [
    Case("gzip-128k-iso", compressed(iso, "gzip", 128 * KIB), **IN_ISO),
    Case("lzma-8k-iso", compressed(iso, "lzma", 8 * KIB), **IN_ISO),
    Case("gzip6-64k-ext2", compressed(e2compr.mke2fs(), "gzip-6", 64 * KIB), **IN_EXT2),
    Case("gzip9-4k", compressed(raw, "gzip-9", 4 * KIB), tree=TINY, payload="raw"),
    Case("gzip-512", compressed(raw, "gzip", 512), tree=TINY, payload="raw"),
    Case("lzma-16m", compressed(raw, "lzma", 16 * MIB), tree=TINY, payload="raw"),
]


def patched(name, offset, form, value, cause):
    data = container(RAW)
    struct.pack_into(form, data, offset, value)
    return Bad(name, lambda _, image: image.write_bytes(data), cause=cause)


def with_segment(name, make, cause, algorithm="gzip"):
    def change(segments):
        segments[3] = make(segments[3])

    def build(_tree, image):
        image.write_bytes(container(RAW, algorithm, change=change))

    return Bad(name, build, cause=cause)


def cut(name, length):
    return Bad(name, lambda _, image: image.write_bytes(container(RAW)[:length]), cause="truncated")


def holding(size, algorithm="gzip"):
    return lambda _: segment(text(size), algorithm, 8192)


BAD = [
    patched("segment-size-zero", 36, ">I", 0, "invalid segment size"),
    patched("segment-size-odd", 36, ">I", 3 * 512, "invalid segment size"),
    patched("segment-size-limit", 36, ">I", 1 << 31, "segment size above 16 MiB"),
    patched("no-segments", 40, ">I", 1, "index has no segments"),
    patched("huge-index", 40, ">I", 0xFFFF_FFFF, "truncated"),
    patched("last-size-zero", 44, ">I", 0, "size of the last segment"),
    patched("last-size-large", 44, ">I", 8192, "size of the last segment"),
    patched("first-offset", 48, ">Q", 1, "does not start at 0"),
    patched("backward-offset", 48 + 8 * 4, ">Q", 1, "out of order"),
    patched("offset-near-2-63", 48 + 8 * 4, ">Q", (1 << 63) - 1, "out of order"),
    patched("end-near-2-64", 48 + 8 * 13, ">Q", (1 << 64) - 1, "truncated"),
    with_segment("empty-segment", lambda _: b"", "out of order"),
    with_segment("long-segment", lambda _: bytes(4098), "segment is too long"),
    with_segment("short-raw-segment", lambda _: bytes(4096), "wrong length"),
    with_segment("decodes-short", holding(4095), "wrong length"),
    with_segment("decodes-long", holding(4097), "corrupt image"),
    with_segment("checksum", lambda old: old[:-4] + bytes(4), "corrupt image"),
    with_segment("lzma-decodes-short", holding(4000, "lzma"), "wrong length", "lzma"),
    with_segment("lzma-cut-header", lambda old: old[:9], "cut short", "lzma"),
    with_segment("lzma-properties", lambda old: b"\1\xff" + old[2:], "corrupt image", "lzma"),
    cut("cut-in-header", 42),
    cut("cut-in-index", 100),
    cut("cut-in-segment", 2048),
]
