# SPDX-License-Identifier: GPL-2.0
"""Writes saved results into the manual, as tables and a chart."""

import math
import statistics
from collections.abc import Iterator

from . import images, loads, targets
from .results import HEADINGS, Result
from .rows import Kind
from .workspace import TOP

PAGE = TOP / "Documentation/performance.md"
CHART = PAGE.with_suffix(".svg")
MARK = "<!-- qemu/bench/run --report writes everything below this line. -->\n"

SECTIONS = {
    Kind.SPEED: "Against the C drivers",
    Kind.PEER: "e2compr and lofi, against zrofs on gzip SquashFS",
    Kind.INFLATE: "Our inflate, against the kernel's",
    Kind.FETCH: "Bytes fetched by a linear read",
    Kind.IDLE: "Memory pinned by an idle mount",
    Kind.SCALING: "Cost per operation on a tenfold image",
}


def table(headings: list[str], lines: list[list[str]]) -> str:
    return "\n".join(
        f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *lines]
    )


def shade(speedup: float) -> str:
    """Blue for a win and orange for a loss, deepest at a factor of 8."""
    depth = min(abs(math.log2(speedup)) / 3, 1)
    deepest = (66, 146, 224) if speedup >= 1 else (240, 120, 20)
    return "#" + "".join(f"{round(245 + (part - 245) * depth):02x}" for part in deepest)


def chart(results: dict[str, Result]) -> Iterator[str]:
    """A heat map of the speed-ups: images down, loads across, and a cell for each CPU count."""
    left, top, cell, line, gap = 120, 62, 44, 24, 8
    column = 2 * cell + gap
    width = left + column * len(loads.STANDARD)
    height = top + line * len(images.WITH_C_DRIVER) + gap

    def text(x: int, y: int, words: str, anchor: str = "middle") -> str:
        return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>'

    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        ' font-family="sans-serif" font-size="12">'
    )
    yield '<rect width="100%" height="100%" fill="white"/>'
    yield text(width // 2, 16, "The C driver's time divided by zrofs's: above 1, zrofs is faster")
    for down, image in enumerate(images.WITH_C_DRIVER):
        yield text(left - gap, top + down * line + 16, image.name, "end")
    for across, load in enumerate(loads.STANDARD):
        yield text(left + across * column + cell, top - 24, load)
        for cpus, label in (1, "1 CPU"), (2, "2 CPUs"):
            x = left + across * column + (cpus - 1) * cell
            yield text(x + cell // 2, top - 6, label)
            for down, image in enumerate(images.WITH_C_DRIVER):
                if result := results.get(f"{image.name}/{load}/{cpus}cpu"):
                    y = top + down * line
                    box = f'x="{x}" y="{y}" width="{cell - 1}" height="{line - 1}"'
                    yield f'<rect {box} fill="{shade(result.speedup)}"/>'
                    yield text(x + cell // 2, y + 16, f"{result.speedup:.2f}")
    yield "</svg>\n"


def paragraphs(results: dict[str, Result]) -> Iterator[str]:
    yield "## Results"
    for conditions in sorted({result.conditions for result in results.values()}):
        runs = [
            len(result.ours)
            for result in results.values()
            if result.conditions == conditions and result.kind is not Kind.FETCH
        ]
        yield f"{conditions}; at least {min(runs, default=1)} runs a side."
    if latencies := [each.added_latency for each in results.values() if each.added_latency]:
        yield f"The slow disk added {statistics.median(latencies) * 1e3:.1f} ms to a read."
    yield f"![Speed-up over the C drivers, by image and load]({CHART.name})"
    yield "### Targets"
    yield table(targets.HEADINGS, targets.verdicts(results))
    for kind, title in SECTIONS.items():
        if lines := [[each.name, *each.cells()] for each in results.values() if each.kind is kind]:
            yield f"### {title}"
            yield table(["Row", *HEADINGS[kind]], lines)


def write(results: dict[str, Result]) -> None:
    method = PAGE.read_text().partition(MARK)[0]
    PAGE.write_text(method + MARK + "\n" + "\n\n".join(paragraphs(results)) + "\n")
    CHART.write_text("\n".join(chart(results)))
