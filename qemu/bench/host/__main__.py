# SPDX-License-Identifier: GPL-2.0
"""Benchmarks zrofs against the kernel's C drivers. See Documentation/performance.md."""

import argparse
import contextlib
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from . import (
    command,
    fleet,
    fuse,
    guest,
    heuristics,
    loads,
    report,
    results,
    stages,
    starts,
    targets,
    uml,
)
from .guest import Agent, Disk
from .machine import Machine, disk_of
from .measure import Bout
from .results import Result
from .rows import ROWS, Kind, Row, Setting
from .sampler import Sampler
from .stages import Stage
from .workspace import OUTPUT, TOP, BenchError, agent_program, keep, output_of, say

GUEST_SECONDS = 6 * 3600
PROFILE_SECONDS = 4
# Their sides differ in something else, or are not mounted pass by pass.
UNCOMPARED = Kind.FLEET, Kind.IDLE, Kind.SCALING, Kind.INFLATE
WIDTHS = [44, 8, 13, 13, 12, 14, 12, 13, 8]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="qemu/bench/run", description=__doc__)
    add = parser.add_argument
    add(
        "filter", nargs="?", default="", type=re.compile, help="a regular expression over row names"
    )
    add("--runs", type=int, default=5, metavar="N", help="timed runs of each side (default: 5)")
    add("--quick", action="store_true", help="reuse the rival's settings from the saved results")
    rival = parser.add_mutually_exclusive_group().add_argument
    rival("--noise", action="store_true", help="put the C driver on both sides")
    rival("--against", type=Path, metavar="FILE", help="put this build of zrofs in its place")
    rival(
        "--without",
        action="append",
        choices=[*heuristics.HEURISTICS, "each"],
        metavar="HEURISTIC",
        help="put zrofs without that in its place, in the rows meant for it: %(choices)s",
    )
    add("--kernel", help="run one stage only, on a kernel of qemu/run or on uml")
    add("--module", type=Path, metavar="FILE", help="measure this build of the module")
    add("--accel", default="tcg", help="as for qemu/run")
    add("--results", type=Path, metavar="FILE", help="the JSON file that results are merged into")
    instead = parser.add_mutually_exclusive_group().add_argument
    instead("--list", action="store_true", help="name the rows")
    instead("--prepare", action="store_true", help="only make the rows' images")
    instead("--profile", action="store_true", help="print a flat profile of zrofs in each row")
    instead("--summary", action="store_true", help="print the saved results and the targets")
    instead("--report", action="store_true", help="write the saved results into the manual")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    arguments.is_usual = not (arguments.noise or arguments.against or arguments.without)
    if arguments.report and not arguments.is_usual:
        parser.error("only a comparison with the C drivers has a place in the manual's results")
    if arguments.results or arguments.module or arguments.profile or arguments.against:
        arguments.kernel = arguments.kernel or stages.TCG.kernel
    if arguments.without:
        arguments.kernel = arguments.kernel or stages.UML.kernel
    return arguments


def results_path(stage: Stage, arguments: argparse.Namespace) -> Path:
    kind = "results" if arguments.is_usual else "noise" if arguments.noise else "builds"
    return Path(arguments.results or OUTPUT / f"{kind}-{stage.kernel}-{arguments.accel}.json")


def starts_path(arguments: argparse.Namespace) -> Path:
    return results_path(stages.UML, arguments).with_suffix(".starts.json")


class Printer:
    """Prints results in columns, with headings whenever they change."""

    def __init__(self) -> None:
        self.headings: list[str] = []

    def show(self, result: Result) -> None:
        lines = [[result.name, *result.cells()]]
        if self.headings != results.HEADINGS[result.kind]:
            self.headings = results.HEADINGS[result.kind]
            lines = [[], ["Row", *self.headings], *lines]
        for cells in lines:
            padded = (cell.ljust(width) for cell, width in zip(cells, [*WIDTHS, 0], strict=False))
            print(" ".join(padded).rstrip(), flush=True)


def print_targets(verdicts: list[list[str]]) -> None:
    print()
    for title, bound, value, verdict in verdicts:
        print(f"{title:48} {bound:7} {value}: {verdict}")


def disks_of(rows: list[Row]) -> list[Disk]:
    """Makes the rows' disks. A slow disk comes with a plain one to measure its latency against."""
    disks = [disk_of(side, row.setting) for row in rows for side in (row.ours, row.rivals[0])]
    return list(dict.fromkeys(disks + [Disk(disk.path) for disk in disks]))


