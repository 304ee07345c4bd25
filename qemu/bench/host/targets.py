# SPDX-License-Identifier: GPL-2.0
"""Each target, as met or missed."""

import itertools
import operator
import re
import statistics
from collections.abc import Callable
from dataclasses import dataclass

from . import starts
from .results import Result, held, median, memory_each, seconds_each
from .rows import ROWS, Kind
from .stages import FLEET, TCG, UML, Stage
from .starts import Start, Way
from .workspace import KIB

ABOUT_FLAT = 1.5


def speedup(result: Result) -> float:
    return result.speedup


def share_of_limit(result: Result) -> float:
    return result.share_of_limit


@dataclass(frozen=True)
class Target:
    title: str
    pattern: str
    bound: float
    kind: Kind | tuple[Kind, ...] = Kind.SPEED
    figure: Callable[[Result], float] = speedup
    averaged: bool = False

    @property
    def is_floor(self) -> bool:
        return self.figure in (speedup, share_of_limit)

    def names(self, stage: Stage) -> list[str]:
        kinds = self.kind if isinstance(self.kind, tuple) else (self.kind,)
        rows = (row for row in ROWS if row.kind in kinds and stage.has(row))
        return [row.name for row in rows if re.search(self.pattern, row.name)]

    def cells(self, stage: Stage, results: dict[str, Result]) -> list[str] | None:
        names = self.names(stage)
        values = {name: self.figure(results[name]) for name in names if name in results}
        return judge(self.title, self.bound, self.is_floor, values, len(names), self.averaged)


def judge(
    title: str, bound: float, is_floor: bool, values: dict[str, float], rows: int, averaged: bool
) -> list[str] | None:
    """The verdict under HEADINGS on the `values` of some of a target's `rows`."""
    if not values:
        return None
    worst, sign = (min, "≥") if is_floor else (max, "≤")
    holds = operator.ge if is_floor else operator.le
    if averaged:
        value = statistics.geometric_mean(values.values())
        where, verdict = "", "met" if holds(value, bound) else "missed"
    else:
        name = worst(values, key=values.__getitem__)
        value, where = values[name], f" ({name})"
        misses = sum(not holds(each, bound) for each in values.values())
        verdict = f"missed in {misses} of {len(values)}" if misses else "met"
    if len(values) < rows:
        verdict += f", on only {len(values)} of its {rows} rows"
    return [title, f"{sign} {bound:g}", f"{value:.2f}{where}", verdict]


HEADINGS = ["Case", "Target", "Measured (worst row)", "Verdict"]
ROOT_READS = "^%s[^/]*/(?!boot)"
AGAINST_C = Kind.SPEED, Kind.ROOT
COMPRESSED = "^(?!erofs-plain)"
NEAR_THE_LIMIT = Target(
    "Sequential, 2 CPUs: share of the limit",
    f"{COMPRESSED}.*/sequential/2cpu$",
    0.85,
    figure=share_of_limit,
)
NO_LOSS = Target("Every case against a C driver", "", 0.95, AGAINST_C)

EMULATED = [
    Target("Mean, 2 CPUs", "^(?!erofs-packed).*/2cpu$", 2.6, averaged=True),
    Target("Mean, 1 CPU", "/1cpu$", 2.1, averaged=True),
    Target("Mean of EROFS, 2 CPUs", "^erofs.*/2cpu$", 2, averaged=True),
    Target("Mean of compressed random reads", f"{COMPRESSED}.*/random/2cpu$", 1.6, averaged=True),
    Target(
        "Mean of the Debian root: SquashFS", ROOT_READS % "squashfs", 4, Kind.ROOT, averaged=True
    ),
    Target("Mean of the Debian root: EROFS", ROOT_READS % "erofs", 2.2, Kind.ROOT, averaged=True),
    NEAR_THE_LIMIT,
    NO_LOSS,
    Target("Sequential, 2 CPUs: zstd, xz, LZMA", "(zstd|xz|xz-1m|lzma)/sequential/2cpu$", 1.7),
    Target("Sequential, 2 CPUs: gzip SquashFS, cramfs", "(gzip|cramfs)/sequential/2cpu$", 3),
    Target("SquashFS small files, shuffled", "squashfs.*/small-shuffled/", 4),
    Target("SquashFS sequential, 2 ms of latency", "squashfs.*/sequential/.*/latency", 3),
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
NATIVE = [
    Target("Mean, 2 CPUs", "", 1.8, averaged=True),
    Target("Mean of EROFS, 2 CPUs", "^erofs", 1.4, averaged=True),
    Target("Mean of compressed random reads", f"{COMPRESSED}.*/random/", 1.3, averaged=True),
    NEAR_THE_LIMIT,
    NO_LOSS,
]
SHARING = [
    Target("Starting containers", "", 1, Kind.FLEET),
    Target("Their memory, over the C driver's", "", 1, Kind.FLEET, lambda it: it.ratio(held)),
    Target("Reading through DAX", "", 1, Kind.DAX),
]
TARGETS = {TCG.name: [*EMULATED, *SHARING], UML.name: NATIVE, FLEET.name: SHARING}


def verdicts(stage: Stage, results: dict[str, Result]) -> list[list[str]]:
    return [cells for target in TARGETS[stage.name] if (cells := target.cells(stage, results))]


def waits(way: Way) -> Callable[[starts.Result], float]:
    return lambda result: result.median(way).waits


def ratio(figure: str, way: Way, other: Way) -> Callable[[starts.Result], float]:
    of: Callable[[Start], float] = operator.attrgetter(figure)
    return lambda result: of(result.median(way)) / of(result.median(other))


# A title, the rows, the figure, its bound, and whether that is a floor.
STARTING = [
    ("10 ms: waits", "/10ms", waits(Way.ZROFS), 60, False),
    ("10 ms: speed-up", "/10ms", ratio("seconds", Way.C, Way.ZROFS), 2, True),
    ("10 ms: bytes, over narrow", "/10ms", ratio("device_bytes", Way.ZROFS, Way.NARROW), 4, False),
    ("1 ms: speed-up over narrow", "/1ms", ratio("seconds", Way.NARROW, Way.ZROFS), 1.2, True),
    ("0 ms: bytes, over narrow", "/0ms", ratio("device_bytes", Way.ZROFS, Way.NARROW), 1, False),
    ("Profile, 10 ms: waits", "/10ms", waits(Way.PROFILE), 10, False),
    (
        "Profile, 10 ms: time, over warm",
        "/10ms",
        ratio("seconds", Way.PROFILE, Way.WARM),
        1.4,
        False,
    ),
    (
        "Profile, 10 ms: bytes, over narrow",
        "/10ms",
        ratio("device_bytes", Way.PROFILE, Way.NARROW),
        1.15,
        False,
    ),
    (
        "Profile, 0 ms, xz: time, over warm",
        "xz.*/0ms",
        ratio("seconds", Way.PROFILE, Way.WARM),
        1.2,
        False,
    ),
]


def of_starts(results: dict[str, starts.Result]) -> list[list[str]]:
    """Each target, for each program."""
    found = []
    for program, (title, pattern, figure, bound, is_floor) in itertools.product(
        starts.PROGRAMS, STARTING
    ):
        names = [
            it.name for it in starts.ROWS if it.program == program and re.search(pattern, it.name)
        ]
        values = {name: figure(results[name]) for name in names if name in results}
        found.append(judge(f"{title} ({program})", bound, is_floor, values, len(names), False))
    return [cells for cells in found if cells]
