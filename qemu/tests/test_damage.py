# SPDX-License-Identifier: GPL-2.0
"""Damaged images and races. Each test gives a command for zrofs-guest."""

import os

from images import catalog
from inside.marks import DEBIAN, DEBUG_BULK, FORMATS, LATEST, Machine, on

DAMAGED = int(os.environ.get("ZROFS_DAMAGED", "300"))
FIRST_SEED = int(os.environ.get("ZROFS_SEED", "0"))
RACE_SECONDS = int(os.environ.get("ZROFS_RACE_SECONDS", "6"))
# A debug guest with 4 CPUs takes minutes to boot, which only a long race repays.
RACE_KERNELS = ["debian", "latest", *["debug"] * (RACE_SECONDS >= 60)]

ORIGINALS = [name for name in catalog.recipes("sample") if name.startswith("sample/tiny-")]
OLD_LAYOUTS = ["v2-big-index", "v2-check-bytes", "v3-little-index", "v3-big-index"]
VENDORS = ["v4-avm", "sqlzma", "lzma-ddwrt", "lzma-headerless"]
ORIGINALS += [f"squashfs/{name}" for name in OLD_LAYOUTS + VENDORS]
PER_TEST = 60
SEEDS = range(FIRST_SEED, FIRST_SEED + DAMAGED, PER_TEST)
RACERS = [*FORMATS, "sample/squashfs-xz", "sample/erofs-zstd"]


def damage(stage, first):
    images = [stage.source(catalog.image(name), "file") for name in ORIGINALS]
    return ["damage", first, min(PER_TEST, SEEDS.stop - first), *images]


@on(DEBUG_BULK, needs=ORIGINALS, first=SEEDS)
def test_damaged_images(stage, first):
    return damage(stage, first)


@on(DEBIAN, LATEST, needs=ORIGINALS, first=SEEDS)
def test_other_damaged_images(stage, first):
    return ["damage", first + (1 << 32), *damage(stage, first)[2:]]


@on(*(Machine(kernel, cpus=4) for kernel in RACE_KERNELS), needs=RACERS)
def test_races(stage):
    command = ["race", RACE_SECONDS]
    for name in RACERS:
        for source in ("disk", "file"):
            command += [stage.mount(name, source), stage.case_listing(name)]
    return command
