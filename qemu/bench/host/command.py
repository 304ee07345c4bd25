# SPDX-License-Identifier: GPL-2.0
"""The rows that time the zrofs command on the host: extraction, and scans."""

import functools
import os
import random
import shutil
import statistics
import subprocess
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .corpus import DEBIAN
from .images import build
from .workspace import CARGO_OUTPUT, MIB, TOP, BenchError, cached, output_of

Command = list[str | Path]

SCANNED = 512 * MIB
MAGICS = b"hsqsE=\xcd(\xe2\xe1\xf5\xe0S\xef\1\0gzipUBI#:\xff&\xed"
MANY_FILES = 1_000_000
# Those of tests/images/costly.py.
COSTLY = [
    "bad-checksum",
    "long-fill",
    "shuffled-ubi",
    "superblocks",
    "streamed-starts",
    "nested-streams",
    "overlapping-members",
]


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    memory_bytes: int


@functools.cache
def program() -> Path:
    output_of("cargo", "build", "--quiet", "--release", "--bin", "zrofs")
    return CARGO_OUTPUT / "release/zrofs"


def timed(command: Command, *statuses: int) -> Cost:
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, ending, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if os.waitstatus_to_exitcode(ending) not in (statuses or [0]):
        raise BenchError(f"this failed: {' '.join(map(str, command))}")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss << 10)


def extraction(
    script: str, rival: Callable[[Path, Path], Command], bound: float, name: str, runs: int
) -> str:
    is_zipped = rival is unzip_and_unsquashfs
    image = build(f"root-{name.rpartition('/')[2]}", script, DEBIAN.path())
    sides = [lambda image, out: [program(), "extract", *["--all"] * is_zipped, image, out], rival]
    costs: list[list[Cost]] = [[], []]
    # Nothing is removed between runs, as ext4 is slow to use an inode again.
    with tempfile.TemporaryDirectory() as scratch:
        for run in range(runs + 1):
            for side in (run % 2, 1 - run % 2):
                out = Path(scratch, f"{run}-{side}")
                os.sync()
                costs[side].append(timed(sides[side](image, out)))
                if run == 0:
                    root = out / "root.squashfs" if is_zipped else out
                    output_of("diff", "-rq", "--no-dereference", DEBIAN.path(), root)
    ours, theirs = (statistics.median(cost.seconds for cost in side[1:]) for side in costs)
    cpu = [statistics.median(cost.cpu_seconds for cost in side[1:]) * 1e3 for side in costs]
    return (
        f"{theirs / ours:.2f} times as fast: {ours * 1e3:.0f} / {theirs * 1e3:.0f} ms, "
        f"CPU {cpu[0]:.0f} / {cpu[1]:.0f} ms; {verdict(theirs / ours >= bound, f'>= {bound}')}"
    )


def verdict(is_met: bool, target: str) -> str:
    return f"{target} {'met' if is_met else 'MISSED'}"


def unsquashfs(image: Path, out: Path) -> Command:
    return ["unsquashfs", "-quiet", "-no-progress", "-dest", out, image]


def unzip_and_unsquashfs(image: Path, out: Path) -> Command:
    script = 'unzip -qd "$2" "$1" && mv "$2/root.squashfs" "$2/image" && '
    script += 'unsquashfs -quiet -no-progress -dest "$2/root.squashfs" "$2/image"'
    return ["sh", "-c", script, "sh", image, out]


def zipped(codec: str) -> str:
    return (
        f'mksquashfs "$TREE" root.squashfs -quiet -comp {codec}; '
        'zip -q root.zip root.squashfs; mv root.zip "$IMAGE"'
    )


def fsck_erofs(image: Path, out: Path) -> Command:
    return ["fsck.erofs", f"--extract={out}", image]


def noise() -> Iterator[bytes]:
    generator = random.Random(1)
    while True:
        yield generator.randbytes(MIB)


def programs() -> Iterator[bytes]:
    files = sorted(path for path in DEBIAN.path().rglob("*") if not path.is_symlink())
    while True:
        yield from (path.read_bytes() for path in files if path.is_file())


def magics() -> Iterator[bytes]:
    while True:
        yield MAGICS * 1000


def scan_rate(content: Callable[[], Iterator[bytes]], size: int, runs: int) -> float:
    """Bytes a second, for a file in the page cache that holds no image."""
    with tempfile.NamedTemporaryFile() as file:
        for piece in content():
            if file.tell() >= size:
                break
            file.write(piece)
        file.truncate(size)
        os.fsync(file.fileno())
        costs = [timed([program(), "scan", file.name], 1) for _ in range(runs)]
    return size / statistics.median(cost.seconds for cost in costs)


def scanning(content: Callable[[], Iterator[bytes]], _name: str, runs: int) -> str:
    rate = scan_rate(content, SCANNED, runs) / 1e9
    return f"{rate:.2f} GB/s; {verdict(rate >= 1, '>= 1')}"


def scanning_magics(_name: str, runs: int) -> str:
    small, large = (scan_rate(magics, size * MIB, runs) / 1e6 for size in (8, 64))
    met = verdict(small / large <= 1.5, "linear within 1.5")
    return f"{small:.0f} MB/s in 8 MiB, {large:.0f} MB/s in 64 MiB; {met}"


