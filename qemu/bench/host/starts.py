# SPDX-License-Identifier: GPL-2.0
"""The stage that starts real programs from a disk with latency, in User-Mode Linux."""

import contextlib
import itertools
import json
import shutil
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from enum import StrEnum
from pathlib import Path

from . import images, profiles, uml
from .images import Image
from .loads import Plan
from .machine import HOLDER, IMAGE_FILE, SECTOR, Machine
from .rows import WIDE_READAHEAD_KIB
from .workspace import MIB, TOP, cached, output_of

MEMORY_MIB = 2048
DISK = "latency"
PARAMETERS = "/sys/module/latency_disk/parameters"
ROOT = "/tmp/root"
PROFILE = "/tmp/profile"
PROGRAMS = {
    "python": "/usr/bin/python3 -c __import__('numpy')",
    "compile": "/usr/bin/gcc -O2 -o /tmp/hello /hello.c",
}


class Way(StrEnum):
    WARM = "warm"
    C = "C"
    C_TUNED = "C, 4 MiB ahead"
    C_REPLAY = "C, replayed"
    NARROW = "zrofs, narrow"
    ZROFS = "zrofs"
    PROFILE = "zrofs, profile"


@dataclass(frozen=True)
class Row:
    image: Image
    program: str
    milliseconds: int
    is_file: bool

    @property
    def name(self) -> str:
        image = self.image.name.removesuffix("-programs")
        return f"start/{image}/{self.program}/{self.milliseconds}ms{'/file' * self.is_file}"

    def disk(self) -> Path:
        return self.image.holder() if self.is_file else self.image.path()


ROWS = [
    Row(image, program, milliseconds, is_file)
    for image, is_file, program, milliseconds in itertools.product(
        images.STARTED_FROM, (False, True), PROGRAMS, (0, 1, 10)
    )
]


@dataclass(frozen=True)
class Start:
    seconds: float
    waits: float
    device_bytes: float


@dataclass(frozen=True)
class Result:
    conditions: str
    starts: dict[Way, list[Start]]

    def median(self, way: Way) -> Start:
        figures = zip(*(asdict(start).values() for start in self.starts[way]), strict=True)
        return Start(*map(statistics.median, figures))

    def cell(self, way: Way) -> str:
        start = self.median(way)
        rest = f" ({start.waits:.0f}; {start.device_bytes / MIB:.1f})"
        return f"{start.seconds * 1e3:.0f}{rest * (way is not Way.WARM)}"


def read(path: Path) -> dict[str, Result]:
    saved = json.loads(path.read_text()) if path.exists() else {}
    return {
        row.name: Result(
            fields["conditions"],
            {Way(way): [Start(**it) for it in each] for way, each in fields["starts"].items()},
        )
        for row in ROWS
        if (fields := saved.get(row.name))
    }


def store(path: Path, name: str, result: Result) -> None:
    results = read(path) | {name: result}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({name: asdict(each) for name, each in results.items()}))


def latency_disk() -> Path:
    kernel, source = output_of(TOP / "scripts/kernel", uml.KERNEL), TOP / "qemu/bench/latency_disk"

    def make(folder: Path) -> None:
        shutil.copytree(source, folder)
        output_of("make", "-s", "-C", kernel, "ARCH=um", "KCFLAGS=-Werror", f"M={folder}")

    recipe = kernel + (source / "latency_disk.c").read_text()
    return cached("latency-disk", recipe, make) / "latency_disk.ko"


