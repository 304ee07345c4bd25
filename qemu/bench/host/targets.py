# SPDX-License-Identifier: GPL-2.0
"""Each target, as met or missed."""

import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass

from .results import Result, median, memory_each, seconds_each
from .rows import ROWS, Kind
from .workspace import KIB

ABOUT_FLAT = 1.5


def speedup(result: Result) -> float:
    return result.speedup


@dataclass(frozen=True)
class Target:
    title: str
    pattern: str
    bound: float
    kind: Kind = Kind.SPEED
    figure: Callable[[Result], float] = speedup
    """Must reach the bound if it is the speed-up, and must stay within it otherwise."""
    averaged: bool = False

    def names(self) -> list[str]:
        return [r.name for r in ROWS if r.kind is self.kind and re.search(self.pattern, r.name)]

    def holds(self, value: float) -> bool:
        return value >= self.bound if self.figure is speedup else value <= self.bound

    def cells(self, results: dict[str, Result]) -> list[str] | None:
        """The verdict under HEADINGS, if any of the target's rows has been measured."""
        names = self.names()
        values = {name: self.figure(results[name]) for name in names if name in results}
        if not values:
            return None
        worst, sign = (min, "≥") if self.figure is speedup else (max, "≤")
        if self.averaged:
            value = statistics.geometric_mean(values.values())
            where, verdict = "", "met" if self.holds(value) else "missed"
        else:
            name = worst(values, key=values.__getitem__)
            value, where = values[name], f" ({name})"
            misses = sum(not self.holds(each) for each in values.values())
            verdict = f"missed in {misses} of {len(values)}" if misses else "met"
        if len(values) < len(names):
            verdict += f", on only {len(values)} of its {len(names)} rows"
        return [self.title, f"{sign} {self.bound:g}", f"{value:.2f}{where}", verdict]


HEADINGS = ["Case", "Target", "Measured (worst row)", "Verdict"]
TARGETS = [
    Target("Geometric mean, 2 CPUs", "/2cpu$", 2, averaged=True),
    Target("Geometric mean, 1 CPU", "/1cpu$", 1.5, averaged=True),
    Target("Sequential, 2 CPUs: zstd, xz, LZMA", "(zstd|xz|xz-1m|lzma)/sequential/2cpu$", 1.7),
    Target("Sequential, 2 CPUs: gzip SquashFS, cramfs", "(gzip|cramfs)/sequential/2cpu$", 3),
    Target("SquashFS small files, shuffled", "squashfs.*/small-shuffled/", 4),
    Target("SquashFS sequential, 2 ms of latency", "squashfs.*/sequential/.*/latency", 3),
    Target("Every case against a C driver", "", 1),
    Target("Our inflate against the kernel's, 128 KiB units", "squashfs", 1.8, Kind.INFLATE),
    Target(
        "KiB pinned by an idle mount",
        "",
        128,
        Kind.IDLE,
        lambda result: memory_each(median(result.ours)) / KIB,
    ),
    Target(
        "Bytes of a linear read, over the image's",
        "",
        1.05,
        Kind.FETCH,
        lambda result: median(result.ours).device_bytes / result.image_bytes,
    ),
    Target(
        "Bytes of random reads, over the C driver's",
        "/random/.cpu$",
        1,
        Kind.SPEED,
        lambda result: result.ratio(lambda sample: sample.device_bytes),
    ),
    Target(
        "Growth of time per operation, tenfold image",
        "",
        ABOUT_FLAT,
        Kind.SCALING,
        lambda result: result.ratio(seconds_each),
    ),
    Target(
        "Growth of memory per operation, tenfold image",
        "/(files|file-size|directory)/",
        ABOUT_FLAT,
        Kind.SCALING,
        lambda result: result.ratio(memory_each),
    ),
]


def verdicts(results: dict[str, Result]) -> list[list[str]]:
    return [cells for target in TARGETS if (cells := target.cells(results))]
