# SPDX-License-Identifier: GPL-2.0
"""Mounts the volumes that hold the codecs which no test builder writes."""

import lzma
from pathlib import Path

from images import expected
from inside.marks import ARM64, DEBIAN, DEBUG_BULK, LATEST, STABLE, on

FIXTURES = Path(__file__).parents[2] / "tests/fixtures/e2compr"


@on(DEBIAN, ARM64, STABLE, LATEST, DEBUG_BULK, name=["assumed-mixed-b1k-c8", "lzv1-b1k-c4-rev0"])
def test_fixture(stage, name):
    source = stage.write(lzma.decompress((FIXTURES / f"{name}.img.xz").read_bytes()))
    rows = expected.of_manifest((FIXTURES / f"{name}.manifest").read_bytes())
    return ["image", f"zrofs,source={source}", stage.listing(rows)]
