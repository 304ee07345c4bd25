# SPDX-License-Identifier: GPL-2.0
"""Imports run one way: no file of src depends on itself through others."""

import graphlib
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src"
# The host's crates. All other folders are the module's.
CRATES = ["command", "compat", "library"]
# In these, a file may not even use what a mod.rs above it defines, if that uses the file.
STRICT = [
    "read",
    *(f"format/{path.parent.name}" for path in sorted(SOURCE.glob("format/*/mod.rs"))),
]


def spell_out(tree):
    """The paths in a `use` tree."""
    group = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if not group:
        return [path for path in tree.split(",") if path]
    paths = ",".join(group[1] + name for name in group[2].split(",") if name)
    return spell_out(tree[: group.start()] + paths + tree[group.end() :])


def code_of(file):
    """Without comments. A visibility is no import."""
    return re.sub(r"//.*|\bpub\(in [\w:]+\)", "", file.read_text())


def uses_in(code):
    for tree in re.findall(r"\buse ([^;]+);", code):
        yield from spell_out(re.sub(r"\s+as\s+\w+|\s", "", tree))


def paths_in(code):
    """Every path that the code names, in a `use` or in place."""
    yield from uses_in(code)
    yield from re.findall(r"(?<![\w:])\w+(?:::\w+)+", re.sub(r"\buse [^;]+;", "", code))


class Modules:
    """The files under `folder` of the crate at `root`."""

    def __init__(self, root, folder=".", without=()):
        self.code = {}
        for file in (root / folder).rglob("*.rs"):
            parts = file.relative_to(root).with_suffix("").parts
            is_top = parts[-1] == "mod" or parts in (("lib",), ("main",), ("zrofs",))
            if parts[0] not in without:
                self.code[parts[:-1] if is_top else parts] = code_of(file)

    def locate(self, module, path):
        """The file that a path leads into, and the name that it takes from there."""
        names = path.split("::")
        if names[0] not in ("crate", "super", "self") and (*module, names[0]) not in self.code:
            return None, None
        for name in names:
            steps = {"crate": (), "super": module[:-1], "self": module}
            module = steps.get(name, (*module, name))
        for end in reversed(range(len(module) + 1)):
            if module[:end] in self.code:
                return module[:end], module[end:][:1]
        return None, None

    def origin(self, module, path):
        """The same file, or the one from which that has the name in turn."""
        owner, name = self.locate(module, path)
        for passed_on in uses_in(self.code.get(owner, "")):
            if (passed_on.rpartition("::")[2],) == name and (owner, passed_on) != (module, path):
                return self.origin(owner, passed_on)
        return owner

    def strict_imports(self):
        return {
            module: {self.locate(module, path)[0] for path in paths_in(code)} - {None, module}
            for module, code in self.code.items()
        }

    def imports(self):
        """What a mod.rs itself defines is common ground for the files below it."""
        return {
            module: {self.origin(module, path) for path in paths_in(code)}
            - {None, *(module[:end] for end in range(len(module) + 1))}
            for module, code in self.code.items()
        }


def circle_in(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return ["::".join(module) for module in error.args[1]]
    return None


@pytest.mark.parametrize("crate", [".", *CRATES])
def test_no_circle_of_imports_in_a_crate(crate):
    imports = Modules(SOURCE / crate, without=CRATES).imports()
    assert any(imports.values())
    assert circle_in(imports) is None


@pytest.mark.parametrize("folder", STRICT)
def test_no_circle_of_imports_through_a_mod_rs(folder):
    imports = Modules(SOURCE, folder).strict_imports()
    assert any(imports.values())
    assert circle_in(imports) is None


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
    assert circle_in(Modules(tmp_path, "top").strict_imports()) is None
    last.write_text("pub(in crate::top) struct Last;")
    assert circle_in(Modules(tmp_path, "top").strict_imports()) is None
    last.write_text(closing)
    assert "top::inner::last" in circle_in(Modules(tmp_path, "top").strict_imports())


def test_a_circle_is_found_behind_a_name_that_is_passed_on(tmp_path):
    (tmp_path / "lib.rs").write_text("mod one; mod two; pub use one::One; use two::Two; struct Own;")
    (tmp_path / "one.rs").write_text("use crate::Two;")
    (tmp_path / "two.rs").write_text("use crate::Own;")
    assert circle_in(Modules(tmp_path).imports()) is None
    (tmp_path / "two.rs").write_text("use super::One;")
    assert set(circle_in(Modules(tmp_path).imports())) == {"one", "two"}
