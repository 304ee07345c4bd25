# SPDX-License-Identifier: GPL-2.0
"""What the host tests and the guest tests share: options, the zrofs command and the images."""

import subprocess
from pathlib import Path

import pytest
from images import catalog

# The images of --images. One in a folder named `wrapped` holds the filesystem of its manifest, and
# one in `firmware` may hold others too.
OUTSIDE = {"public_image", "wrapped_image", "firmware_image"}


def kind_of(image):
    kind = f"{image.parent.name}_image"
    return kind if kind in OUTSIDE else "public_image"


def pytest_addoption(parser):
    parser.addoption(
        "--images",
        metavar="DIR",
        action="append",
        default=[],
        help="also check the images under DIR",
    )
    parser.addoption("--kernels", metavar="NAMES", help="run guest tests on these kernels only")


def pytest_generate_tests(metafunc):
    for name in OUTSIDE.intersection(metafunc.fixturenames):
        found = {}
        for folder in metafunc.config.getoption("images"):
            paths = [p for p in Path(folder).resolve().rglob("*") if p.suffix in (".img", ".lofi")]
            if not paths:
                raise pytest.UsageError(f"there is no *.img or *.lofi under {folder}")
            paths = [p for p in paths if kind_of(p) == name]
            found |= {path: f"{path.parent.name}/{path.stem}" for path in sorted(paths)}
        metafunc.parametrize(name, list(found), ids=list(found.values()))


def parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def kernels_of(item):
    """A test that names no kernel goes with either of the two that get every test."""
    machine = parameters(item).get("machine")
    kernel = machine.kernel if machine else parameters(item).get("kernel")
    return {kernel} if kernel else {"debian", "stable"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # Without --images these tests do not exist, which is not the same as being skipped.
    items[:] = [
        item
        for item in items
        if all(isinstance(parameters(item).get(name, Path()), Path) for name in OUTSIDE)
    ]
    if kernels := config.getoption("kernels"):
        items[:] = [item for item in items if kernels_of(item) & set(kernels.split())]


def pytest_collection_finish(session):
    """Builds the zrofs command, and each image that a selected test has as its `image`."""
    if not session.items or session.testsfailed or session.config.option.collectonly:
        return
    subprocess.run(["cargo", "build", "--quiet"], cwd=session.config.rootpath, check=True)
    catalog.build(filter(None, (parameters(item).get("image") for item in session.items)))
