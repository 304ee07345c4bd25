# SPDX-License-Identifier: GPL-2.0
"""Filesystems, and the headers, tables and volumes around them, by the real tools where Debian has
those. Each wrapper takes the bytes, and a path beside which it may write."""

import random
import struct
import subprocess
import zlib
from pathlib import Path

from . import cloop, lofi
from .case import run
from .trees import KIB, MIB, noise


def made(image, *command):
    """What a tool writes where `command` has None."""
    path = image.with_name("made")
    path.unlink(missing_ok=True)
    run(*(path if word is None else word for word in command))
    return path.read_bytes()


def saved(image, name, data):
    image.with_name(name).write_bytes(data)
    return image.with_name(name)


def squashfs(tree, image):
    return made(image, "mksquashfs", tree.path, None, "-quiet")


def erofs(tree, image):
    return made(image, "mkfs.erofs", "-zlz4", None, tree.path)


def plain_erofs(tree, image):
    """Nothing in it would notice wrong bytes in a file."""
    return made(image, "mkfs.erofs", None, tree.path)


def cramfs(tree, image):
    return made(image, "mkfs.cramfs", "-p", "-N", "big", tree.path, None)


def ext2(tree, image):
    """It has several groups, so backups of the superblock too."""
    options = ["-qt", "ext2", "-b", 1024, "-g", 256, "-N", 32, "-O", "^resize_inode"]
    return made(image, "mke2fs", *options, "-d", tree.path, None, 600)


def appimage(data, _image):
    program = bytearray(Path("/usr/bin/true").read_bytes())
    program[8:11] = b"AI\2"
    return program + data


def sif(data, _image):
    def descriptor(kind, number, offset, size, extra=b""):
        return struct.pack(
            "<I?3I7q128s384s", kind, True, number, 0, 0, offset, size, *[0] * 5, b"", extra
        )

    start = 4096 + 3 * 585
    script = b"#!/usr/bin/env run-singularity\n"
    header = struct.pack(
        "<32s10s3s3s16s8q",
        script,
        b"SIF_MAGIC",
        b"01",
        b"02",
        b"",
        0,
        0,
        1,
        3,
        4096,
        3 * 585,
        start,
        0,
    )
    table = descriptor(0x4001, 1, start, 9)
    table += descriptor(0x4004, 2, start + 9, len(data), struct.pack("<2I", 1, 2))
    return header.ljust(4096, b"\0") + table + bytes(585) + b"Bootstrap" + data


def avm(data, _image):
    return b"sqsh" + bytes(252) + data


def uimage(data, image):
    parts = f"{saved(image, 'kernel', noise(1001))}:{saved(image, 'root', data)}"
    options = ["-A", "mips", "-T", "multi", "-C", "none", "-n", "router 1.0"]
    return made(image, "mkimage", *options, "-d", parts, None)


def firmware(data, image):
    """A vendor's header, a kernel in a uImage, the filesystem, and erased flash."""
    kernel = made(image, "mkimage", "-T", "kernel", "-d", saved(image, "kernel", noise(5000)), None)
    return b"HDR0" + noise(29) + kernel + data + b"\xff" * 3000


def partitioned(script, sector_size, start):
    """`script` is sfdisk's. The filesystem goes to sector `start`."""

    def wrap(data, image):
        disk = saved(image, "disk", bytes(start * sector_size + len(data) + 64 * KIB))
        command = ["sfdisk", "--quiet", f"--sector-size={sector_size}", disk]
        subprocess.run(command, input=script.encode(), check=True, capture_output=True)
        with disk.open("r+b") as out:
            out.seek(start * sector_size)
            out.write(data)
        return disk.read_bytes()

    return wrap


LOGICAL = "label: dos\n8,8\n16,,E\n24,8\n40,8\n56\n"
GPT = "label: gpt\nfirst-lba: 34\nstart=40, size=8\nstart=48, name=système\n"


def ubinize(image, volumes, block=16 * KIB, page=512, kind="dynamic"):
    sections = [
        f"[{name}]\nmode=ubi\nimage={saved(image, name, data)}\n"
        f"vol_id={number}\nvol_type={kind}\nvol_name={name}\n"
        for number, (name, data) in enumerate(volumes.items())
    ]
    config = saved(image, "ubi.ini", "".join(sections).encode())
    return made(image, "ubinize", "-Q", 7, "-p", block, "-m", page, "-o", None, config)


def ubi(**options):
    return lambda data, image: ubinize(image, {"kernel": noise(900), "root": data}, **options)


def ubi_checksum(data):
    return struct.pack(">I", zlib.crc32(data) ^ 0xFFFF_FFFF)


def rewritten(block, sequence, data=None, copy_of=None):
    """An erase block of 16 KiB as UBI would write it again. `copy_of` is what it should hold."""
    header, data = bytearray(block[512:572]), data or block[1024:]
    struct.pack_into(">Q", header, 40, sequence)
    if copy_of:
        header[6] = 1
        struct.pack_into(">I", header, 20, len(copy_of))
        header[32:36] = ubi_checksum(copy_of)
    return block[:512] + header + ubi_checksum(header) + block[576:1024] + data


def used_ubi(data, image):
    """Flash that has been in use: in no order, with stale, torn, free and bad erase blocks."""
    fresh = ubi()(data, image)
    blocks = [fresh[at : at + 16 * KIB] for at in range(0, len(fresh), 16 * KIB)]
    first, last, junk = blocks[3], blocks[-1], noise(15 * KIB)
    blocks = [rewritten(block, 10 + number) for number, block in enumerate(blocks)]
    blocks += [rewritten(first, 5, junk), rewritten(last, 999, junk, copy_of=last[1024:])]
    blocks += [first[:512].ljust(16 * KIB, b"\xff"), bytes(16 * KIB)]
    random.Random(1).shuffle(blocks)
    return noise(777) + b"".join(blocks)


def nand_dump(data, image):
    pages = ubi(block=128 * KIB, page=2048)(data, image)
    return b"".join(pages[at : at + 2048] + noise(64, at) for at in range(0, len(pages), 2048))


def simg(data, image):
    return made(image, "img2simg", saved(image, "raw", data + bytes(-len(data) % 4096)), None)


def super_partition(data, _image):
    """Android's dynamic partitions have a table of their own, which is not needed to find them."""
    return bytes(4096) + b"gDla" + bytes(MIB // 16 - 4100) + data


def in_cloop(data, _image):
    return cloop.container(data, 16 * KIB)


def in_lofi(data, _image):
    return lofi.container(data + bytes(-len(data) % 512), size=16 * KIB)
