# SPDX-License-Identifier: GPL-2.0
"""The zrofs command itself: paths, output forms, escaping and exit codes."""

import json
import os
import pty
import re
import subprocess
from pathlib import Path

import pytest
from images import catalog
from images.case import run
from images.trees import noise
from test_images import ZROFS

CONTENT = noise(10_000)
HOSTILE = b"\x1b[2J\xc2\x9b\xff"
HOLE = 1 << 33


def zrofs(*words, status=0, stdout=subprocess.PIPE):
    done = subprocess.run([ZROFS, *words], stdout=stdout, stderr=subprocess.PIPE, check=False)
    assert done.returncode == status, done.stderr
    return done


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    tree = tmp_path_factory.mktemp("tree")
    (tree / "dir/sub").mkdir(parents=True)
    (tree / "dir/file").write_bytes(CONTENT)
    (tree / os.fsdecode(HOSTILE)).touch()
    with (tree / "hole").open("wb") as hole:
        hole.truncate(HOLE)
    for name, target in {"deep": "/dir/sub", "up": "../../dir/file", "loop": "loop"}.items():
        (tree / name).symlink_to(target)
    os.utime(tree / "deep", (10**9, 10**9), follow_symlinks=False)
    path = tmp_path_factory.mktemp("volume") / "image"
    run("mke2fs", "-q", "-t", "ext2", "-b", 4096, "-L", "2024", "-d", tree, path, "1M")
    return path


@pytest.mark.parametrize("path", ["dir/file", "/dir//./file", "deep/../file", "up"])
def test_paths_resolve_within_the_image(volume, path):
    assert zrofs("cat", volume, path).stdout == CONTENT


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("missing", b"no such file"),
        ("dir/file/x", b"not a directory"),
        ("dir", b"not a regular file"),
        ("loop", b"too many symlinks"),
    ],
)
def test_cat_names_a_bad_path_and_goes_on(volume, path, cause):
    done = zrofs("cat", volume, path, "dir/file", status=3)
    assert cause in done.stderr
    assert done.stdout == CONTENT


def test_ls_forms(volume):
    assert zrofs("ls", volume, "dir").stdout == b"file\nsub\n"
    assert zrofs("ls", "-R", volume, "dir").stdout == b"dir/file\ndir/sub\n"
    assert zrofs("ls", volume, "dir", "no", "up", status=3).stdout == b"dir/file\ndir/sub\nup\n"


def test_ls_shows_local_times(volume, monkeypatch):
    monkeypatch.setenv("TZ", "EET-2")
    listing = zrofs("ls", "-l", volume, "deep").stdout
    assert listing.endswith(b" 8 2001-09-09 03:46 deep -> /dir/sub\n")


def test_map_takes_several_paths(volume):
    maps = json.loads(zrofs("map", "--json", volume, "dir/file", "hole").stdout)
    assert [(it["path"], it["size"]) for it in maps] == [("dir/file", len(CONTENT)), ("hole", HOLE)]


def test_names_are_escaped_only_for_a_terminal(volume):
    assert HOSTILE in zrofs("ls", volume).stdout.split(b"\n")
    reader, terminal = pty.openpty()
    with open(reader, "rb", buffering=0) as screen, open(terminal, "wb") as stdout:
        zrofs("ls", volume, stdout=stdout)
        assert screen.readline() == rb"\x1b[2J\xc2\x9b\xff" + b"\r\n"
    listing = zrofs("ls", "--json", volume).stdout
    assert b"\xc2\x9b" not in listing
    assert (b"./" + HOSTILE).hex() in [entry.get("path_hex") for entry in json.loads(listing)]


def test_holes_are_mapped_and_checked(volume):
    extents = json.loads(zrofs("map", "--json", volume, "hole").stdout)["extents"]
    assert {extent["kind"] for extent in extents} == {"hole"}
    assert sum(extent["length"] for extent in extents) == HOLE
    report = json.loads(zrofs("check", "--json", volume).stdout)
    assert report["bytes"] > HOLE
    assert report["damaged"] == []


