# SPDX-License-Identifier: GPL-2.0
"""Imports run one way: no file of a checked folder depends on itself through others."""

import graphlib
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"
FOLDERS = ["format/erofs", "read"]


def spell_out(tree):
    """The paths in a `use` tree."""
    group = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if not group:
        return [path for path in tree.split(",") if path]
    paths = ",".join(group[1] + name for name in group[2].split(",") if name)
    return spell_out(tree[: group.start()] + paths + tree[group.end() :])


def paths_in(file):
    """Every path that the file's code names, in a `use` or in place. A visibility is no import."""
    code = re.sub(r"//.*|\bpub\(in [\w:]+\)", "", file.read_text())
    for tree in re.findall(r"\buse ([^;]+);", code):
        yield from spell_out(re.sub(r"\s+as\s+\w+|\s", "", tree))
    yield from re.findall(r"(?<![\w:])\w+(?:::\w+)+", re.sub(r"\buse [^;]+;", "", code))


def imports(root, folder):
    """For each module under the folder, the others there that it names."""
    files = {}
    for file in (root / folder).rglob("*.rs"):
        parts = file.relative_to(root).with_suffix("").parts
        files[parts[:-1] if parts[-1] == "mod" else parts] = file

    def owner(module, path):
        names = path.split("::")
        if names[0] not in ("crate", "super", "self") and (*module, names[0]) not in files:
            return None
        for name in names:
            steps = {"crate": (), "super": module[:-1], "self": module}
            module = steps.get(name, (*module, name))
        while module and module not in files:
            module = module[:-1]
        return module or None

    return {
        module: {owner(module, path) for path in paths_in(file)} - {None, module}
        for module, file in files.items()
    }


def circle_in(root, folder):
    try:
        graphlib.TopologicalSorter(imports(root, folder)).prepare()
    except graphlib.CycleError as error:
        return ["::".join(module) for module in error.args[1]]
    return None


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_circle_of_imports(folder):
    assert any(imports(SOURCE, folder).values())
    assert circle_in(SOURCE, folder) is None


@pytest.mark.parametrize(
    "closing",
    [
        "use super::super::Top;",
        "use crate::top::{first::{self, First as Other}, Thing};",
        "use super::{\n    super::first::First,\n};",
        "fn call() { crate::top::first::run() }",
    ],
)
def test_a_circle_is_found(tmp_path, closing):
    (tmp_path / "top/inner").mkdir(parents=True)
    (tmp_path / "top/mod.rs").write_text("mod first; mod inner; pub use first::First;")
    (tmp_path / "top/first.rs").write_text("use super::inner::last::Last;")
    (tmp_path / "top/inner/mod.rs").write_text("pub mod last;")
    last = tmp_path / "top/inner/last.rs"
    last.write_text("/// See [`First`](crate::top::first::First).\nuse core::ops::Range;")
    assert circle_in(tmp_path, "top") is None
    last.write_text("pub(in crate::top) struct Last;")
    assert circle_in(tmp_path, "top") is None
    last.write_text(closing)
    assert "top::inner::last" in circle_in(tmp_path, "top")
