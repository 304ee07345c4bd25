# SPDX-License-Identifier: GPL-2.0
"""Images whose content is in an object store."""

import json
import tarfile

import pytest
from images import composefs
from images.trees import MIB, noise
from test_command import zrofs
from test_extract import names

# fs-verity's tree has no level, one and two for these.
FILES = {"small": noise(4096), "middle": noise(4097), "large": noise(2 * MIB + 1)}


@pytest.fixture
def made(tmp_path):
    return composefs.build(tmp_path, FILES)


def object_of(store, name):
    return next(path for path in store.glob("*/*") if path.read_bytes() == FILES[name])


def test_without_the_store_each_object_is_named(made, tmp_path):
    image, store = made
    where = f"object /{object_of(store, 'small').relative_to(store)}: ".encode()
    for command, *rest in (
        ["cat", "small"],
        ["check"],
        ["extract", tmp_path / "out"],
        ["extract", "-"],
        ["ls", "--manifest"],
    ):
        errors = zrofs(command, image, *rest, status=1).stderr
        assert where in errors
        assert b"--objects" in errors
    assert not set(FILES) & set(names(tmp_path / "out"))


def test_with_the_store_it_shows_as_a_mount_does(made, tmp_path):
    image, option = made[0], f"--objects={made[1]}"
    zrofs("check", option, image)
    zrofs("extract", option, image, tmp_path / "out")
    zrofs("extract", option, "--tar", image, tmp_path / "a.tar")
    assert names(tmp_path / "out") == sorted(FILES)
    with tarfile.open(tmp_path / "a.tar") as tar:
        for name, content in FILES.items():
            assert zrofs("cat", option, image, name).stdout == content
            assert (tmp_path / "out" / name).read_bytes() == content
            assert tar.extractfile(f"./{name}").read() == content
    (listed,) = json.loads(zrofs("ls", "--json", option, image, "small").stdout)
    assert [it["name"] for it in listed["xattrs"]] == ["trusted.overlay.opaque"]


def test_a_wrong_object_fails_its_file(made):
    image, store = made
    small, middle, large = (object_of(store, name) for name in FILES)
    small.unlink()
    middle.write_bytes(b"short")
    large.write_bytes(FILES["large"][:-1] + bytes([FILES["large"][-1] ^ 1]))
    for name, cause in ("small", b"lacks"), ("middle", b"wrong size"), ("large", b"wrong digest"):
        done = zrofs("cat", f"--objects={store}", image, name, status=1)
        assert (done.stdout, cause in done.stderr) == (b"", True)


def test_no_name_leads_out_of_the_store(made):
    image, store = made
    name = str(object_of(store, "small").relative_to(store)).encode()
    image.write_bytes(image.read_bytes().replace(name, b".." + name[2:]))
    assert (
        b"leaves the store" in zrofs("cat", f"--objects={store}", image, "small", status=1).stderr
    )
