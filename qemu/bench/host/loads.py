# SPDX-License-Identifier: GPL-2.0
"""What each load reads. A plan is a list of the agent's steps for each thread."""

import random
from collections.abc import Callable, Iterable

from .corpus import DEBIAN, DIRECTORY, FIRST, SECOND, SOURCE
from .images import Image
from .workspace import KIB

Plan = list[list[str]]
Load = Callable[[Image], Plan]

PAGE = 4 * KIB
SEED = 1
SOME = 500

PYTHON = "/usr/bin/python3 -c 'import argparse, json, subprocess'"
# As PID 1 of its own namespaces, in a cgroup that is removed afterwards.
BOOT = (
    "mkdir -p /tmp/cgroup; mount -t cgroup2 none /tmp/cgroup; mkdir /tmp/cgroup/boot; "
    "sh -c 'echo 0 >/tmp/cgroup/boot/cgroup.procs; container=bench exec chroot . /usr/bin/unshare "
    "--pid --fork --mount --cgroup --uts /usr/lib/systemd/systemd --log-target=null "
    "--show-status=no systemd.unit=booted.service systemd.mask=console-getty.service'; "
    "find /tmp/cgroup/boot -depth -type d | xargs rmdir; umount /tmp/cgroup"
)


def paged(action: str, path: str, pages: Iterable[int]) -> Plan:
    return [[" ".join([action, path, *map(str, pages)])]]


def scattered(path: str, size: int, count: int) -> Plan:
    return paged("pread", path, random.Random(SEED).sample(range(size // PAGE), count))


def reading(paths: Iterable[str]) -> list[str]:
    return [f"read {path}" for path in paths]


def sequential(_: Image) -> Plan:
    return [reading([FIRST])]


def two_readers(_: Image) -> Plan:
    return [reading([FIRST]), reading([SECOND])]


def random_reads(image: Image) -> Plan:
    """Half as many reads as the file has units, so that most reads find theirs cold."""
    size = image.corpus.file_size
    return scattered(FIRST, size, min(size // image.unit // 2, 512))


def stat_tree(_: Image) -> Plan:
    return [[f"walk {SOURCE}"]]


def small_ordered(image: Image) -> Plan:
    return [reading(image.corpus.files(SOURCE))]


def small_shuffled(image: Image) -> Plan:
    files = image.corpus.files(SOURCE)
    files = random.Random(SEED).sample(files, image.shuffled_files or len(files))
    return [reading(files[0::2]), reading(files[1::2])]


def program_start(image: Image) -> Plan:
    return faults(image.corpus.file_size, FIRST)


def faults(size: int, path: str) -> Plan:
    """On the headers, then all through the relocated data, then in short runs of code."""
    pages = size // PAGE
    chance = random.Random(SEED)
    touched = [*range(8), *range(pages - pages // 32, pages)]
    for _ in range(pages // 64):
        start = chance.randrange(pages - 8)
        touched += range(start, start + chance.randint(1, 8))
    return paged("fault", path, touched)


def everything(image: Image) -> Plan:
    return [reading(image.corpus.files("."))]


def one_small_file(image: Image) -> Plan:
    return [reading(image.corpus.files(SOURCE)[:1])]


def far_reads(image: Image) -> Plan:
    return scattered(FIRST, image.corpus.file_size, 64)


def lookups(image: Image) -> Plan:
    """The same share of the names at any size, so that as many lookups share each block."""
    names = image.corpus.files(DIRECTORY)
    return [[f"stat {path}" for path in random.Random(SEED).sample(names, len(names) // 2)]]


def nothing(_: Image) -> Plan:
    return []


def some_files(image: Image) -> Plan:
    return [reading(random.Random(SEED).sample(image.corpus.files("."), SOME))]


def some_paths(_: Image) -> Plan:
    return [[f"stat {path}" for path in random.Random(SEED).sample(DEBIAN.entries(), SOME)]]


def pages_in_order(_: Image) -> Plan:
    size, path = DEBIAN.largest()
    return paged("pread", path, range(size // PAGE))


def pages_shuffled(_: Image) -> Plan:
    size, path = DEBIAN.largest()
    return scattered(path, size, size // PAGE)


def largest_files(count: int) -> Load:
    return lambda _: [reading([DEBIAN.largest(rank)[1]]) for rank in range(count)]


def some_pages(image: Image) -> Plan:
    """As `random_reads`, in the largest file."""
    size, path = DEBIAN.largest()
    return scattered(path, size, min(size // image.unit // 2, 512))


def eight_readers(image: Image) -> Plan:
    """Each has an eighth of all files."""
    files = image.corpus.files(".")
    return [reading(files[len(files) * n // 8 : len(files) * (n + 1) // 8]) for n in range(8)]


def python_start(_: Image) -> Plan:
    """As `PYTHON`. A step's words have no spaces."""
    return [["run /usr/bin/python3 -c list(map(__import__,['argparse','json','subprocess']))"]]


def program(script: str) -> Load:
    return lambda _: [[f"shell {script}"]]


def is_program(plan: Plan) -> bool:
    """Such a load runs only in the guest, and is checked by its exit status."""
    return any(step.startswith("shell ") for steps in plan for step in steps)


STANDARD: dict[str, Load] = {
    "sequential": sequential,
    "two-readers": two_readers,
    "random": random_reads,
    "stat": stat_tree,
    "small-ordered": small_ordered,
    "small-shuffled": small_shuffled,
    "mmap": program_start,
}
ROOT: dict[str, Load] = {
    "every-file": everything,
    "some-files": some_files,
    "some-stats": some_paths,
    "4k-ordered": pages_in_order,
    "4k-shuffled": pages_shuffled,
}
# Those of STANDARD that ROOT has no like of, on the Debian root.
FUSE: dict[str, Load] = ROOT | {
    "sequential": largest_files(1),
    "two-readers": largest_files(2),
    "random": some_pages,
    "stat": lambda _: [["walk ."]],
    "mmap": lambda _: faults(*DEBIAN.largest()),
    "python": python_start,
    "eight-readers": eight_readers,
}
PROGRAMS: dict[str, Load] = {"boot": program(BOOT)}
SCALING: dict[str, Load] = {
    "files": stat_tree,
    "file-size": far_reads,
    "directory": lookups,
    "mount": nothing,
}
