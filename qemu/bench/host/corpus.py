# SPDX-License-Identifier: GPL-2.0
"""The source trees, cut from the toolchain's programs and the kernel source, and a Debian root."""

import functools
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from .workspace import TOP, BenchError, cached, output_of

# A lofi mount shows one file of this name, so loads that keep to it run there too.
FIRST = "disk.img"
SECOND = "second.img"
SOURCE = "source"
DIRECTORY = "directory"

# Each large file is half a program and half the C files of a kernel folder.
INGREDIENTS = {FIRST: ("/usr/bin/cargo", "fs"), SECOND: ("/usr/bin/qemu-system-x86_64", "net")}
SMALL_FILES = "include/uapi"
FILES_PER_FOLDER = 50


@functools.cache
def kernel_source() -> Path:
    return Path(output_of(TOP / "scripts/kernel-source", "stable"))


def mixture(name: str, size: int) -> bytes:
    """`size` bytes, half of them a program's and half source."""
    binary, folder = INGREDIENTS[name]
    sources = sorted((kernel_source() / folder).rglob("*.c"))
    halves = Path(binary).read_bytes(), b"".join(path.read_bytes() for path in sources)
    if min(map(len, halves)) < size // 2:
        raise BenchError(f"{binary} or the kernel's {folder}/ is too small for the corpus")
    return b"".join(data[: size // 2] for data in halves)


@dataclass(frozen=True)
class Corpus:
    """Two large files and a tree of small ones."""

    file_size: int

    def fill(self, root: Path) -> None:
        shutil.copytree(kernel_source() / SMALL_FILES, root / SOURCE)
        for name in INGREDIENTS:
            (root / name).write_bytes(mixture(name, self.file_size))

    def path(self) -> Path:
        origin = Path(os.environ["ZROFS_TOOLCHAIN"]).name, kernel_source().name
        recipe = repr((self, origin, INGREDIENTS, SMALL_FILES, FILES_PER_FOLDER))
        return cached("corpus", recipe, self.fill)

    def files(self, folder: str) -> list[str]:
        """The files below `folder`, depth first and sorted, as the mkfs tools lay them out."""
        root = self.path()
        found = sorted(path for path in (root / folder).rglob("*") if path.is_file())
        return [str(path.relative_to(root)) for path in found]


@dataclass(frozen=True)
class ScalingCorpus(Corpus):
    """One large file, `entries` empty files in a tree, and as many in one directory."""

    entries: int
    repeats: int
    """The file repeats its content, so that it is as hard to decode at any size."""

    def fill(self, root: Path) -> None:
        for index in range(self.entries):
            for folder in root / DIRECTORY, root / SOURCE / f"{index // FILES_PER_FOLDER:04}":
                folder.mkdir(parents=True, exist_ok=True)
                (folder / f"file-{index:06}").touch()
        (root / FIRST).write_bytes(mixture(FIRST, self.file_size // self.repeats) * self.repeats)


ROOT_OPTIONS = ["--dpkgopt=path-exclude=/usr/share/locale/*", "python3", "systemd", "systemd-sysv"]
BOOTED = """\
[Unit]
Description=End the boot once the default target has been reached
Requires=default.target
After=default.target
SuccessAction=exit-force

[Service]
Type=oneshot
ExecStart=/bin/true
"""


@dataclass(frozen=True)
class DebianRoot(Corpus):
    """A real one, with apt, systemd and Python."""

    file_size: int = 0

    def fill(self, root: Path) -> None:
        output_of(TOP / "scripts/debian-root", root, *ROOT_OPTIONS)
        shutil.rmtree(root / "var/lib/apt/lists")
        (root / "etc/systemd/system/booted.service").write_text(BOOTED)

    def path(self) -> Path:
        return cached("debian", repr((ROOT_OPTIONS, BOOTED)), self.fill)

    def entries(self) -> list[str]:
        """Every path that the agent's steps can name."""
        names = (str(path.relative_to(self.path())) for path in sorted(self.path().rglob("*")))
        return [name for name in names if " " not in name]

    def files(self, folder: str) -> list[str]:
        root = self.path()
        paths = (name for name in self.entries() if Path(name).is_relative_to(folder))
        return [name for name in paths if (root / name).is_file(follow_symlinks=False)]

    def largest(self, rank: int = 0) -> tuple[int, str]:
        sized = (((self.path() / name).stat().st_size, name) for name in self.files("."))
        return sorted(sized, reverse=True)[rank]


PROGRAM_OPTIONS = [
    *(f"--dpkgopt=path-exclude=/usr/share/{folder}/*" for folder in ("locale", "doc", "man")),
    *("python3-numpy", "gcc", "libc6-dev"),
]
HELLO = """\
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int count, char **words) { return printf("%zu\\n", strlen(words[count - 1])) < 0; }
"""


@dataclass(frozen=True)
class ProgramRoot(Corpus):
    """A Debian root with numpy, a C compiler, and `/hello.c` for it."""

    file_size: int = 0

    def fill(self, root: Path) -> None:
        output_of(TOP / "scripts/debian-root", root, *PROGRAM_OPTIONS)
        shutil.rmtree(root / "var/lib/apt/lists")
        (root / "hello.c").write_text(HELLO)

    def path(self) -> Path:
        return cached("programs", repr((PROGRAM_OPTIONS, HELLO)), self.fill)


DEBIAN = DebianRoot()
PROGRAMS = ProgramRoot()
