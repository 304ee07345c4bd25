# SPDX-License-Identifier: GPL-2.0
"""Paths, builds and the cache."""

import fcntl
import functools
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

KIB = 1 << 10
MIB = 1 << 20

TOP = Path(__file__).resolve().parents[3]
CACHE = Path(os.environ["ZROFS_CACHE"]) / "bench"
OUTPUT = Path(os.environ["ZROFS_BUILD"]) / "bench"
CARGO_OUTPUT = Path(os.environ["CARGO_TARGET_DIR"])


class BenchError(Exception):
    """A failure whose message says all that the user needs."""


def say(message: str) -> None:
    print(f"bench: {message}", file=sys.stderr, flush=True)


def output_of(*command: str | Path) -> str:
    return subprocess.check_output(command, cwd=TOP, text=True).strip()


@functools.cache
def agent_program() -> Path:
    output_of("cargo", "build", "--quiet", "--release", "--package", "zrofs-guest")
    return CARGO_OUTPUT / "release/zrofs-guest"


@functools.cache
def zrofs_program() -> Path:
    """The build that qemu/run makes anyway. It only writes images, and is not timed."""
    output_of("cargo", "build", "--quiet")
    return CARGO_OUTPUT / "debug/zrofs"


def keep(module: Path) -> Path:
    """A copy of a build that every guest can reach, and that the next build leaves alone."""
    digest = hashlib.sha256(module.read_bytes()).hexdigest()
    return cached("module", digest, lambda path: shutil.copyfile(module, path))


def cached(name: str, recipe: str, make: Callable[[Path], object]) -> Path:
    """The file or folder that `make` creates at the path it is given, made once per recipe."""
    path = CACHE / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if path.exists():
        return path
    CACHE.mkdir(exist_ok=True)
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            say(f"making {name} (once)")
            with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
                make(Path(scratch) / name)
                shutil.move(Path(scratch) / name, path)
    return path
