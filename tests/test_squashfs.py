# SPDX-License-Identifier: GPL-2.0
"""`zrofs info` names the variant that the test writer was asked for."""

import os
from pathlib import Path

import pytest
from images import catalog
from images.case import run

ZROFS = Path(os.environ["CARGO_TARGET_DIR"], "debug/zrofs")
NAMED = {
    "lzma": ["4.0", "little-endian", "lzma with the standard 13-byte header"],
    "v1-big": ["1.0", "big-endian", "2008-01-10 21:20:00 UTC"],
    "streamed": ["4.0", "streamed"],
    "v2.0-big": ["2.0", "big-endian", "zlib"],
    "v4-avm": ["4.0", "big-endian", "xz", "AVM"],
    "magic-zlqs-big": ["3.1", "vendor magic sqlz"],
    "lzma-5-bytes": ["5-byte vendor header, properties at byte 0"],
    "lzma-after-4-bytes": ["9-byte vendor header, properties at byte 4"],
    "lzma-headerless": ["3.76", "no header, lc=3 lp=0 pb=2"],
    "lzma-headerless-lp2-pb0": ["no header, lc=1 lp=2 pb=0"],
    "lzma-7zip-prefix": ["4-byte vendor prefix"],
    "lzma-ddwrt": ["vendor magic hsqt", "DD-WRT"],
    "sqlzma": ["vendor magic shsq", "sqlzma"],
}


@pytest.mark.parametrize("image", [f"squashfs/{name}" for name in NAMED])
def test_info_names_the_variant(image):
    info = run(ZROFS, "info", catalog.image(image))
    assert [words for words in NAMED[image.partition("/")[2]] if words not in info] == []
