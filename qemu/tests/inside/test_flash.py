# SPDX-License-Identifier: GPL-2.0
"""Raw flash as a source."""

import fcntl
import os
import struct
from contextlib import contextmanager

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, EROFS, FORMATS, OLDEST, SQUASHFS, on
from .support import Image, folder, mount, mount_line, outcome, read, sh, wait_until, write

MEMGETBADBLOCK = 0x4008_4D0B
# 16 MiB, in blocks of 16 KiB and pages of 512 bytes.
NAND, NAND_BLOCK, NAND_PAGE = "nandsim id_bytes=0x20,0x33", 16 << 10, 512
NAND_LABEL = "NAND simulator partition 0"


@contextmanager
def flash(module):
    """Adds /dev/mtd0. The block must leave nothing mounted, and so the driver must unload."""
    sh(f"modprobe {module}")
    try:
        yield
    finally:
        wait_until(lambda: outcome(linux.syscall, 176, module.split()[0], 0) == 0)


def burn(data):
    """Writes as nandwrite does. Gives the number of bad blocks that it passed over."""
    device, position, passed = os.open("/dev/mtd0", os.O_RDWR), 0, 0
    for start in range(0, len(data), NAND_BLOCK):
        while fcntl.ioctl(device, MEMGETBADBLOCK, bytearray(struct.pack("q", position))):
            position, passed = position + NAND_BLOCK, passed + 1
        block = data[start : start + NAND_BLOCK]
        os.pwrite(device, block + b"\xff" * (-len(block) % NAND_PAGE), position)
        position += NAND_BLOCK
    os.close(device)
    return passed


@on(DEBIAN, once_on=[DEBIAN_LATEST, OLDEST], image=FORMATS)
def test_nand_with_bad_blocks_and_flipped_bits(image):
    image = Image(image)
    with flash(f"{NAND} badblocks=0,2,3,9 bitflips=1"):
        assert burn(read(image.path)) == 4
        root = mount("/dev/mtd0")
        image.verify(root)
        assert outcome(linux.syscall, 176, "nandsim", os.O_NONBLOCK) == "EAGAIN"
        linux.umount(root)


@on(DEBIAN, image=[SQUASHFS])
def test_each_name_of_a_flash(image):
    image = Image(image)
    with flash(NAND):
        burn(bytes(NAND_BLOCK) + read(image.path))
        for name in ["/dev/mtd0", "/dev/mtd0ro", "mtd0", f"mtd:{NAND_LABEL}"]:
            root = folder()
            sh(f"mount -t zrofs -o fsoffset={NAND_BLOCK} '{name}' {root}")
            assert mount_line(root)[0] == name.replace(" ", "\\040")
            image.check_bulk(root)
            linux.umount(root)
        for name in ["mtd1", "mtd:other", "mtd:"]:
            assert outcome(mount, name) == "ENODEV"
        assert outcome(mount, "mtd0x") == "ENOENT"

        context, descriptor = linux.fsopen("zrofs"), os.open("/dev/mtd0", os.O_RDONLY)
        linux.fsconfig_descriptor(context, "source", descriptor)
        linux.fsconfig(context, "fsoffset", str(NAND_BLOCK))
        linux.fsconfig(context)
        tree = linux.fsmount(context)
        image.check_bulk(f"/proc/self/fd/{tree}")
        for number in (tree, context, descriptor):
            os.close(number)

        barred = mount("tmpfs", kind="tmpfs", flags=4)
        os.mknod(f"{barred}/node", 0o20600, os.makedev(90, 0))
        assert outcome(mount, f"{barred}/node", f"fsoffset={NAND_BLOCK}") == "EACCES"


@on(DEBIAN, image=[EROFS])
def test_a_file_with_the_name_of_a_flash_comes_first(image):
    image = Image(image)
    with flash(NAND):
        write("mtd0", read(image.path))
        image.check_bulk(mount("mtd0"))


@on(DEBIAN)
def test_the_module_needs_no_mtd_core():
    assert "mtd" not in sh("modinfo -F depends /zrofs.ko")
    sh("! grep -q '^mtd ' /proc/modules || rmmod nand nandcore mtd")
    assert outcome(mount, "mtd0") == "ENODEV"