def machines(
    stage: Stage, rows: list[Row], arguments: argparse.Namespace
) -> Iterator[tuple[Machine, list[Row]]]:
    """Boots once for each CPU count."""
    for cpus in sorted({row.cpus for row in rows}, reverse=True):
        chosen = [row for row in rows if row.cpus == cpus]
        rivals = list({row.rivals[0].module for row in chosen if row.rivals[0].module})
        if stage is stages.UML:
            booting = uml.boot(cpus, arguments.module, disks_of(chosen), rivals)
        else:
            options = [f"--cpus={cpus}", f"--kernel={stage.kernel}", f"--accel={arguments.accel}"]
            options += [f"--timeout={GUEST_SECONDS}"]
            options += [f"--module={arguments.module}"] if arguments.module else []
            booting = guest.boot(options, disks_of(chosen), rivals)
        with booting as booted:
            yield Machine(booted), chosen


def describe(machine: Machine, accelerator: str) -> str:
    kernel = machine.ask("read", "/proc/sys/kernel/osrelease").strip()
    qemu = output_of("qemu-system-x86_64", "--version").split()[3]
    place = f"in QEMU {qemu} ({accelerator.upper()})" if machine.guest.monitor else "in user mode"
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    host = f"{len(models)} CPUs of {models[0]}" if models else "an unnamed host"
    commit = ""
    if (TOP / ".git").exists():
        commit = f", zrofs {output_of('git', 'describe', '--always', '--dirty')}"
    return f"Linux {kernel} {place} on {host}{commit}"


def measure(bout: Bout, runs: int, saved: Result | None, conditions: str) -> Result:
    machine, row = bout.machine, bout.row
    known = next((side for side in row.rivals if saved and str(side) == saved.rival_settings), None)
    latency, limit = None, 0.0
    if row.setting is Setting.LATENCY:
        slow = disk_of(row.ours, row.setting)
        latency = machine.read_seconds(slow) - machine.read_seconds(Disk(slow.path))
        say(f"the slow disk adds {latency * 1e3:.2f} ms to a read")
    if row.kind is Kind.FLEET:
        rival, (ours, theirs) = row.rivals[0], fleet.compare(machine, row, runs)
    else:
        with machine.under(row.setting, row.ours):
            rival, ours, theirs = bout.compare(runs, known)
    is_plain = row.kind is Kind.SPEED and row.setting is Setting.PLAIN and row.cpus > 1
    if is_plain and row.load is loads.sequential and row.ours.driver != row.rivals[0].driver:
        limit = bout.decoding_seconds() / row.cpus
    size = row.ours.image.path().stat().st_size
    return Result(row.name, row.kind, ours, theirs, str(rival), size, conditions, latency, limit)


def benchmark(stage: Stage, rows: list[Row], arguments: argparse.Namespace, host: Agent) -> None:
    printer, measured, start = Printer(), {}, time.monotonic()
    path, failed = results_path(stage, arguments), []
    saved = results.read(path) if arguments.quick else {}
    for machine, chosen in machines(stage, rows, arguments):
        conditions = describe(machine, arguments.accel)
        print(f"\n{conditions}")
        for row in chosen:
            try:
                bout = Bout(machine, host, row)
                measured[row.name] = measure(bout, arguments.runs, saved.get(row.name), conditions)
            except BenchError as error:
                say(f"{row.name} FAILED: {error}")
                failed.append(row.name)
                results.store(path, row.name, None)
            else:
                printer.show(measured[row.name])
                results.store(path, row.name, measured[row.name])
    if arguments.is_usual:
        print_targets(targets.verdicts(stage, measured))
    say(f"{len(measured)} rows in {time.monotonic() - start:.0f} s, saved in {path}")
    if failed:
        raise BenchError(f"these rows failed: {' '.join(failed)}")


def print_starts(cells: list[str]) -> None:
    print(cells[0].ljust(WIDTHS[0] - 6), *(cell.ljust(17) for cell in cells[1:]), flush=True)


def benchmark_starts(rows: list[starts.Row], arguments: argparse.Namespace) -> None:
    measured: dict[str, starts.Result] = {}
    for starter in starts.starters(rows, arguments.module):
        conditions, name = describe(starter.machine, ""), starter.row.name
        if not measured:
            print(f"\n{conditions}\nMilliseconds (waits; MiB read)\n")
            print_starts(["Row", *starts.Way])
        measured[name] = starts.Result(conditions, starter.measure(arguments.runs))
        print_starts([name, *map(measured[name].cell, starts.Way)])
        starts.store(starts_path(arguments), name, measured[name])
    print_targets(targets.of_starts(measured))


def weigh_starts(rows: list[starts.Row], without: Path, arguments: argparse.Namespace) -> None:
    """Each build has a boot of its own, so compare each start with the warm one beside it."""
    ways = starts.Way.WARM, starts.Way.ZROFS, starts.Way.PROFILE
    for title, module in ("With", arguments.module), ("Without", without):
        print_starts([title, *ways])
        for starter in starts.starters(rows, module):
            result = starts.Result("", starter.measure(arguments.runs, ways))
            print_starts([starter.row.name, *map(result.cell, ways)])


