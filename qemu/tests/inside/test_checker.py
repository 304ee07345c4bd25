# SPDX-License-Identifier: GPL-2.0
"""zrofs-guest itself must be able to fail."""

from .marks import DEBIAN, STABLE, on
from .support import STAGE, Image, mount, read, sh, write


@on(DEBIAN, STABLE, image=["sample/erofs-chunks"])
def test_checker_notices_one_wrong_byte(image):
    image = Image(image)
    stored = read(image.path)
    for right, complaint in (
        (image.content("bulk")[5000:5016], "wrong hash"),
        (b"object_r:bin_t", "the xattrs"),
        (b"../data/size-511", "the target"),
    ):
        changed = bytearray(stored.replace(right, b"?" + right[1:]))
        # The superblock's checksum is optional.
        changed[1032] &= ~1
        root = mount(write(complaint, bytes(changed)))
        assert complaint in sh(f"{STAGE}/zrofs-guest tree {root} {image.home}/listing", status=None)