def scanning_costly(name: str, runs: int) -> str:
    with tempfile.NamedTemporaryFile() as file:
        make: Command = ["python3", "-m", "images.costly", name.rpartition("/")[2], file.name]
        output_of("env", "-C", TOP / "tests", *make)
        costs = [timed([program(), "scan", file.name], 0, 1) for _ in range(runs)]
        size = os.path.getsize(file.name)
    seconds = statistics.median(cost.seconds for cost in costs)
    return f"{seconds:.2f} s for {size} bytes; {verdict(seconds <= 2, '<= 2')}"


def make_chains(depth: int, image: Path) -> None:
    """As many directories at any depth, each with a file."""
    with tempfile.TemporaryDirectory() as tree, tempfile.NamedTemporaryFile("w") as entries:
        for chain in range(16_000 // depth):
            for level in range(depth):
                path = f"{chain}{'/d' * level}"
                entries.write(f"{path} d 755 0 0\n{path}/f s 777 0 0 target\n")
        entries.flush()
        output_of("mksquashfs", tree, image, "-quiet", "-comp", "lz4", "-pf", entries.name)


def depth(_name: str, runs: int) -> str:
    def seconds(depth: int) -> float:
        image = cached("chains", f"{depth}", functools.partial(make_chains, depth))
        scratch = tempfile.mkdtemp(dir="/dev/shm")
        try:
            costs = [timed([program(), "extract", image, f"{scratch}/{n}"]) for n in range(runs)]
        finally:
            # Python's own removal recurses.
            output_of("rm", "-rf", scratch)
        return statistics.median(cost.seconds for cost in costs)

    shallow, deep = seconds(250), seconds(2000)
    met = verdict(deep / shallow <= 1.5, "linear within 1.5")
    return f"{shallow * 1e3:.0f} ms at a depth of 250, {deep * 1e3:.0f} ms at 2000; {met}"


def within_memory(cost: Cost) -> str:
    peak = cost.memory_bytes / MIB
    return f"{peak:.0f} MiB at the most, {cost.seconds:.1f} s; {verdict(peak < 256, '< 256')}"


def memory_of_listing(_name: str, _runs: int) -> str:
    return within_memory(
        timed([program(), "ls", "-R", "--json", cached("crowd", f"{MANY_FILES}", make_crowd)])
    )


def memory_of_zip(_name: str, _runs: int) -> str:
    """One deflated member has 4 GiB of noise, and then an image."""
    image, filler = cached("chains", "250", functools.partial(make_chains, 250)), next(noise())
    with tempfile.NamedTemporaryFile() as file:
        with (
            zipfile.ZipFile(file.name, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive,
            archive.open("firmware", "w", force_zip64=True) as member,
        ):
            member.writelines([filler] * 4096)
            member.write(image.read_bytes())
        return within_memory(timed([program(), "check", file.name]))


def make_crowd(image: Path) -> None:
    """Small files, half of them in one directory. From a tar, mksquashfs takes far longer."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as tree:
        for number in range(MANY_FILES):
            folder = f"{tree}/crowd" if number % 2 else f"{tree}/tree/{number // 200}"
            if number % 200 < 2:
                os.makedirs(folder, exist_ok=True)
            with open(f"{folder}/a-file-with-the-number-{number:07}", "wb", buffering=0) as file:
                if number % 10 == 0:
                    file.write(b"%d\n" % number)
        output_of("mksquashfs", tree, image, "-quiet", "-comp", "lz4", "-no-duplicates")


def memory(_name: str, _runs: int) -> str:
    image, out = cached("crowd", f"{MANY_FILES}", make_crowd), Path(tempfile.mkdtemp())
    try:
        cost = timed([program(), "extract", image, out])
        if sum(len(files) for _, _, files in os.walk(out)) != MANY_FILES:
            raise BenchError("some files are missing")
    finally:
        shutil.rmtree(out)
    return within_memory(cost)


EROFS = {"plain": "", "lz4": "-zlz4hc", "deflate": "-zdeflate", "zstd": "-zzstd", "lzma": "-zlzma"}

# Each takes its name and the number of runs, and gives its result in words.
ROWS: dict[str, Callable[[str, int], str]] = {
    **{
        f"host/extract/squashfs-{codec}": functools.partial(
            extraction, f'mksquashfs "$TREE" "$IMAGE" -quiet -comp {codec}', unsquashfs, 1.3
        )
        for codec in ("gzip", "lz4", "lzo", "zstd", "xz", "lzma")
    },
    **{
        f"host/extract/erofs-{codec}": functools.partial(
            extraction, f'mkfs.erofs --quiet {options} "$IMAGE" "$TREE"', fsck_erofs, 2
        )
        for codec, options in EROFS.items()
    },
    **{
        f"host/extract/zipped-{codec}": functools.partial(
            extraction, zipped(codec), unzip_and_unsquashfs, 1
        )
        for codec in ("gzip", "xz")
    },
    "host/extract/depth": depth,
    **{f"host/scan/costly/{name}": scanning_costly for name in COSTLY},
    "host/scan/noise": functools.partial(scanning, noise),
    "host/scan/programs": functools.partial(scanning, programs),
    "host/scan/magics": scanning_magics,
    "host/memory/million-files": memory,
    "host/memory/listing": memory_of_listing,
    "host/memory/zip": memory_of_zip,
}


def benchmark(names: list[str], runs: int) -> None:
    for name in names:
        print(f"{name:37} {ROWS[name](name, runs)}", flush=True)
