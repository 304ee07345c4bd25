# SPDX-License-Identifier: GPL-2.0
"""The guest's first root. It is not compressed, since an emulated CPU would have to undo that."""

import os
import re
import shlex
import stat
import subprocess
from pathlib import Path, PurePath
from typing import BinaryIO

import kernels
from kernels import Kernel
from options import Options

PROGRAMS = ["busybox", "mount", "umount", "getfattr"]
# The tests copy in a program that needs it.
UNWINDER = "libgcc_s.so.1"


class Archive:
    """A cpio archive in the `newc` form. Parent directories are added as needed."""

    def __init__(self, out: BinaryIO) -> None:
        self.out = out
        self.names = {PurePath("/")}

    def add(self, name: str | PurePath, mode: int, data: bytes = b"") -> None:
        """Adds an entry, unless its name is taken."""
        path = PurePath(name)
        if path not in self.names:
            self.add(path.parent, stat.S_IFDIR | 0o755)
            self.names.add(path)
            self.record(os.fsencode(path)[1:], mode, data)

    def file(self, name: str | PurePath, data: bytes) -> None:
        self.add(name, stat.S_IFREG | 0o755, data)

    def symlink(self, name: str, target: str) -> None:
        self.add(name, stat.S_IFLNK | 0o777, target.encode())

    def record(self, name: bytes, mode: int, data: bytes) -> None:
        fields = (len(self.names), mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
        for part in (b"070701" + b"%08x" * 13 % fields + name + b"\0", data):
            self.out.write(part)
            self.out.write(bytes(-len(part) % 4))


def output(*command: str | Path) -> str:
    return subprocess.check_output(command, text=True)


def libraries_of(programs: list[Path], folder: Path) -> set[str]:
    """What ldd would find, for any architecture."""
    found, pending = {UNWINDER}, programs
    while pending:
        needed = set(re.findall(r"\(NEEDED\).*\[(.*)\]", output("readelf", "--dynamic", *pending)))
        pending = [folder / name for name in needed - found]
        found |= needed
    return found


def script(calls: list[list[str]]) -> bytes:
    return os.fsencode("".join(shlex.join(call) + "\n" for call in calls))


def add_modules(archive: Archive, modules: list[Path]) -> list[list[str]]:
    """Gives the commands that load them."""
    calls = []
    for name, data in map(kernels.unpacked, modules):
        archive.file(f"/lib/modules/{name}", data)
        calls.append(["insmod", f"/lib/modules/{name}"])
    return calls


def add_scripts(archive: Archive, wanted: Options, kernel: Kernel) -> None:
    """This run's calls to the functions of ../init, and the modules that they load."""
    console = ["virtio_console"] if wanted.command is None else []
    early = kernel.with_dependencies([*kernels.BOOT_MODULES, *console])
    archive.file("/.run/early", script(add_modules(archive, early)))

    names = [*kernels.C_DRIVERS, *(["nd_pmem", "virtio_pmem"] if wanted.pmem else [])]
    drivers = [path for path in kernel.with_dependencies(names) if path not in early]
    calls = add_modules(archive, drivers)
    if wanted.pmem:
        calls.append(["timeout", "60", "sh", "-c", "until [ -b /dev/pmem0 ]; do sleep 0.1; done"])
    if kernel.packaged:
        folder = f"/lib/modules/{kernel.modules.name}"
        for name, data in kernel.module_index().items():
            archive.file(f"{folder}/{name}", data)
        archive.add(f"{folder}/kernel", stat.S_IFDIR | 0o755)
        calls.insert(0, ["mount_share", "modules", f"{folder}/kernel"])
    calls.append(["insmod", "/zrofs.ko", *wanted.param])
    for number, (path, name) in enumerate(wanted.copies):
        calls.append(["copy_in", f"copy{number}", "." if path.is_dir() else "file", name])
    if wanted.toolchain:
        calls.append(["mount_toolchain"])
    calls += (["sh", "-c", command] for command in wanted.setup)
    archive.file("/.run/setup", script(calls))


def without_debug_info(module: Path, kernel: Kernel, scratch: Path) -> bytes:
    """Nine tenths of a module for Debian's kernels, which would stay in the guest's memory."""
    data = module.read_bytes()
    if not kernel.packaged or data.endswith(b"~Module signature appended~\n"):
        return data
    output(f"{kernel.architecture.triple}-strip", "--strip-debug", "-o", scratch, module)
    return scratch.read_bytes()


def write(
    path: Path, wanted: Options, kernel: Kernel, module: Path, userland: Path, programs: list[Path]
) -> None:
    libraries, loader = f"lib/{kernel.architecture.triple}", kernel.architecture.loader
    with path.open("wb") as out:
        archive = Archive(out)
        for name in ("/dev", "/proc", "/sys", "/tmp", "/run", "/mnt", "/host", "/root", "/var"):
            archive.add(name, stat.S_IFDIR | 0o755)
        for program in programs:
            archive.file(f"/bin/{program.name}", program.read_bytes())
        for name in libraries_of(programs, userland / "usr" / libraries):
            archive.file(f"/{libraries}/{name}", (userland / "usr" / libraries / name).read_bytes())
        archive.symlink(f"/{loader}", f"/{libraries}/{PurePath(loader).name}")
        for applet in output("busybox", "--list").split():
            archive.symlink(f"/bin/{applet}", "busybox")
        for name in ("/sbin", "/usr/bin", "/usr/sbin"):
            archive.symlink(name, "/bin")
        archive.symlink("/etc/mtab", "/proc/mounts")
        archive.file("/etc/fstab", b"")
        archive.file("/etc/passwd", b"root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n")
        archive.file("/etc/group", b"root:x:0:\nnogroup:x:65534:\n")
        archive.file("/zrofs.ko", without_debug_info(module, kernel, path.with_name("zrofs.ko")))
        archive.file("/init", (Path(__file__).parents[1] / "init").read_bytes())
        add_scripts(archive, wanted, kernel)
        if wanted.command is not None:
            archive.file("/.run/command", os.fsencode(wanted.command))
        archive.record(b"TRAILER!!!", 0, b"")
