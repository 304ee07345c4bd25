# SPDX-License-Identifier: GPL-2.0
"""The rows. Each is named IMAGE/LOAD/CPUS, with /SETTING after that if it has one."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

from . import images, loads
from .images import Image

# The widest window that zrofs gives a sequential reader.
WIDE_READAHEAD_KIB = 4096


class Kind(StrEnum):
    SPEED = "speed"  # against the C driver
    PEER = "peer"  # a format with no C driver, against zrofs on SquashFS
    INFLATE = "inflate"  # our inflate against the kernel's
    FETCH = "fetch"  # device bytes over the image's size
    IDLE = "idle"  # memory that a mount pins
    ROOT = "root"  # a Debian root, against the C driver
    DAX = "dax"  # persistent memory, against the C EROFS
    FLEET = "fleet"  # containers that share page cache, against the C EROFS
    SCALING = "scaling"  # a tenfold image against a plain one


class Setting(StrEnum):
    PLAIN = ""
    LATENCY = "latency"
    FILE = "file"
    TIGHT = "tight"
    IOPS = "iops"
    DAX = "dax"


@dataclass(frozen=True)
class Side:
    """One way to mount an image."""

    image: Image
    driver: str = "zrofs"
    options: str = ""
    readahead_kib: int | None = None
    loop: str = ""
    """For an image in a file: `buffered` or `direct` to go through a loop device."""
    inflate: str = ""
    module: Path | None = None
    """Another build of zrofs."""

    def __str__(self) -> str:
        named = {"readahead": self.readahead_kib, "loop": self.loop, "inflate": self.inflate}
        words = [self.driver, self.options, *(f"{k}={v}" for k, v in named.items() if v)]
        return " ".join(filter(None, words))


@dataclass(frozen=True)
class Row:
    name: str
    kind: Kind
    load: loads.Load
    cpus: int
    ours: Side
    rivals: tuple[Side, ...]
    """The rival under each of its settings. Trials pick the fastest."""
    setting: Setting = Setting.PLAIN
    containers: int = 0

    def against_itself(self) -> "Row":
        """The rival on both sides, which shows the noise."""
        return replace(self, ours=self.rivals[0], rivals=self.rivals[:1])

    def against(self, module: Path) -> "Row":
        """Another build of zrofs as the rival."""
        return replace(self, rivals=(replace(self.ours, module=module),))


def c_driver(image: Image, setting: Setting = Setting.PLAIN) -> tuple[Side, ...]:
    options = ["threads=percpu", "threads=multi"] if image.format == "squashfs" else [""]
    loops = [""]
    if setting is Setting.FILE:
        loops = ["buffered", "direct", *([""] if image.format == "erofs" else [])]
    settings = itertools.product(options, (None, WIDE_READAHEAD_KIB), loops)
    return tuple(Side(image, image.format, *each) for each in settings)


def speed_row(image: Image, load: str, cpus: int, setting: Setting = Setting.PLAIN) -> Row:
    name = f"{image.name}/{load}/{cpus}cpu/{setting}".rstrip("/")
    rivals = c_driver(image, setting)
    return Row(name, Kind.SPEED, loads.STANDARD[load], cpus, Side(image), rivals, setting)


def speed_rows() -> Iterator[Row]:
    for cpus, image, load in itertools.product((2, 1), images.WITH_C_DRIVER, loads.STANDARD):
        yield speed_row(image, load, cpus)
    for setting, large_files in (
        (Setting.LATENCY, "sequential"),
        (Setting.FILE, "sequential"),
        (Setting.TIGHT, "two-readers"),
    ):
        for image in images.GZIP, images.EROFS_LZ4:
            for load in large_files, "random", "small-ordered":
                yield speed_row(image, load, 2, setting)
        yield speed_row(images.ZSTD, large_files, 2, setting)


def packed_rows() -> Iterator[Row]:
    return (speed_row(images.PACKED, load, 2) for load in loads.STANDARD)


def root_rows() -> Iterator[Row]:
    settings, chosen = (Setting.PLAIN, Setting.IOPS), loads.ROOT | loads.PROGRAMS
    for load, setting, image in itertools.product(chosen, settings, images.ROOTS):
        name = f"{image.name}/{load}/2cpu/{setting}".rstrip("/")
        yield Row(name, Kind.ROOT, chosen[load], 2, Side(image), c_driver(image), setting)


def fleet_rows() -> Iterator[Row]:
    for extra, count in ("", 1), ("", 10), ("", 50), ("directio", 1), ("directio", 10):
        ours = Side(images.RELATED, options=f"inode_share,domain_id=bench,{extra}".rstrip(","))
        name, rivals = f"fleet/{count}/2cpu/{extra}".rstrip("/"), (replace(ours, driver="erofs"),)
        yield Row(name, Kind.FLEET, loads.nothing, 2, ours, rivals, containers=count)
    ours = Side(images.EROFS_PLAIN, options="dax=always")
    for load in "sequential", "random", "mmap":
        name, rivals = f"erofs-plain/{load}/2cpu/dax", (replace(ours, driver="erofs"),)
        yield Row(name, Kind.DAX, loads.STANDARD[load], 2, ours, rivals, Setting.DAX)


def peer_rows() -> Iterator[Row]:
    for image, peer, names in (
        (images.E2COMPR, images.GZIP_32K, list(loads.STANDARD)),
        (images.LOFI, images.GZIP, ["sequential", "random", "mmap"]),
    ):
        for load in names:
            name = f"{image.name}/{load}/2cpu"
            yield Row(name, Kind.PEER, loads.STANDARD[load], 2, Side(image), (Side(peer),))


def inflate_rows() -> Iterator[Row]:
    for image in images.GZIP, images.CRAMFS:
        ours, rival = Side(image, inflate="fast"), Side(image, inflate="kernel")
        yield Row(f"{image.name}/inflate/1cpu", Kind.INFLATE, loads.sequential, 1, ours, (rival,))


def resource_rows() -> Iterator[Row]:
    for image in images.WITH_C_DRIVER:
        name = f"{image.name}/fetch/2cpu"
        yield Row(name, Kind.FETCH, loads.everything, 2, Side(image), c_driver(image)[:1])
    image = images.XZ_1M
    name = f"{image.name}/idle/2cpu"
    yield Row(name, Kind.IDLE, loads.one_small_file, 2, Side(image), c_driver(image)[:1])


def scaling_rows() -> Iterator[Row]:
    for large, small in zip(images.scaling(10), images.scaling(1), strict=True):
        for load in ["file-size", "mount"] if large.format == "lofi" else list(loads.SCALING):
            name = f"{large.name}/{load}/2cpu"
            yield Row(name, Kind.SCALING, loads.SCALING[load], 2, Side(large), (Side(small),))


ROWS = [
    *(*speed_rows(), *packed_rows(), *peer_rows(), *inflate_rows(), *resource_rows()),
    *(*scaling_rows(), *root_rows(), *fleet_rows()),
]
