# SPDX-License-Identifier: GPL-2.0
"""The name that blkid gives SquashFS before 4.0, and that no C driver has."""

from . import linux
from .marks import DEBIAN, EROFS, STABLE, on
from .support import Image, mount_line, outcome, read, sh, unload, write

OLD = ["squashfs/v2.1-little", "squashfs/v3.1-big"]


@on(DEBIAN, STABLE, image=OLD, needs=[EROFS])
def test_squashfs3(image):
    # `mount` makes a loop device, which would drop a last partial sector.
    path = write("image", read(Image(image).path) + bytes(511))
    assert outcome(linux.mount, path, "/mnt", "squashfs3") == "ENODEV"
    try:
        unload()
        sh("insmod /zrofs.ko aliases=1")
        sh(f"mount {path} /mnt")
        assert mount_line("/mnt")[1] == "squashfs3"
        Image(image).verify("/mnt")
        sh("umount /mnt")
        assert outcome(linux.mount, Image(EROFS).path, "/mnt", "squashfs3") == "EINVAL"
    finally:
        unload()
        sh("insmod /zrofs.ko")
