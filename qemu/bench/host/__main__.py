# SPDX-License-Identifier: GPL-2.0
"""Benchmarks zrofs against the kernel's C drivers in QEMU. See Documentation/performance.md."""

import argparse
import contextlib
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from . import command, guest, report, results, targets
from .guest import Agent, Disk
from .machine import Machine, disk_of
from .measure import Bout
from .results import Result
from .rows import ROWS, Row, Setting
from .sampler import Sampler
from .workspace import OUTPUT, TOP, BenchError, agent_program, output_of, say

GUEST_SECONDS = 6 * 3600
PROFILE_SECONDS = 4
WIDTHS = [44, 13, 14, 14, 13, 14]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="qemu/bench/run", description=__doc__)
    add = parser.add_argument
    add(
        "filter", nargs="?", default="", type=re.compile, help="a regular expression over row names"
    )
    add("--runs", type=int, default=5, metavar="N", help="timed runs of each side (default: 5)")
    add("--quick", action="store_true", help="reuse the rival's settings from the saved results")
    add("--noise", action="store_true", help="put the C driver on both sides")
    add("--kernel", default="stable", help="as for qemu/run")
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
    if arguments.noise and arguments.report:
        parser.error("a noise check has no place in the manual's results")
    name = f"{'noise' if arguments.noise else 'results'}-{arguments.kernel}-{arguments.accel}.json"
    arguments.results = arguments.results or OUTPUT / name
    return arguments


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


def print_targets(measured: dict[str, Result]) -> None:
    print()
    for title, bound, value, verdict in targets.verdicts(measured):
        print(f"{title:48} {bound:7} {value}: {verdict}")


def disks_of(rows: list[Row]) -> list[Disk]:
    """Makes the rows' disks. A slow disk comes with a plain one to measure its latency against."""
    disks = [disk_of(side, row.setting) for row in rows for side in (row.ours, row.rivals[0])]
    return list(dict.fromkeys(disks + [Disk(disk.path) for disk in disks]))


def machines(rows: list[Row], arguments: argparse.Namespace) -> Iterator[tuple[Machine, list[Row]]]:
    """Boots once for each CPU count."""
    for cpus in sorted({row.cpus for row in rows}, reverse=True):
        chosen = [row for row in rows if row.cpus == cpus]
        options = [f"--cpus={cpus}", f"--kernel={arguments.kernel}", f"--accel={arguments.accel}"]
        options += [f"--timeout={GUEST_SECONDS}"]
        with guest.boot(options, disks_of(chosen)) as booted:
            yield Machine(booted), chosen


def describe(machine: Machine, accelerator: str) -> str:
    kernel = machine.ask("read", "/proc/sys/kernel/osrelease").strip()
    qemu = output_of("qemu-system-x86_64", "--version").split()[3]
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    host = f"{len(models)} CPUs of {models[0]}" if models else "an unnamed host"
    commit = ""
    if (TOP / ".git").exists():
        commit = f", zrofs {output_of('git', 'describe', '--always', '--dirty')}"
    return f"Linux {kernel} in QEMU {qemu} ({accelerator.upper()}) on {host}{commit}"


def measure(bout: Bout, arguments: argparse.Namespace, conditions: str) -> Result:
    machine, row = bout.machine, bout.row
    saved = results.read(arguments.results).get(row.name) if arguments.quick else None
    known = next((side for side in row.rivals if saved and str(side) == saved.rival_settings), None)
    latency = None
    if row.setting is Setting.LATENCY:
        slow = disk_of(row.ours, row.setting)
        latency = machine.read_seconds(slow) - machine.read_seconds(Disk(slow.path))
        say(f"the slow disk adds {latency * 1e3:.2f} ms to a read")
    with machine.under(row.setting, row.ours):
        rival, ours, theirs = bout.compare(arguments.runs, known)
    size = row.ours.image.path().stat().st_size
    return Result(row.name, row.kind, ours, theirs, str(rival), size, conditions, latency)


def benchmark(rows: list[Row], arguments: argparse.Namespace, host: Agent) -> None:
    printer, measured, start = Printer(), {}, time.monotonic()
    failed = []
    for machine, chosen in machines(rows, arguments):
        conditions = describe(machine, arguments.accel)
        for row in chosen:
            try:
                measured[row.name] = measure(Bout(machine, host, row), arguments, conditions)
            except BenchError as error:
                say(f"{row.name} FAILED: {error}")
                failed.append(row.name)
                results.store(arguments.results, row.name, None)
            else:
                printer.show(measured[row.name])
                results.store(arguments.results, row.name, measured[row.name])
    print_targets(measured)
    say(f"{len(measured)} rows in {time.monotonic() - start:.0f} s, saved in {arguments.results}")
    if failed:
        raise BenchError(f"these rows failed: {' '.join(failed)}")


def profile(rows: list[Row], arguments: argparse.Namespace, host: Agent) -> None:
    for machine, chosen in machines(rows, arguments):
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


def main() -> None:
    arguments = parse_arguments()
    rows = [row for row in ROWS if arguments.filter.search(row.name)]
    if arguments.noise:
        rows = [row.against_itself() for row in rows if row.rivals[0].driver != "zrofs"]
    on_host = [name for name in command.ROWS if arguments.filter.search(name)]
    if not rows and not on_host:
        raise BenchError("the filter matches no row; --list names them")
    if arguments.list:
        print("\n".join([*(row.name for row in rows), *on_host]))
    elif arguments.summary or arguments.report:
        saved = results.read(arguments.results)
        saved = {row.name: saved[row.name] for row in rows if row.name in saved}
        if not saved:
            raise BenchError(f"{arguments.results} has no results for these rows")
        if arguments.report:
            report.write(saved)
            say(f"wrote {report.PAGE} and {report.CHART}")
        else:
            printer = Printer()
            for result in saved.values():
                printer.show(result)
            print_targets(saved)
    else:
        if not (arguments.prepare or arguments.profile or arguments.noise):
            command.benchmark(on_host, arguments.runs)
        if not rows:
            return
        disks_of(rows)
        agent_program()
        if not arguments.prepare:
            with guest.on_host() as host:
                (profile if arguments.profile else benchmark)(rows, arguments, host)


if __name__ == "__main__":
    try:
        main()
    except (BenchError, OSError, subprocess.CalledProcessError) as failure:
        say(str(failure))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
