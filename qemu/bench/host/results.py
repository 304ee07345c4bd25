# SPDX-License-Identifier: GPL-2.0
"""The saved figures, and how they are shown."""

import json
import statistics
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass
from pathlib import Path

from .rows import ROWS, Kind
from .workspace import KIB, MIB


@dataclass(frozen=True)
class Sample:
    """The cost of one pass of a load."""

    seconds: float = 0
    cpu_seconds: float = 0
    device_bytes: float = 0
    memory_bytes: float = 0
    operations: float = 1
    requests: float = 0
    cache_bytes: float = 0


def combine(samples: list[Sample], how: Callable[[tuple[float, ...]], float]) -> Sample:
    return Sample(*map(how, zip(*map(astuple, samples), strict=True)))


def mean(samples: list[Sample]) -> Sample:
    return combine(samples, statistics.fmean)


def median(samples: list[Sample]) -> Sample:
    return combine(samples, statistics.median)


@dataclass(frozen=True)
class Result:
    name: str
    kind: Kind
    ours: list[Sample]
    rival: list[Sample]
    rival_settings: str
    image_bytes: int
    conditions: str
    """The kernel, the emulator, the host and the commit."""
    added_latency: float | None
    limit_seconds: float = 0
    """For a sequential row, the decoder's own time over the CPUs."""

    def both(self, figure: Callable[[Sample], float]) -> tuple[float, float]:
        return figure(median(self.ours)), figure(median(self.rival))

    def ratio(self, figure: Callable[[Sample], float]) -> float:
        """Our median over the rival's."""
        ours, rival = self.both(figure)
        return ours / rival if rival else float("inf")

    @property
    def speedup(self) -> float:
        return 1 / self.ratio(lambda sample: sample.seconds)

    @property
    def share_of_limit(self) -> float:
        return self.limit_seconds / median(self.ours).seconds

    def cells(self) -> list[str]:
        """The row's figures, under HEADINGS[self.kind]."""

        def pair(form: str, figure: Callable[[Sample], float]) -> list[str]:
            return [format(value, form) for value in self.both(figure)]

        if self.kind is Kind.FETCH:
            return pair(".3f", lambda sample: sample.device_bytes / self.image_bytes)
        if self.kind is Kind.IDLE:
            return pair(".0f", lambda sample: memory_each(sample) / KIB)
        if self.kind is Kind.SCALING:
            return [
                f"{self.ratio(seconds_each):.2f}",
                *(timing(side, lambda sample: seconds_each(sample) * 1e6) for side in self.sides),
                " / ".join(pair(".0f", memory_each)) if self.ours[0].memory_bytes else "",
            ]
        return [
            f"{self.speedup:.2f}",
            *(timing(side, lambda sample: sample.seconds * 1e3) for side in self.sides),
            " / ".join(pair(".0f", lambda sample: sample.cpu_seconds * 1e3)),
            " / ".join(pair(".2f", lambda sample: sample.device_bytes / MIB)),
            " / ".join(pair(".0f", lambda sample: sample.requests)),
            " / ".join(pair(".1f", lambda sample: held(sample) / MIB)),
            f"{self.share_of_limit:.0%}" if self.limit_seconds else "",
            self.rival_settings,
        ]

    @property
    def sides(self) -> tuple[list[Sample], list[Sample]]:
        return self.ours, self.rival


TIMED = [
    *("Speed-up", "zrofs, ms", "Rival, ms", "CPU, ms", "Read, MiB", "Requests", "Held, MiB"),
    *("Of limit", "Rival"),
]
HEADINGS = {
    **dict.fromkeys((Kind.SPEED, Kind.PEER, Kind.INFLATE, Kind.ROOT, Kind.DAX, Kind.FLEET), TIMED),
    Kind.FETCH: ["zrofs, images", "C, images"],
    Kind.IDLE: ["zrofs, KiB", "C, KiB"],
    Kind.SCALING: ["Growth", "Tenfold, µs", "Plain, µs", "Memory, bytes"],
}


def held(sample: Sample) -> float:
    """All memory where that was weighed, and else the page cache."""
    return sample.memory_bytes or sample.cache_bytes


def seconds_each(sample: Sample) -> float:
    return sample.seconds / sample.operations


def memory_each(sample: Sample) -> float:
    return sample.memory_bytes / sample.operations


def timing(samples: list[Sample], figure: Callable[[Sample], float]) -> str:
    """The median, and half of the range as a share of it."""
    values = [figure(sample) for sample in samples]
    middle = statistics.median(values)
    return f"{middle:.1f} ±{(max(values) - min(values)) / 2 / middle:.0%}"


def read(path: Path) -> dict[str, Result]:
    """The saved results of the rows that still exist, in the rows' order."""
    saved = {}
    for fields in json.loads(path.read_text()) if path.exists() else []:
        sides = {side: [Sample(**each) for each in fields[side]] for side in ("ours", "rival")}
        saved[fields["name"]] = Result(**{**fields, **sides, "kind": Kind(fields["kind"])})
    return {row.name: saved[row.name] for row in ROWS if row.name in saved}


def store(path: Path, name: str, result: Result | None) -> None:
    """Replaces a row's saved result. A row that failed has none."""
    results = read(path) | {name: result}
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_suffix(".new")
    scratch.write_text(json.dumps([asdict(each) for each in results.values() if each]))
    scratch.replace(path)
