# SPDX-License-Identifier: GPL-2.0
"""Mounts every test image. Each test gives a command for zrofs-guest."""

import os
import subprocess
from dataclasses import replace

from images import catalog, expected
from images.case import Keeps
from inside.marks import (
    ARM64,
    ARMHF,
    CRAMFS,
    DEBIAN,
    DEBIAN_LATEST,
    DEBUG_BULK,
    DEBUG_STANDIN,
    LATEST,
    OLDEST,
    RISCV64,
    SMALL,
    STABLE,
    on,
)

CASES, BAD = catalog.cases(), catalog.bad_images()
SOURCES = ["disk", "disk-4k", "file"]
LIGHT = [name for name, case in CASES.items() if len(case.tree.entries) < 1000]
EVERYTHING = os.environ.get("ZROFS_EVERYTHING")
ON_DEBUG = list(CASES) if EVERYTHING else LIGHT[::8]
DEFLATED = [name for name in LIGHT if any(w in name for w in ("gzip", "zlib", "deflate", "cramfs"))]


def check(stage, image, source):
    case = catalog.recipe(image)
    command = ["image", stage.mount(image, source), stage.case_listing(image)]
    if case.payload not in (None, "raw") and stage.machine != SMALL:
        inner = expected.of_tree(case.expect or case.tree, case.keeps)
        # Which xattrs an inner filesystem supports is its own affair.
        command += [case.payload, stage.listing(row._replace(xattrs=None) for row in inner)]
    return command


def source_in_turn(image, turn):
    return SOURCES[(list(CASES).index(image) + turn) % len(SOURCES)]


# These three give each image each kind of source.
@on(DEBIAN, STABLE, image=CASES)
def test_image(stage, image):
    return check(stage, image, source_in_turn(image, 1))


@on(DEBIAN, STABLE, image=CASES if EVERYTHING else LIGHT)
def test_image_from_another_source(stage, image):
    return check(stage, image, source_in_turn(image, 2))


@on(LATEST, image=CASES)
def test_image_on_newest_kernel(stage, image):
    return check(stage, image, source_in_turn(image, 0))


@on(DEBIAN_LATEST, image=CASES if EVERYTHING else LIGHT[1::4])
def test_image_on_the_real_crate(stage, image):
    return check(stage, image, source_in_turn(image, 0))


# Its pages are 16 KiB, and a page that is written must be flushed before it is executed.
@on(ARM64, image=CASES)
def test_image_on_arm64(stage, image):
    return check(stage, image, source_in_turn(image, 0))


@on(OLDEST, ARMHF, RISCV64, image=CASES)
def test_image_on_another_kernel(stage, image):
    return check(stage, image, source_in_turn(image, 0))


@on(DEBUG_STANDIN, image=CASES if EVERYTHING else LIGHT[4::16])
def test_image_with_the_standin_under_sanitizers(stage, image):
    return check(stage, image, source_in_turn(image, 1))


@on(DEBUG_BULK, image=ON_DEBUG)
def test_image_under_sanitizers(stage, image):
    return check(stage, image, source_in_turn(image, 1))


@on(*(m._replace(params=("inflate=kernel",)) for m in (DEBIAN, STABLE)), image=DEFLATED[::2])
def test_image_with_kernel_inflate(stage, image):
    return check(stage, image, source_in_turn(image, 2))


@on(SMALL, image=["sample/squashfs", "sample/erofs-deflate", CRAMFS], source=["disk", "file"])
def test_image_on_small_kernel(stage, image, source):
    case = catalog.recipe(image)
    rows = expected.of_tree(case.expect or case.tree, replace(case.keeps, acls=False))
    return ["image", stage.mount(image, source), stage.listing(rows)]


LACKING = [
    "squashfs-xz",
    "squashfs-lzo",
    "squashfs-lz4",
    "squashfs-zstd",
    "erofs-lz4",
    "erofs-zstd",
]


@on(SMALL, image=[f"sample/{name}" for name in LACKING])
def test_missing_codec_is_named(stage, image):
    cause = f"unsupported feature: {image.rpartition('-')[2]}"
    return ["refuse", stage.mount(image, "disk"), cause, stage.listing([])]


# Debian's kernel takes 64 MiB more for itself.
@on(DEBIAN._replace(mem=192), STABLE._replace(mem=128), DEBUG_BULK, image=BAD)
def test_bad_image_is_named(stage, image):
    bad = BAD[image]
    intact = [expected.row(bad.tree[path], Keeps(), 1) for path in bad.intact]
    cause = bad.cause if bad.module_names_it else ""
    return ["refuse", stage.mount(image, "file"), cause, stage.listing(intact)]


@on(DEBIAN, LATEST, image=BAD)
def test_bad_disk_does_no_harm(stage, image):
    # A disk ends on a sector, so a truncated image has another fault there.
    return ["refuse", stage.mount(image, "disk"), "", stage.listing([])]


@on(
    DEBIAN,
    STABLE,
    LATEST,
    once_on=[DEBIAN_LATEST, ARM64, OLDEST, ARMHF, RISCV64],
    source=["disk", "file"],
)
def test_public_image(stage, public_image, source):
    mount = f"zrofs,source={stage.source(public_image, source)}"
    rows = expected.of_manifest(public_image.with_suffix(".manifest").read_bytes())
    if public_image.suffix != ".lofi":
        return ["image", mount, stage.listing(rows)]
    sha256 = public_image.with_suffix(".raw.sha256").read_text().split()[0]
    # The size needs no oracle of its own: a wrong one cannot give the right hash.
    disk = subprocess.check_output([catalog.ZROFS, "cat", public_image, "disk.img"])
    kind = "iso9660" if disk[0x8001:0x8006] == b"CD001" else "ext2"
    outer = expected.of_container(len(disk), sha256)
    return ["image", mount, stage.listing(outer), kind, stage.listing(rows)]
