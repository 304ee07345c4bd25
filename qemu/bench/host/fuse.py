# SPDX-License-Identifier: GPL-2.0
"""The stage that compares `zrofs mount --fuse` with squashfuse_ll and erofsfuse, on the host.

`scripts/enter` has given this process a mount namespace of its own.
"""

import contextlib
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from . import command, guest, loads
from .command import Command, verdict
from .corpus import DEBIAN
from .guest import Agent
from .images import FUSE_ROOTS, Image
from .workspace import KIB, MIB, TOP, BenchError, cached, output_of

# Every run tries each, and a row takes the fastest.
RIVAL_SETTINGS = [[], ["-s"]]
# A warm pass may last a millisecond, so there are as many as fit in this time, and their median.
WARM_SECONDS = 0.1
WARM_PASSES = 3

FIGURES = "cold", "warm", "cpu"

MEMORY_ROW = "fuse/memory/million-files"
SPEED_ROWS = {
    f"fuse/{image.name.removesuffix('-root')}/{name}": (image, load)
    for image in FUSE_ROOTS
    for name, load in loads.FUSE.items()
}
ROWS = [*SPEED_ROWS, MEMORY_ROW]


@dataclass(frozen=True)
class Sample:
    cold: float
    warm: float
    cpu: float
    """The server's seconds, from its start to the end of the first warm pass."""


def ours() -> Command:
    return [command.program(), "mount", "--fuse", "--quiet"]


def rivals(image: Image) -> list[Command]:
    program = "erofsfuse" if image.format == "erofs" else "squashfuse_ll"
    return [[program, *settings] for settings in RIVAL_SETTINGS]


@contextlib.contextmanager
def served(server: Command, image: Path) -> Iterator[tuple[str, int]]:
    """Gives the mount and the server's process id. None of the image is in the page cache."""
    with image.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    quiet = subprocess.DEVNULL
    with (
        tempfile.TemporaryDirectory() as root,
        subprocess.Popen([*server, "-f", image, root], stdout=quiet, stderr=quiet) as process,
    ):
        while not os.path.ismount(root):
            if process.poll() is not None:
                raise BenchError(f"{server[0]} cannot mount {image}")
            time.sleep(0.002)
        try:
            yield root, process.pid
        finally:
            output_of("umount", "--lazy", root)


def cpu_seconds(pid: int) -> float:
    """The clock that clock_getcpuclockid(3) gives."""
    return time.clock_gettime(~pid << 3 | 2)


def sample(agent: Agent, server: Command, image: Path, digest: str | None) -> Sample:
    with served(server, image) as (root, pid):

        def seconds() -> float:
            return float(agent.ask("run", root).split()[0])

        cold, warm = seconds(), [seconds()]
        cpu, end = cpu_seconds(pid), time.monotonic() + WARM_SECONDS
        while len(warm) < WARM_PASSES or time.monotonic() < end:
            warm.append(seconds())
        if digest and agent.ask("digest", root) != digest:
            raise BenchError(f"{server[0]} gave other bytes than the source tree has")
    return Sample(cold, statistics.median(warm), cpu)


def compare(agent: Agent, name: str, runs: int) -> tuple[Sample, Sample]:
    """Our medians, and the rival's best for each figure."""
    image, load = SPEED_ROWS[name]
    agent.load(load(image))
    digest = agent.ask("digest", DEBIAN.path())
    servers = [ours(), *rivals(image)]
    samples: list[list[Sample]] = [[] for _ in servers]
    for run in range(runs):
        for turn in range(len(servers)):
            side = (run + turn) % len(servers)
            samples[side].append(
                sample(agent, servers[side], image.path(), None if run else digest)
            )

    return best(samples[:1]), best(samples[1:])


def best(settings: list[list[Sample]]) -> Sample:
    def least(figure: str) -> float:
        medians = (statistics.median(getattr(it, figure) for it in runs) for runs in settings)
        return float(min(medians))

    return Sample(*map(least, FIGURES))


def memory() -> str:
    image = cached("crowd", f"{command.MANY_FILES}", command.make_crowd)
    with served(ours(), image) as (root, pid):
        lines = output_of("sh", "-ec", 'find "$0" -type f -exec cat {} + | wc -l', root)
        status = Path(f"/proc/{pid}/status").read_text()
    if int(lines) != command.MANY_FILES // 10:
        raise BenchError("some files are missing")
    peak = int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * KIB / MIB
    return f"{peak:.0f} MiB at the most; {verdict(peak < 256, '< 256')}"


def print_targets(measured: dict[str, tuple[Sample, Sample]]) -> None:
    ratios = {
        (name, state): getattr(theirs, state) / getattr(mine, state)
        for name, (mine, theirs) in measured.items()
        for state in ("cold", "warm")
    }
    print()
    for state, bound in ("cold", 1.5), ("warm", 2):
        mean = statistics.geometric_mean(it for key, it in ratios.items() if key[1] == state)
        print(f"Geometric mean, {state}: {mean:.2f}; {verdict(mean >= bound, f'>= {bound}')}")
    worst, below = min(ratios, key=lambda it: ratios[it]), sum(it < 0.95 for it in ratios.values())
    print(
        f"Worst row: {ratios[worst]:.2f} ({', '.join(worst)}), with {below} of {len(ratios)} below "
        f"the target; {verdict(not below, '>= 0.95')}"
    )
    mine, theirs = (sum(pair[side].cpu for pair in measured.values()) for side in (0, 1))
    print(f"The server's CPU time: {mine:.1f} / {theirs:.1f} s; {verdict(mine < theirs, 'less')}")


def prepare(names: list[str]) -> None:
    if names:
        output_of(TOP / "scripts/toolchain", "rivals")
    for name in SPEED_ROWS.keys() & names:
        SPEED_ROWS[name][0].path()
    if MEMORY_ROW in names:
        cached("crowd", f"{command.MANY_FILES}", command.make_crowd)


def benchmark(names: list[str], runs: int) -> None:
    prepare(names)
    measured = {}
    if chosen := [name for name in names if name in SPEED_ROWS]:
        print(f"\n{'Speed-up (ms of zrofs / the rival)':37}", *(f"{it:26}" for it in FIGURES))
        with guest.on_host() as agent:
            for name in chosen:
                measured[name] = compare(agent, name, runs)
                pairs = ([getattr(side, it) for side in measured[name]] for it in FIGURES)
                cells = (f"{b / a:5.2f} ({a * 1e3:.2f} / {b * 1e3:.2f})" for a, b in pairs)
                print(f"{name:37}", *(f"{cell:26}" for cell in cells), flush=True)
        print_targets(measured)
    if MEMORY_ROW in names:
        print(f"{MEMORY_ROW:37} {memory()}", flush=True)
