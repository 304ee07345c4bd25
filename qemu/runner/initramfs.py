# SPDX-License-Identifier: GPL-2.0
"""The guest's first root. It is not compressed, since an emulated CPU would have to undo that."""

import os
import re
import shlex
import stat
import subprocess
from pathlib import Path, PurePath
from typing import BinaryIO

from options import Options

PROGRAMS = [Path("/usr/bin", name) for name in ("busybox", "mount", "umount", "getfattr")]
C_DRIVERS = {"squashfs.ko", "erofs.ko", "cramfs.ko"}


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


def c_drivers(kernel: Path) -> list[Path]:
    """The C drivers that this kernel has, each after the modules that it needs."""
    found: list[Path] = []
    for index in kernel.glob("root/lib/modules/*/modules.dep"):
        for line in index.read_text().splitlines():
            chain = [index.parent / name for name in line.replace(":", "").split()]
            if chain[0].name in C_DRIVERS:
                found += reversed(chain)
    return list(dict.fromkeys(found))


def setup_script(wanted: Options, drivers: list[Path]) -> str:
    """This run's calls to the functions of ../init."""
    calls = [["insmod", f"/lib/modules/{driver.name}"] for driver in drivers]
    calls.append(["insmod", "/zrofs.ko", *wanted.param])
    for number, (path, name) in enumerate(wanted.copies):
        calls.append(["copy_in", f"copy{number}", "." if path.is_dir() else "file", name])
    if wanted.toolchain:
        calls.append(["mount_toolchain"])
    return "".join(shlex.join(call) + "\n" for call in calls)


def write(path: Path, wanted: Options, kernel: Path, module: Path, tool: Path) -> None:
    programs = [*PROGRAMS, tool]
    drivers = c_drivers(kernel)
    with path.open("wb") as out:
        archive = Archive(out)
        for name in ("/dev", "/proc", "/sys", "/tmp", "/run", "/mnt", "/host", "/root", "/var"):
            archive.add(name, stat.S_IFDIR | 0o755)
        for program in programs:
            archive.file(f"/bin/{program.name}", program.read_bytes())
        for library in set(re.findall(r"(/\S+) \(0x", output("ldd", *programs))):
            archive.file(library, Path(library).read_bytes())
        for applet in output("busybox", "--list").split():
            archive.symlink(f"/bin/{applet}", "busybox")
        for name in ("/sbin", "/usr/bin", "/usr/sbin"):
            archive.symlink(name, "/bin")
        archive.symlink("/etc/mtab", "/proc/mounts")
        archive.file("/etc/fstab", b"")
        archive.file("/etc/passwd", b"root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n")
        archive.file("/etc/group", b"root:x:0:\nnogroup:x:65534:\n")
        for driver in drivers:
            archive.file(f"/lib/modules/{driver.name}", driver.read_bytes())
        archive.file("/zrofs.ko", module.read_bytes())
        archive.file("/init", (Path(__file__).parents[1] / "init").read_bytes())
        archive.file("/.run/setup", os.fsencode(setup_script(wanted, drivers)))
        if wanted.command is not None:
            archive.file("/.run/command", os.fsencode(wanted.command))
        archive.record(b"TRAILER!!!", 0, b"")