class Starter:
    """Measures one row, on the disk that is loaded."""

    def __init__(self, machine: Machine, row: Row) -> None:
        self.machine, self.ask, self.row = machine, machine.ask, row
        self.program = [f"run {PROGRAMS[row.program]}"]
        self.ask("write", f"{PARAMETERS}/latency_us", 0)
        with self.mounted("zrofs", "record"):
            self.run([self.program])
            copy = f"cat {self.folder()}/profile >{PROFILE}; od -An -v -tx1 {PROFILE}"
            self.profile = bytes.fromhex(self.ask("shell", copy))
        self.ask("write", f"{PARAMETERS}/latency_us", row.milliseconds * 1000)

    def folder(self) -> str:
        lines = (line.split() for line in self.ask("read", "/proc/self/mountinfo").splitlines())
        return next(f"/sys/fs/zrofs/{fields[2]}" for fields in lines if fields[4] == ROOT)

    def fetched(self) -> int:
        return int(self.ask("read", f"/sys/block/{DISK}/stat").split()[2]) * SECTOR

    def run(self, plan: Plan) -> float:
        """The first thread has the program, which stays on the CPU that `uml.pin` expects."""
        own, *others = plan
        self.machine.guest.agent.load([["cpus . 0", *own], *(["cpus . 0 1", *it] for it in others)])
        return float(self.ask("run", ROOT).split()[0])

    @contextlib.contextmanager
    def mounted(self, driver: str, options: str, readahead: int = 0) -> Iterator[Start]:
        """Mounts as `mount` would, with nothing cached. Yields the time that took, and the disk's
        bytes before it."""
        machine, source = self.machine, IMAGE_FILE if self.row.is_file else f"/dev/{DISK}"
        kib = readahead or machine.default_readahead
        with contextlib.ExitStack() as stack:
            self.ask("write", f"/sys/block/{DISK}/queue/read_ahead_kb", kib)
            if self.row.is_file and driver == "squashfs":
                (source,) = stack.enter_context(machine.loop_devices(IMAGE_FILE, 1))
                self.ask("write", f"/sys/block/{Path(source).name}/queue/read_ahead_kb", kib)
            machine.drop_caches()
            self.ask("write", f"{PARAMETERS}/waits", 0)
            before = self.fetched()
            times = [
                stack.enter_context(machine.mounted(driver, source, ROOT, options)),
                stack.enter_context(machine.mounted("tmpfs", "none", f"{ROOT}/tmp")),
            ]
            if source == IMAGE_FILE and readahead:
                self.ask("shell", f"echo {kib} | tee /sys/class/bdi/erofs-*/read_ahead_kb")
            yield Start(sum(float(each.split()[0]) for each in times), 0, before)

    def start(self, way: Way) -> dict[Way, Start]:
        """A cold start. A warm one follows on zrofs."""
        image, plan = self.row.image, [self.program]
        if way in (Way.C, Way.C_TUNED, Way.C_REPLAY):
            options = "threads=percpu" if image.format == "squashfs" else ""
            mounting = self.mounted(
                image.format, options, WIDE_READAHEAD_KIB * (way is Way.C_TUNED)
            )
        else:
            mounting = self.mounted("zrofs", "fetch_around=off" * (way is Way.NARROW))
        with mounting as mount:
            if way is Way.C_REPLAY:
                plan += profiles.in_user_space(
                    self.profile, IMAGE_FILE if self.row.is_file else None
                )
            if way is Way.PROFILE:
                plan = [[f"copy {PROFILE} {self.folder()}/profile", *self.program]]
            seconds = mount.seconds + self.run(plan)
            waits = int(self.ask("read", f"{PARAMETERS}/waits"))
            starts = {way: Start(seconds, waits, self.fetched() - mount.device_bytes)}
            if way is Way.ZROFS:
                starts[Way.WARM] = Start(self.run(plan), 0, 0)
        return starts

    def measure(self, runs: int, ways: Iterable[Way] = Way) -> dict[Way, list[Start]]:
        """The ways take turns, and go round the other way in every second run."""
        starts: dict[Way, list[Start]] = {way: [] for way in ways}
        cold = [way for way in ways if way is not Way.WARM]
        for run in range(runs):
            for way in cold[:: -1 if run % 2 else 1]:
                for each, start in self.start(way).items():
                    starts[each].append(start)
        return starts


@contextlib.contextmanager
def loaded(machine: Machine, module: Path, row: Row) -> Iterator[None]:
    machine.ask("shell", f"mkdir -p {ROOT}; busybox insmod {module} file={row.disk()}")
    with contextlib.ExitStack() as stack:
        stack.callback(machine.ask, "shell", "busybox rmmod latency_disk")
        if row.is_file:
            stack.enter_context(machine.mounted("ext4", f"/dev/{DISK}", HOLDER))
        yield


def starters(rows: list[Row], module: Path | None) -> Iterator[Starter]:
    """Boots once, and puts each row's image on the disk in turn."""
    disk_module = latency_disk()
    for row in rows:
        row.disk()
    with uml.boot(2, module, [], [], MEMORY_MIB, pinned=True) as booted:
        machine = Machine(booted)
        for _, group in itertools.groupby(rows, key=Row.disk):
            same = list(group)
            with loaded(machine, disk_module, same[0]):
                yield from (Starter(machine, row) for row in same)
