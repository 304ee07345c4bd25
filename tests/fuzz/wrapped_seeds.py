# SPDX-License-Identifier: GPL-2.0
"""Each wrapper at its smallest, as seeds for `scan`.

A search reads every byte, and only the headers are worth changing. So these run many times as fast
as the files of tests/images/wrapped.py, and far more of their mutants differ where it matters.
"""

import struct
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from images import cloop, lofi, wrapping
from images.tree import Entry, Tree, directory, file
from images.trees import noise
from images.wrapping import made, saved

Wrap = Callable[[bytes, Path], bytes | bytearray]


def one_file() -> Iterator[Entry]:
    yield directory(".")
    yield file("file", b"text")


TREE = Tree(one_file)


def squashfs(image: Path) -> bytes:
    return made(image, "mksquashfs", TREE.path, None, "-quiet", "-nopad", "-no-compression")


def erofs(image: Path) -> bytes:
    return made(image, "mkfs.erofs", "-b512", None, TREE.path)


def cramfs(image: Path) -> bytes:
    return made(image, "mkfs.cramfs", "-b", 512, TREE.path, None)


def ext2(image: Path) -> bytes:
    """Cut off after the root directory, which is all that a search reads."""
    options = ["-qt", "ext2", "-b", 1024, "-I", 128, "-N", 16, "-O", "^resize_inode"]
    return made(image, "mke2fs", *options, None, 64)[: 8 << 10]


def as_elf(mark: bytes) -> Wrap:
    return lambda data, _image: b"\x7fELF\2\1\1\0" + mark + data


def sif(data: bytes, image: Path) -> bytes:
    """With no gap before its table."""
    whole, gap = bytearray(wrapping.sif(data, image)), 4096 - 128
    for at in (96, 4096 + 17, 4096 + 585 + 17):
        struct.pack_into("<q", whole, at, struct.unpack_from("<q", whole, at)[0] - gap)
    return bytes(whole[:128] + whole[4096:])


def uimage(data: bytes, image: Path) -> bytes:
    options = ["-T", "filesystem", "-C", "none", "-n", "root"]
    return made(image, "mkimage", *options, "-d", saved(image, "root", data), None)


def firmware(data: bytes, image: Path) -> bytes:
    return b"HDR0" + uimage(noise(33), image) + data + b"\xff" * 20


def partitioned(script: str, sector_size: int, start: int) -> Wrap:
    """As `wrapping.partitioned`, but the disk ends with the filesystem."""

    def wrap(data: bytes, image: Path) -> bytes:
        disk = saved(image, "disk", bytes(128 * sector_size))
        command = ["sfdisk", "--quiet", f"--sector-size={sector_size}", disk]
        subprocess.run(command, input=script.encode(), check=True, capture_output=True)
        return disk.read_bytes()[: start * sector_size] + data

    return wrap


def ubi(block: int = 512, page: int = 1, kind: str = "dynamic") -> Wrap:
    def wrap(data: bytes, image: Path) -> bytes:
        return wrapping.ubinize(image, {"kernel": noise(9), "root": data}, block, page, kind)

    return wrap


def used_ubi(data: bytes, image: Path) -> bytes:
    """In no order, with a stale, a copied, a free and a bad erase block."""
    fresh = ubi()(data, image)
    *blocks, last = (bytes(fresh[at : at + 512]) for at in range(0, len(fresh), 512))
    header = bytearray(last[64:124])
    header[6], header[32:36] = 1, wrapping.ubi_checksum(last[128:])
    struct.pack_into(">I", header, 20, 512 - 128)
    struct.pack_into(">Q", header, 40, 9)
    copy = last[:64] + header + wrapping.ubi_checksum(header) + last[128:]
    return b"".join([copy, *reversed(blocks), bytes(512), last, last[:64].ljust(512, b"\xff")])


def nand_dump(data: bytes, image: Path) -> bytes:
    pages = ubi(block=2048, page=512)(data, image)
    return b"".join(pages[at : at + 512] + noise(16, at) for at in range(0, len(pages), 512))


def simg(data: bytes, image: Path) -> bytes:
    """Chunks of zeros and of another pattern come before the data."""
    disk = bytes(1024) + b"fill" * 256 + data + bytes(-len(data) % 1024)
    return made(image, "img2simg", saved(image, "raw", disk), None, 1024)


def in_cloop(data: bytes, _image: Path) -> bytearray:
    return cloop.container(data, 2048)


def in_lofi(data: bytes, _image: Path) -> bytearray:
    return lofi.container(data + bytes(-len(data) % 512), size=512)


LOGICAL = "label: dos\n1,1\n2,,E\n3,1\n5\n"
GPT = "label: gpt\ntable-length: 4\nfirst-lba: 3\nstart=3, size=8, name=système\n"

Recipes = dict[str, tuple[Callable[[Path], bytes], list[Wrap]]]

RECIPES: Recipes = {
    "appimage": (cramfs, [as_elf(b"AI\2")]),
    "elf": (erofs, [as_elf(b"")]),
    "sif": (cramfs, [sif]),
    "avm": (ext2, [wrapping.avm]),
    "uimage": (cramfs, [uimage]),
    "firmware": (squashfs, [firmware]),
    "mbr": (cramfs, [partitioned("label: dos\n1\n", 512, 1)]),
    "mbr-logical": (cramfs, [partitioned(LOGICAL, 512, 5)]),
    "mbr-4k": (erofs, [partitioned("label: dos\n1\n", 4096, 1)]),
    "gpt": (cramfs, [partitioned(GPT, 512, 3)]),
    "gpt-4k": (cramfs, [partitioned(GPT, 4096, 3)]),
    "gpt-in-firmware": (cramfs, [partitioned(GPT, 512, 3), firmware]),
    "ubi": (erofs, [ubi()]),
    "ubi-static": (cramfs, [ubi(kind="static"), firmware]),
    "ubi-used": (cramfs, [used_ubi]),
    "ubi-nand-dump": (cramfs, [nand_dump]),
    "simg": (cramfs, [simg]),
    "simg-gpt": (cramfs, [partitioned(GPT, 512, 3), simg]),
    "cloop": (cramfs, [in_cloop]),
    "cloop-ext2": (ext2, [in_cloop]),
    "lofi": (cramfs, [in_lofi]),
    "deep": (cramfs, [simg, ubi(), in_cloop, firmware]),
}


def smallest_files(recipes: Recipes = RECIPES) -> Iterator[tuple[str, bytes]]:
    for name, (filesystem, steps) in recipes.items():
        with tempfile.TemporaryDirectory() as work:
            image = Path(work, "image")
            data = filesystem(image)
            for wrap in steps:
                data = bytes(wrap(data, image))
        yield name, data