def weigh_heuristics(stage: Stage, rows: list[Row], arguments: argparse.Namespace) -> None:
    """Builds the module without each in turn, and compares."""
    for name in heuristics.HEURISTICS if "each" in arguments.without else arguments.without:
        module, meant = (
            keep(heuristics.module_without(name, stage.kernel)),
            heuristics.HEURISTICS[name],
        )
        chosen = [row.against(module) for row in rows if re.search(meant.rows, row.name)]
        print(f"\nAgainst zrofs without {name}")
        if to_start := [row for row in starts.ROWS if re.search(meant.rows, row.name)]:
            weigh_starts(to_start, module, arguments)
            continue
        disks_of(chosen)
        with guest.on_host() as host:
            benchmark(stage, chosen, arguments, host)


def profile(stage: Stage, rows: list[Row], arguments: argparse.Namespace, host: Agent) -> None:
    for machine, chosen in machines(stage, rows, arguments):
        sampler = Sampler(machine.guest)
        with contextlib.closing(sampler.monitor):
            for row in chosen:
                bout = Bout(machine, host, row)
                with machine.under(row.setting, row.ours):
                    bout.cold_pass(row.ours, check=True)
                    end = time.monotonic() + PROFILE_SECONDS
                    while time.monotonic() < end:
                        bout.cold_pass(row.ours, around=sampler.sampling)
                print(f"\n{row.name}, {row.ours}: {sampler.take_profile()}", flush=True)


def show_saved(
    work: dict[Stage, list[Row]], to_start: list[starts.Row], arguments: argparse.Namespace
) -> None:
    found, names = {}, {row.name for row in to_start}
    started = {
        name: it for name, it in starts.read(starts_path(arguments)).items() if name in names
    }
    for stage, rows in work.items():
        saved = results.read(results_path(stage, arguments))
        if chosen := {row.name: saved[row.name] for row in rows if row.name in saved}:
            found[stage] = chosen
    if not found and not started:
        raise BenchError("there are no saved results for these rows")
    if arguments.report:
        report.write(found, started)
        say(f"wrote {report.PAGE}, the files beside it, and {report.VERDICTS}")
        return
    for stage, saved in found.items():
        printer = Printer()
        print(f"\n{stage.name}")
        for result in saved.values():
            printer.show(result)
        print_targets(targets.verdicts(stage, saved))
    if started:
        print_starts(["Row", *starts.Way])
        for name, each in started.items():
            print_starts([name, *map(each.cell, starts.Way)])
        print_targets(targets.of_starts(started))


def main() -> None:
    arguments = parse_arguments()
    rows = [row for row in ROWS if arguments.filter.search(row.name)]
    if arguments.noise:
        rows = [row for row in rows if row.rivals[0].driver != "zrofs" and not row.containers]
        rows = [row.against_itself() for row in rows]
    if arguments.against:
        rival = keep(arguments.against)
        rows = [row.against(rival) for row in rows if row.kind not in UNCOMPARED]
    wanted = [stages.on_kernel(arguments.kernel)] if arguments.kernel else stages.STAGES
    work = {stage: chosen for stage in wanted if (chosen := list(filter(stage.has, rows)))}
    on_host = [name for name in command.ROWS if arguments.filter.search(name)]
    to_serve = [name for name in fuse.ROWS if arguments.filter.search(name)]
    to_start = [row for row in starts.ROWS if arguments.filter.search(row.name)]
    if not arguments.is_usual or arguments.profile:
        on_host, to_start, to_serve = [], [], []
    if stages.UML not in wanted:
        to_start = []
    if not (work or on_host or to_start or to_serve):
        raise BenchError("the filter matches no row; --list names them")
    if arguments.list:
        names = [row.name for row in rows if any(stage.has(row) for stage in work)]
        print("\n".join([*(row.name for row in to_start), *names, *on_host, *to_serve]))
    elif arguments.summary or arguments.report:
        show_saved(work, to_start, arguments)
    elif arguments.prepare:
        disks_of([row for chosen in work.values() for row in chosen])
        for row in to_start:
            row.disk()
        fuse.prepare(to_serve)
        agent_program()
    elif arguments.without:
        for stage, chosen in work.items():
            weigh_heuristics(stage, chosen, arguments)
    else:
        command.benchmark(on_host, arguments.runs)
        fuse.benchmark(to_serve, arguments.runs)
        if to_start:
            benchmark_starts(to_start, arguments)
        for stage, chosen in work.items():
            disks_of(chosen)
            with guest.on_host() as host:
                (profile if arguments.profile else benchmark)(stage, chosen, arguments, host)


if __name__ == "__main__":
    try:
        main()
    except (BenchError, OSError, subprocess.CalledProcessError) as failure:
        say(str(failure))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
