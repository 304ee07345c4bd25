# SPDX-License-Identifier: GPL-2.0
"""How an image is made, and what reading it must give."""

import shlex
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

from .tree import Tree
from .trees import STANDARD, TINY

# Writes an image of the tree to the path, under fakeroot. The path's folder is the image's own.
Builder = Callable[[Tree, Path], object]


def run(*command: object) -> str:
    """Runs a tool. Its output is the result, or part of the error."""
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise RuntimeError(f"{shlex.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def device_path(image: Path, number: int) -> Path:
    """Where a builder puts an extra device. The first is number 1."""
    return image.with_name(f"device{number}")


def payload_path(image: Path) -> Path:
    """Where a builder puts the bytes that `disk.img` must have."""
    return image.with_name("payload")


@dataclass(frozen=True)
class Keeps:
    """What an image keeps of its tree. Lost xattrs must be absent; the rest is not looked at."""

    times: bool = True
    nanoseconds: bool = False
    hard_links: bool = True
    xattrs: bool = True
    acls: bool = False


@dataclass(frozen=True)
class Recipe:
    name: str
    build: Builder
    _: KW_ONLY
    tree: Tree = STANDARD
    # Mount options. `fsoffset`, `format` and `blocksize` also reach the zrofs command.
    options: Mapping[str, object] = field(default_factory=dict)
    # How many extra devices the builder writes.
    devices: int = 0


@dataclass(frozen=True, kw_only=True)
class Case(Recipe):
    """A valid image."""

    keeps: Keeps = Keeps()
    # What it reads back as, where that is not `tree`: cut owners or an added lost+found, say.
    expect: Tree | None = None
    # For a container, which shows one `disk.img`: the type of filesystem in that, or "raw".
    payload: str | None = None


@dataclass(frozen=True, kw_only=True)
class Bad(Recipe):
    """An image that must be refused, at mount or when it is walked and read."""

    tree: Tree = TINY
    # Words that `zrofs check` must print, and that the module must log.
    cause: str
    # False if only `zrofs check` can name the cause. The module must still come to no harm.
    module_names_it: bool = True
    # Files of the tree that must still read correctly.
    intact: tuple[str, ...] = ()
