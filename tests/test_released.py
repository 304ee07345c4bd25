# SPDX-License-Identifier: GPL-2.0
"""The command reads the images of the first release, and undoes what that compressed."""

import shutil

import pytest
from images import catalog, expected, released
from images.case import run

IMAGES = list(catalog.recipes("released"))


@pytest.mark.parametrize("image", IMAGES)
def test_contents(image):
    path = catalog.image(image)
    run(catalog.ZROFS, "check", path)
    found = expected.of_manifest(run(catalog.ZROFS, "ls", "--manifest", path).encode())
    wanted = expected.of_case(catalog.recipe(image), path)
    assert {r.path: r.windows for r in found} == {r.path: r.windows for r in wanted}


@pytest.mark.parametrize("image", [name for name in IMAGES if "lofi" in name])
def test_lofi_uncompresses(image, tmp_path):
    shutil.copy(catalog.image(image), tmp_path)
    run(catalog.ZROFS, "lofi", "uncompress", tmp_path / "image")
    assert (tmp_path / "image").read_bytes() == released.PAYLOAD


@pytest.mark.parametrize("image", [name for name in IMAGES if "e2compr" in name])
def test_e2compr_uncompresses(image, tmp_path):
    copy = shutil.copy(catalog.image(image), tmp_path)
    assert "encoded" in run(catalog.ZROFS, "map", copy, "dir/lines")
    run(catalog.ZROFS, "e2compr", "uncompress", copy)
    run("e2fsck", "-fn", copy)
    assert run("debugfs", "-R", "cat dir/lines", copy).encode() == released.LINES
