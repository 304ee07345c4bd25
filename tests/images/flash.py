# SPDX-License-Identifier: GPL-2.0
"""What Debian has no tool for: Android's super, dumps of flash, and AVM's gap."""

import hashlib
import struct

from .trees import KIB, noise

HUAWEI = (1040, 14, 994, 2, 14, 48)
SLOT = 4096
SLOTS_AT = 3 * 4096
SLOTS = 2
DATA_AT = SLOTS_AT + 2 * SLOTS * SLOT


def sealed(data, at):
    return data[:at] + hashlib.sha256(data).digest() + data[at + 32 :]


def super_table(partitions, size):
    """`partitions` has the extents of each name: a length, and an offset or None for zeros."""
    entries, extents = b"", []
    for name, own in partitions.items():
        entries += struct.pack("<36s4I", name.encode(), 1, len(extents), len(own), 0)
        extents += [
            struct.pack("<QIQI", n // 512, at is None, (at or 0) // 512, 0) for n, at in own
        ]
    group = struct.pack("<36sIQ", b"default", 0, 0)
    device = struct.pack("<QIIQ36sI", DATA_AT // 512, 512, 0, size, b"super", 0)
    tables, descriptors = b"", b""
    for table, length in (entries, 52), (b"".join(extents), 24), (group, 48), (device, 64):
        descriptors += struct.pack("<3I", len(tables), len(table) // length, length)
        tables += table
    digest = hashlib.sha256(tables).digest()
    header = struct.pack("<4sHHI32xI32s", b"0PLA", 10, 0, 128, len(tables), digest) + descriptors
    return (sealed(header, 12) + tables).ljust(SLOT, b"\0")


def super_image(data, *slots):
    """`data` lies at DATA_AT. With one table of partitions, both slots have it."""
    geometry = sealed(struct.pack("<4sI32x3I", b"gDla", 52, SLOT, SLOTS, 512), 8).ljust(4096, b"\0")
    tables = [super_table(it, DATA_AT + len(data)) for it in (slots * SLOTS)[:SLOTS]]
    return bytes(4096) + 2 * geometry + 2 * b"".join(tables) + data


def in_super(data, _image):
    """In three extents, out of order and with another partition between them."""
    data += bytes(-len(data) % 1536)
    third = len(data) // 3
    first, second, last = (data[at : at + third] for at in range(0, len(data), third))
    places = [DATA_AT, DATA_AT + 2 * third + 512, DATA_AT + third + 512]
    partitions = {
        "system_a": [(third, at) for at in places],
        "system_b": [],
        "misc": [(512, DATA_AT + third)],
    }
    return super_image(first + noise(512) + last + second, partitions)


def behind_loader(data, _image):
    """Flash with a boot loader, the filesystem, and erased blocks."""
    flash = noise(5000).ljust(16 * KIB, b"\xff") + data
    return flash + b"\xff" * (-len(flash) % (32 * KIB))


def spared(*runs):
    """Pages of data and spare in turn. A spare is 0xff and then noise, or all noise if it is short,
    as an ECC is; an erased page stays so."""

    def wrap(data, _image):
        page, raw = sum(runs[::2]), []
        for at in range(0, len(data), page):
            rest = data[at : at + page]
            is_erased = not rest.strip(b"\xff")
            for length, spare in zip(runs[::2], runs[1::2], strict=True):
                free = spare if is_erased or spare == 2 else spare // 2 * (spare != 14)
                raw += [rest[:length], b"\xff" * free, noise(spare - free, at)]
                rest = rest[length:]
        return b"".join(raw)

    return wrap


def swapped(width):
    return lambda data, _image: b"".join(
        data[at : at + width][::-1] for at in range(0, len(data), width)
    )


def nmi_gap(data, _image, size=256):
    firmware = noise(768) + data
    at = 768 + len(data) // 512 * 256
    gap = (bytes(64) + struct.pack(">2I", len(firmware), size) + b"NMI Boot Vector").ljust(
        size, b"\0"
    )
    return firmware[:at] + gap + firmware[at:]
