# SPDX-License-Identifier: GPL-2.0
"""Writes saved results into the manual, as tables and a chart, and every row into a file."""

import math
import re
import statistics
from collections.abc import Iterator
from pathlib import Path

from . import images, loads, starts, targets
from .results import HEADINGS, Result, held
from .rows import Kind
from .stages import FLEET, STAGES, TCG, Stage
from .workspace import MIB, TOP

PAGE = TOP / "Documentation/performance.md"
CHART = PAGE.with_suffix(".svg")
DATA = PAGE.with_suffix(".tsv")
VERDICTS = TOP / "qemu/bench/README.md"
STARTS = "Starts"
ORDER = [STARTS, *(stage.name for stage in STAGES)]

STARTS_LEGEND = """\
Each cell has the milliseconds from before the mount to the program's exit. In brackets follow the
waits for the disk, and the MiB read from it. [Starts](#starts-of-programs) explains the columns."""
SPEED_LEGEND = "Each cell is a speed-up on 2 CPUs: above 1, zrofs is faster than the C driver."
ROOT_LEGEND = (
    "The same on a Debian root. A second figure is for a disk that is limited as in `iops`."
)
SHARING_LEGEND = """\
A speed-up above 1 means that zrofs is faster. What a driver holds is the memory that is no longer
free afterwards, or in the `dax` rows the growth of the page cache."""
VERDICTS_LEGEND = """\
A mean is judged as one figure. Any other target is judged row by row, and shows the worst."""
MARK = "<!-- qemu/bench/run --report writes everything below this line. -->\n"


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


def grid(results: dict[str, Result], kind: Kind, names: list[str]) -> str:
    """The speed-ups on 2 CPUs: images down and loads across. A second one is on the slow disk."""

    def cell(image: str, load: str) -> str:
        found = (results.get(f"{image}/{load}/2cpu{setting}") for setting in ("", "/iops"))
        return "; ".join(f"{each.speedup:.2f}" for each in found if each)

    rows = dict.fromkeys(name.split("/")[0] for name, each in results.items() if each.kind is kind)
    names = [load for load in names if any(cell(image, load) for image in rows)]
    lines = [[image, *(cell(image, load) for load in names)] for image in rows]
    return table(["Image", *names], lines)


def sharing(results: dict[str, Result]) -> str:
    lines = [
        [name, f"{each.speedup:.2f}", *(f"{size / MIB:.1f}" for size in each.both(held))]
        for name, each in results.items()
    ]
    return table(["Row", "Speed-up", "zrofs holds, MiB", "C holds, MiB"], lines)


def paragraphs(stage: Stage, results: dict[str, Result]) -> Iterator[str]:
    for conditions in sorted({result.conditions for result in results.values()}):
        runs = [
            len(result.ours)
            for result in results.values()
            if result.conditions == conditions and result.kind is not Kind.FETCH
        ]
        yield f"{conditions}; at least {min(runs, default=1)} runs a side."
    if latencies := [each.added_latency for each in results.values() if each.added_latency]:
        yield f"The `latency` disk added {statistics.median(latencies) * 1e3:.1f} ms to a read."
    if stage is FLEET:
        yield from (SHARING_LEGEND, sharing(results))
    elif stage.name == TCG.name:
        yield f"![Speed-up over the C drivers, by image and load]({CHART.name})"
    else:
        yield from (SPEED_LEGEND, grid(results, Kind.SPEED, list(loads.STANDARD)))
    if any(each.kind is Kind.ROOT for each in results.values()):
        yield from (ROOT_LEGEND, grid(results, Kind.ROOT, [*loads.ROOT, *loads.PROGRAMS]))


def paragraphs_on_starts(results: dict[str, starts.Result]) -> Iterator[str]:
    runs = min(len(each.starts[starts.Way.ZROFS]) for each in results.values())
    for conditions in sorted({each.conditions for each in results.values()}):
        yield f"{conditions}; at least {runs} runs of each way."
    yield STARTS_LEGEND
    lines = [
        [name.removeprefix("start/"), *map(it.cell, starts.Way)] for name, it in results.items()
    ]
    yield table(["Row", *starts.Way], lines)


def write_data(stages: dict[Stage, dict[str, Result]]) -> None:
    """Rows with the same columns follow a line that names those. Other stages' rows stay."""
    blocks: dict[tuple[str, ...], list[list[str]]] = {tuple(it): [] for it in HEADINGS.values()}
    for cells in (line.split("\t") for line in DATA.read_text().splitlines()):
        if cells[0] == "Stage":
            block = blocks.get(tuple(cells[2:]), [])
        elif all(stage.name != cells[0] for stage in stages):
            block.append(cells)
    for stage, results in stages.items():
        for each in results.values():
            blocks[tuple(HEADINGS[each.kind])].append([stage.name, each.name, *each.cells()])
    lines = (
        "\t".join(cells).rstrip() + "\n"
        for headings, rows in blocks.items()
        for cells in [["Stage", "Row", *headings], *sorted(rows, key=lambda it: ORDER.index(it[0]))]
    )
    DATA.write_text("".join(lines))


def write_sections(page: Path, sections: dict[str, list[str]]) -> None:
    """Replaces those of the page's generated sections. The others stay."""
    written, _, generated = page.read_text().partition(MARK)
    texts = dict(re.findall(r"(?ms)^### ([^\n]*)\n\n(.*?)\n+(?=^### |\Z)", generated))
    texts |= {name: "\n\n".join(parts) for name, parts in sections.items()}
    parts = (f"\n### {name}\n\n{texts[name]}\n" for name in ORDER if name in texts)
    page.write_text(written + MARK + "".join(parts))


def write(stages: dict[Stage, dict[str, Result]], started: dict[str, starts.Result]) -> None:
    figures = {stage.name: list(paragraphs(stage, results)) for stage, results in stages.items()}
    verdicts = {stage.name: targets.verdicts(stage, results) for stage, results in stages.items()}
    if started:
        figures[STARTS] = list(paragraphs_on_starts(started))
        verdicts[STARTS] = targets.of_starts(started)
    write_sections(PAGE, figures)
    write_sections(
        VERDICTS,
        {name: [VERDICTS_LEGEND, table(targets.HEADINGS, it)] for name, it in verdicts.items()},
    )
    write_data(stages)
    for stage, results in stages.items():
        if stage.name == TCG.name:
            CHART.write_text("\n".join(chart(results)))
