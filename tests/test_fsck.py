# SPDX-License-Identifier: GPL-2.0
"""`fsck.zrofs`, by itself and under util-linux's `fsck`."""

import os

import pytest
from fuse_mounts import named, run
from images.trees import KIB, text


@pytest.fixture
def files(tmp_path):
    (tmp_path / "file").write_bytes(text(100 * KIB))
    run("mksquashfs", tmp_path / "file", tmp_path / "good")
    good = (tmp_path / "good").read_bytes()
    contents = {
        "bad": good[:200] + bytes(50) + good[250:],
        "cut": good[:5000],
        "other": b"no image\n" * 999,
    }
    contents["one-cut"] = b"header" + good + contents["cut"]
    contents["two"] = b"header" + good + contents["bad"]
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def test_exit_status(files):
    fsck = named("fsck.zrofs", files / "bin")
    assert run(fsck, "good", cwd=files).stdout.endswith(", clean\n")
    for flags in "-a", "-p", "-n", "-y", "-fy", "-r", "-C0", "-C-1":
        run(fsck, flags, "good", cwd=files)
        assert "corrupt image" in run(fsck, flags, "bad", cwd=files, status=4).stderr
    statuses = {"cut": 4, "two": 4, "one-cut": 4, "other": 8, "absent": 8, "bad absent": 12}
    for names, status in statuses.items():
        run(fsck, *names.split(), cwd=files, status=status)
    run(fsck, "-Z", "good", cwd=files, status=16)
    run(fsck, cwd=files, status=16)


@pytest.mark.parametrize("kind", ["zrofs", "squashfs"])
def test_fsck_finds_it(kind, files):
    folder = named(f"fsck.{kind}", files / "bin").parent
    (files / "fstab").write_text(f"{files}/bad /mnt {kind} defaults 0 2\n")
    variables = {"PATH": f"{folder}:{os.environ['PATH']}", "FSTAB_FILE": f"{files}/fstab"}
    assert "damaged" in run("fsck", "-A", "-a", env=variables, status=4).stdout
    assert "damaged" in run("fsck", "-t", kind, files / "bad", env=variables, status=4).stdout
