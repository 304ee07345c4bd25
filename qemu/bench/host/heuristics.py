# SPDX-License-Identifier: GPL-2.0
"""Builds of the module that each lack one heuristic, to show what it is worth."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from .workspace import CACHE, TOP, BenchError, output_of

TUNING = "src/read/plan/tuning.rs"
NEVER = "1 << 50"


@dataclass(frozen=True)
class Heuristic:
    without: dict[str, str]
    """The tuning values that take it out."""
    rows: str
    """Those that it is meant for, and those that it may harm."""


HEURISTICS = {
    "wide-windows": Heuristic(
        {"WINDOW_PER_WORKER": "64 * KIB"}, "^(squashfs-zstd|erofs-lz4)/sequential/2cpu$"
    ),
    "small-units": Heuristic({"SMALL_UNIT": "0"}, "^erofs-lz4/(sequential|mmap)/2cpu$"),
    "dense-reads": Heuristic({"DENSE_READS_SHARE": "1"}, "-root/4k-shuffled/2cpu$"),
    "merged-requests": Heuristic(
        {"MAX_REQUEST": "4 * KIB"}, "^(erofs-lz4|cramfs)/sequential/2cpu$"
    ),
    "short-requests": Heuristic({"SHORT_REQUEST": "0"}, "^(erofs-plain|cramfs)/small-.*/2cpu$"),
    "tiny-units": Heuristic({"TINY_UNIT": "0"}, "^(erofs-lz4|cramfs)/random/2cpu$"),
    "packed-requests": Heuristic({"PACKED_REQUEST": "4 * KIB"}, "^cramfs/random/2cpu$"),
    "small-files": Heuristic({"SMALL_FILE": "0"}, "^(erofs-lz4|cramfs)/small-shuffled/2cpu$"),
    "streams": Heuristic({"MAX_STREAM_AHEAD": "0"}, "^(erofs-lz4|cramfs)/small-ordered/2cpu$"),
    "read-around": Heuristic(
        {"MIN_CREDIT": "1 << 30", "MAX_CREDIT": "8"},
        "^(erofs-lz4/small-shuffled|erofs-lz4-4k-root/some-(files|stats))/2cpu$",
    ),
    "batches": Heuristic({"BATCH_COST": "1"}, "^(erofs-lz4|cramfs)/sequential/2cpu$"),
    "codec-costs": Heuristic(
        {"BYTE_CODEC_COST": "1", "ENTROPY_CODEC_COST": "1"},
        "^(squashfs-(lz4|zstd)|erofs-lz4|cramfs)/mmap/2cpu$",
    ),
    "bounce": Heuristic({"MAX_BOUNCE": "0"}, "^(squashfs-lz4/random|erofs-zstd/sequential)/2cpu$"),
    "helping-reader": Heuristic(
        {"MAX_HELPING_READ": "1"}, "^(squashfs-(lz4|zstd)|erofs-lz4)/sequential/2cpu$"
    ),
    "decode-ahead": Heuristic({"UNITS_AHEAD": "1"}, "^squashfs-(gzip|xz)/small-ordered/2cpu$"),
    "forget-stored": Heuristic({"FORGET_STORED": NEVER}, "^squashfs-zstd/small-ordered/2cpu$"),
    "profile-gaps": Heuristic({"PROFILE_GAP": "0"}, "^start/erofs-lz4/python/10ms$"),
    "spare-worker": Heuristic({"REPLAY_HAS_SPARE": "false"}, "^start/squashfs-xz/.*/0ms$"),
}


def module_without(name: str, kernel: str) -> Path:
    """Builds it in a copy of the source."""
    copy = CACHE / "heuristics"
    for part in "Cargo.toml", "Kbuild", "Makefile", "qemu/configs", "scripts", "src":
        if (TOP / part).is_dir():
            shutil.rmtree(copy / part, ignore_errors=True)
            shutil.copytree(TOP / part, copy / part)
        else:
            copy.mkdir(parents=True, exist_ok=True)
            shutil.copy2(TOP / part, copy)
    text = (TOP / TUNING).read_text()
    for constant, value in HEURISTICS[name].without.items():
        text, count = re.subn(rf"(pub const {constant}: \w+ = ).*;", rf"\g<1>{value};", text)
        if count != 1:
            raise BenchError(f"{TUNING} has no {constant}")
    (copy / TUNING).write_text(text)
    return Path(output_of(copy / "scripts/module", kernel))