def test_info_at_an_offset(volume, tmp_path):
    shifted = tmp_path / "shifted"
    shifted.write_bytes(bytes(0x123) + volume.read_bytes())
    facts = json.loads(zrofs("info", "--json", "--offset", "0x123", shifted).stdout)
    assert (facts["format"], facts["label"], facts["mountable"]) == ("e2compr", "2024", True)
    assert facts["block_size"] == 4096
    assert b"using the e2compr image at offset 291" in zrofs("info", shifted).stderr
    refusal = zrofs("info", "--offset=1", shifted, status=1).stdout
    assert b"no: not an image of a known format" in refusal


@pytest.mark.parametrize(("text", "offset"), [("3k", 3072), ("1M", 1 << 20), ("0x2KiB", 2048)])
def test_sizes_take_units_and_format_names_any_case(volume, tmp_path, text, offset):
    shifted = tmp_path / "shifted"
    shifted.write_bytes(bytes(offset) + volume.read_bytes())
    for name in ("ext2", "E2Compr"):
        done = zrofs("cat", "--offset", text, "--format", name, shifted, "dir/file")
        assert done.stdout == CONTENT


def test_a_bad_value_lists_the_good_ones(volume):
    assert b"squashfs, cramfs" in zrofs("ls", "--format", "fat", volume, status=2).stderr
    assert b"k, M or G" in zrofs("ls", "--offset", "ten", volume, status=2).stderr
    assert b"too large" in zrofs("ls", "--block-size", "4G", volume, status=2).stderr


def test_each_wrong_source_has_its_own_cause(volume, tmp_path):
    (tmp_path / "empty").touch()
    os.mkfifo(tmp_path / "fifo")
    for words, status, cause in (
        ([tmp_path / "empty"], 1, "it is empty"),
        ([tmp_path / "fifo"], 3, "it is a pipe"),
        (["--format=erofs", volume], 1, "the image is e2compr"),
        ([tmp_path / "missing"], 3, "No such file"),
    ):
        done = zrofs("check", "--json", *words, status=status)
        report = json.loads(done.stdout)
        assert cause in report["error"]
        assert report["damaged"] == [{"path": ".", "error": report["error"]}]
        assert done.stderr.decode() == f"zrofs: {report['error']}\n"


@pytest.mark.parametrize(
    "image",
    ["squashfs/gzip-no-fragments", "erofs/no-inline", "cramfs/default", "e2compr/plain-1k"],
)
def test_truncation_gives_both_sizes(image, tmp_path):
    whole, cut = catalog.image(image).read_bytes(), tmp_path / "cut"
    cut.write_bytes(whole[: len(whole) // 8])
    sizes = f"expected at least {len(whole)} bytes, found {len(whole) // 8}".encode()
    assert sizes in zrofs("check", cut, status=1).stderr
    # Only SquashFS has its tables at the end.
    info = zrofs("info", cut, status=int(image.startswith("squashfs"))).stdout
    assert sizes in info
    assert b" yes\n" not in info


def test_exit_codes(volume, tmp_path):
    zrofs("ls", "--format", "erofs", volume, status=1)
    zrofs("ls", "--format", "fat", volume, status=2)
    zrofs("ls", tmp_path / "missing", status=3)
    zrofs("ls", tmp_path, status=3)
    with Path("/dev/full").open("wb") as full:
        zrofs("ls", volume, status=3, stdout=full)
        done = zrofs("cat", volume, "dir/file", status=3, stdout=full)
        assert b"no space left on device" in done.stderr.lower()


@pytest.mark.parametrize("target", ["man", "bash", "zsh", "fish"])
def test_generated_files_cover_the_subcommands(target):
    text = zrofs("generate", target).stdout
    assert all(word in text for word in (b"manifest", b"attach", b"uncompress"))


def test_the_man_page_has_its_sections_and_the_mount_options():
    page = zrofs("generate", "man").stdout.decode()
    headings = [line[4:] for line in page.splitlines() if line.startswith(".SH ")]
    assert headings[2:5] == ["DESCRIPTION", "COMMANDS", "MOUNT OPTIONS"]
    assert headings[5:9] == ["FUSE", "OTHER NAMES", "FILES", "EXAMPLES"]
    usage = (Path(__file__).parents[1] / "Documentation/usage.md").read_text()
    table = usage.partition("| Option | Meaning |")[2].partition("\n\n")[0]
    options = re.findall(r"(?m)^\| `(\w+)", table)
    assert options
    assert [option for option in options if option not in page] == []
