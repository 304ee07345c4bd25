# SPDX-License-Identifier: GPL-2.0
"""What each load reads. A plan is a list of the agent's steps for each thread."""

import random
from collections.abc import Callable, Iterable

from .corpus import DIRECTORY, FIRST, SECOND, SOURCE
from .images import Image
from .workspace import KIB

Plan = list[list[str]]
Load = Callable[[Image], Plan]

PAGE = 4 * KIB
SEED = 1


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
    """Faults on the headers, then all through the relocated data, then in short runs of code."""
    pages = image.corpus.file_size // PAGE
    chance = random.Random(SEED)
    touched = [*range(8), *range(pages - pages // 32, pages)]
    for _ in range(pages // 64):
        start = chance.randrange(pages - 8)
        touched += range(start, start + chance.randint(1, 8))
    return paged("fault", FIRST, touched)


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


STANDARD: dict[str, Load] = {
    "sequential": sequential,
    "two-readers": two_readers,
    "random": random_reads,
    "stat": stat_tree,
    "small-ordered": small_ordered,
    "small-shuffled": small_shuffled,
    "mmap": program_start,
}
SCALING: dict[str, Load] = {
    "files": stat_tree,
    "file-size": far_reads,
    "directory": lookups,
    "mount": nothing,
}
