# SPDX-License-Identifier: GPL-2.0
"""The command line."""

import argparse
import os
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import kernels

TIMED_OUT = 124
FAILED = 125

# The toolchain has its own of these, and shows the host's under /.host.
SHADOWED = {"usr", "var", "etc", "bin", "sbin", "lib", "lib64"}


class RunError(Exception):
    """A reason why the guest cannot be started."""


class Disk(NamedTuple):
    path: Path
    sector: int
    writable: bool


class Copy(NamedTuple):
    path: Path
    name: str


class Options(argparse.Namespace):
    cpus: int
    mem: int
    disks: list[Disk]
    pmem: Path | None
    copies: list[Copy]
    accel: str
    kernel: str
    route: str | None
    timeout: int
    param: list[str]
    module: Path | None
    toolchain: bool
    without_command: bool
    setup: list[str]
    qemu_arg: list[str]
    command: str | None


def host_path(text: str) -> Path:
    """Follows a path of the host's, symlinks included, to where the toolchain shows it."""
    host = Path("/.host")
    if os.environ.get("ZROFS_RUN_FROM") != "host":
        return Path(text).resolve()
    path = Path("/")
    pending = list((Path.cwd() / text).parts)
    links = 0
    while pending:
        part = pending.pop(0)
        if part == "/" or (part == ".." and path.parent == host):
            path = Path("/")
        elif part == "..":
            path = path.parent
        else:
            step = (host if path == Path("/") and part in SHADOWED else path) / part
            if step.is_symlink() and links < 40:
                links += 1
                pending[:0] = step.readlink().parts
            else:
                path = step
    return path


def existing(text: str) -> Path:
    path = host_path(text)
    if not text or not os.access(path, os.R_OK):
        raise argparse.ArgumentTypeError(f"cannot read '{text}'")
    return path


def disk(text: str, sector: int = 512, writable: bool = True) -> Disk:
    path = existing(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"'{text}' is a folder")
    return Disk(path, sector, writable)


def copy(text: str) -> Copy:
    return Copy(existing(text), os.path.basename(os.path.abspath(text)))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive number")
    return int(text)


def parse() -> Options:
    parser = argparse.ArgumentParser(
        prog="qemu/run",
        allow_abbrev=False,
        description="Boots a guest with zrofs.ko loaded, and runs COMMAND in busybox sh.",
        epilog=f"The exit status is the command's, {TIMED_OUT} after a hang or a timeout, or "
        f"{FAILED} if the kernel logged a BUG, WARNING or sanitizer report or did not start.",
    )
    add = parser.add_argument
    add("--cpus", type=positive, default=2, metavar="N", help="default 2")
    add("--mem", type=positive, default=1024, metavar="MIB", help="default 1024")
    add_disk = partial(add, dest="disks", action="append", default=[], metavar="IMAGE")
    add_disk("--disk", type=disk, help="/dev/vda, /dev/vdb...; writes never reach IMAGE")
    add_disk("--disk-4k", type=partial(disk, sector=4096), help="a disk with 4 KiB sectors")
    add_disk(
        "--disk-raw",
        type=partial(disk, writable=False),
        help="a read-only disk with no overlay in its way, for benchmarks",
    )
    add("--pmem", type=existing, metavar="IMAGE", help="/dev/pmem0, for DAX; a copy of IMAGE")
    add_copy = partial(add, dest="copies", action="append", default=[], metavar="PATH")
    add_copy("--copy", type=copy, help="copy a file or folder to /host/BASENAME")
    add("--accel", choices=["tcg", "kvm"], default="tcg", help="default tcg")
    add("--kernel", choices=kernels.NAMES, default="stable", help="Debian's need no build")
    add(
        "--route", choices=["kernel", "standin"], help="build the module so, as ROUTE does for make"
    )
    add("--timeout", type=positive, default=3600, metavar="SECONDS", help="default 3600")
    add("--param", action="append", default=[], metavar="NAME=VALUE", help="a module parameter")
    add("--module", type=existing, metavar="FILE", help="load this build of the module")
    add("--toolchain", action="store_true", help="mount the toolchain's /usr: python3 and more")
    add("--without-command", action="store_true", help="do not build the zrofs command")
    add("--setup", action="append", default=[], metavar="COMMAND", help="run this first")
    add("--qemu-arg", action="append", default=[], metavar="ARG", help="one more for QEMU")
    add("command", nargs="?", metavar="COMMAND", help="without one, a shell opens")
    wanted = parser.parse_args(namespace=Options())

    native = wanted.kernel not in kernels.FOREIGN
    if not native and (wanted.toolchain or wanted.pmem or wanted.accel == "kvm"):
        parser.error(f"--toolchain, --pmem and --accel kvm need x86-64, not {wanted.kernel}")
    if wanted.pmem and wanted.kernel not in kernels.WITH_PMEM:
        parser.error(f"--pmem needs one of these kernels: {' '.join(kernels.WITH_PMEM)}")
    names = [name for _, name in wanted.copies]
    for name in names:
        if not name or names.count(name) > 1:
            parser.error(f"each copy needs a name of its own, and /host/{name} is taken")
    if wanted.command is None and not sys.stdin.isatty():
        wanted.command = os.fsdecode(sys.stdin.buffer.read())
    return wanted
