# SPDX-License-Identifier: GPL-2.0
"""The seeds of the targets that each have one kind of wrapper, around the smallest filesystems."""

import struct
from pathlib import Path

from images import downloads, flash, wrapping
from images.case import run
from images.downloads import piped, tarred, zipped
from images.trees import noise
from images.wrapping import made
from wrapped_seeds import TREE, Recipes, cramfs, erofs, squashfs, ubi


def with_holes(data: bytes, _image: Path) -> bytes:
    return data.ljust(8192, b"\0") + b"end"


def after_noise(data: bytes, _image: Path) -> bytes:
    return noise(33) + data


def paged(data: bytes, _image: Path) -> bytes:
    """Enough pages to tell a dump by."""
    return (data + noise(8192))[:8192]


def in_pieces(data: bytes, image: Path) -> bytes:
    def piece(*chunks: bytes) -> bytes:
        return struct.pack("<I4H4I", 0xED26FF3A, 1, 0, 28, 12, 512, 2 * half, 2, 0) + b"".join(
            chunks
        )

    half = len(data) // 1024 + 1
    data = data.ljust(half * 1024, b"\0")
    raw, skip = (
        struct.pack("<2H2I", 0xCAC1, 0, half, 12 + half * 512),
        struct.pack("<2H2I", 0xCAC3, 0, half, 12),
    )
    pieces = [piece(raw, data[: half * 512], skip), piece(skip, raw, data[half * 512 :])]
    return downloads.archived(
        "zip -0", "a.zip", {f"{image.name}_sparsechunk.{n}": it for n, it in enumerate(pieces)}
    )


def ext4(image: Path) -> bytes:
    return made(image, "mke2fs", "-qtext4", "-b1024", "-O^has_journal", None, 256)[:2048]


def ubifs(image: Path) -> bytes:
    return made(image, "mkfs.ubifs", "-m512", "-e15360", "-c99", "-r", TREE.path, None)[:600]


def jffs2(image: Path) -> bytes:
    return made(image, "mkfs.jffs2", "-r", TREE.path, "-o", None)


def fat(data: bytes, image: Path) -> bytes:
    made(image, "mkfs.fat", "-f1", "-r16", "-s1", "-C", None, 64)
    run("mcopy", "-i", image.with_name("made"), wrapping.saved(image, "root", data), "::root")
    return image.with_name("made").read_bytes()[: 2048 + len(data)]


STREAMS = ("gzip", "xz -0", "zstd", "bzip2 -1", "lz4 -B4", "lzma -0")
ZIPS = (
    "zip",
    "zip -0",
    "zip -fz",
    "zip -Zbzip2",
    "7z a -tzip -mm=Deflate64",
    "7z a -tzip -mm=LZMA",
)
TARS = ("-Hustar", "-Hpax", "-SHgnu", "-SHpax --sparse-version=0.1", "-SHpax --sparse-version=1.0")

TARGETS: dict[str, Recipes] = {
    "stream": {
        **{it.split()[0]: (cramfs, [piped(it)]) for it in STREAMS},
        "stray": (cramfs, [piped("gzip"), after_noise]),
        "uimage": (cramfs, [downloads.ramdisk("gzip")]),
    },
    "zip": {
        **{str(n): (cramfs, [zipped(it)]) for n, it in enumerate(ZIPS)},
        "pieces": (erofs, [in_pieces]),
    },
    "tar": {
        str(n): (cramfs, [with_holes, tarred(f"-b1 {it}", "long/" * 25 + "name")])
        for n, it in enumerate(TARS)
    },
    "fit": {
        "within": (cramfs, [downloads.fit("gzip")]),
        "after": (cramfs, [downloads.fit("cat", "crc32", "-E")]),
    },
    "android": {"extents": (erofs, [flash.in_super])},
    "nand": {
        "small": (cramfs, [paged, flash.spared(512, 16)]),
        "huawei": (erofs, [paged, flash.spared(*flash.HUAWEI)]),
        "ubi": (cramfs, [ubi(2048, 512), flash.spared(512, 16)]),
        "swapped": (cramfs, [paged, flash.swapped(2)]),
    },
    "avm": {"gap": (squashfs, [flash.nmi_gap])},
    "unread": {
        "ext4": (ext4, []),
        "ubifs": (ubifs, []),
        "jffs2": (jffs2, []),
        "dwarfs": (lambda _: b"DWARFS\2\5" + bytes(48) + struct.pack("<Q", 9) + noise(99), []),
        "payload": (lambda _: b"CrAU" + struct.pack(">QQ", 2, 9), []),
        "fat": (erofs, [fat]),
    },
}
