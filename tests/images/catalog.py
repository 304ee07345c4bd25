# SPDX-License-Identifier: GPL-2.0
"""Every recipe by its id, such as `squashfs/xz` or `erofs/bad-magic`, and the built images."""

import fcntl
import hashlib
import importlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from .case import Bad, Case, Recipe

HERE = Path(__file__).parent
FORMATS = ["squashfs", "erofs", "cramfs", "e2compr", "lofi", "simg", "cloop"]
ZROFS = Path(os.environ["CARGO_TARGET_DIR"], "debug/zrofs")
STORE = Path(os.environ["ZROFS_BUILD"], "images")


@cache
def recipes(group: str) -> dict[str, Recipe]:
    module = importlib.import_module(f"{__package__}.{group}")
    found: dict[str, Recipe] = {f"{group}/{case.name}": case for case in module.CASES}
    found |= {f"{group}/bad-{bad.name}": bad for bad in module.BAD}
    if len(found) != len(module.CASES) + len(module.BAD):
        raise ValueError(f"two {group} images have one name")
    return found


def recipe(name: str) -> Recipe:
    return recipes(name.partition("/")[0])[name]


def cases() -> dict[str, Case]:
    return {n: r for group in FORMATS for n, r in recipes(group).items() if isinstance(r, Case)}


def bad_images() -> dict[str, Bad]:
    return {n: r for group in FORMATS for n, r in recipes(group).items() if isinstance(r, Bad)}


@cache
def group_folder(group: str) -> Path:
    """Named after the toolchain and all the code that could shape the group's images."""
    disks = dict.fromkeys(("lofi", "simg", "cloop"), ("e2compr", "lofi"))
    borrows_from = (dict.fromkeys(("sample", "wrapped", "fleet"), FORMATS) | disks).get(group, [])
    others = tuple({*FORMATS, "sample", "system", "wrapped", "fleet"} - {group, *borrows_from})
    digest = hashlib.sha256(os.fsencode(os.environ["ZROFS_TOOLCHAIN"]))
    for source in sorted(HERE.rglob("*.py")):
        if not str(source.relative_to(HERE)).startswith(others):
            digest.update(source.read_bytes())
    return STORE / f"{group}-{digest.hexdigest()[:12]}"


def folder(name: str) -> Path:
    group, _, rest = name.partition("/")
    return group_folder(group) / rest


def failure_path(name: str) -> Path:
    return Path(f"{folder(name)}.failure")


def build(names: Iterable[str]) -> None:
    """Builds those of the images that are not cached."""
    STORE.mkdir(parents=True, exist_ok=True)
    with (STORE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        missing = [name for name in dict.fromkeys(names) if not folder(name).exists()]
        for group in {name.partition("/")[0] for name in missing}:
            for old in set(STORE.glob(f"{group}-*")) - {group_folder(group)}:
                shutil.rmtree(old)
        if missing:
            subprocess.run(
                ["fakeroot", sys.executable, "-m", str(__package__), *missing],
                cwd=HERE.parent,
                # In a user namespace the real chown fails in a way that fakeroot passes on.
                env={**os.environ, "FAKEROOTDONTTRYCHOWN": "1"},
                check=True,
            )


def image(name: str) -> Path:
    """The path of an image that `build` was asked for."""
    if not folder(name).exists():
        raise RuntimeError(f"building {name} failed:\n{failure_path(name).read_text()}")
    return folder(name) / "image"
