# SPDX-License-Identifier: GPL-2.0
"""The command as people type it: patterns, the options of ls and tar, and shut directories."""

import hashlib
import io
import json
import subprocess
import tarfile

import pytest
from images.case import run
from images.trees import MIB, noise
from test_command import zrofs
from test_extract import POWERLESS, names, squashed
from test_images import ZROFS

FILES = {
    "a/x.conf": b"1",
    "a/b/y.conf": b"2",
    "a/b/z": noise(5000),
    "a.b/c": bytes(1023 * 1024 + 1),
    "a-": bytes(10 * MIB + 1),
    "a0": b"",
    "[x]": b"3",
    ".hidden": b"4",
}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return squashed(tmp_path_factory.mktemp("typed"), FILES)


def listed(*words):
    return zrofs("ls", *words).stdout.decode().splitlines()


@pytest.mark.parametrize(
    ("words", "files"),
    [
        (["*.conf"], ["a/b/y.conf", "a/x.conf"]),
        (["a/*.conf"], ["a/x.conf"]),
        (["/a/**/?"], ["a/b/y.conf", "a/b/z"]),
        (["[x]"], ["[x]"]),
        (["a", "--exclude", "*.conf"], ["a/b/z"]),
        (["--exclude", "a/b/", "--exclude=a?*", "--exclude", "/[.[]*"], ["a/x.conf"]),
        (["a/b/z", "a0", "--exclude=b"], ["a0"]),
    ],
)
def test_patterns(made, words, files, tmp_path):
    zrofs("extract", made, tmp_path, *words)
    assert [name for name in names(tmp_path) if name in FILES] == files
    paths = (path.removeprefix("./") for path in listed("-R", made, *words))
    assert [path for path in paths if path in FILES] == files


def test_a_pattern_that_matches_nothing_is_a_missing_path(made, tmp_path):
    assert b"*.none: no such file" in zrofs("extract", made, tmp_path, "*.none", status=3).stderr
    assert b"invalid pattern" in zrofs("ls", made, "--exclude=[", status=2).stderr


def test_a_listing_is_sorted_by_whole_paths(made):
    assert listed("-R", made) == sorted(f"./{name}" for name in names(made.with_name("tree")))


def test_json_has_hashes_and_is_laid_out_as_one_value(made):
    text = zrofs("ls", "-R", "--json", "--sha256", made).stdout.decode()
    assert text == json.dumps(json.loads(text), indent=2) + "\n"
    hashes = {it["path"][2:]: it["sha256"] for it in json.loads(text) if it["type"] == "f"}
    assert hashes == {name: hashlib.sha256(data).hexdigest() for name, data in FILES.items()}


def test_the_options_of_ls(made):
    assert listed("-la", made) == listed("-l", made)
    for name in FILES:
        theirs = run("ls", "-lh", made.with_name("tree") / name).split()[4]
        assert listed("-lh", made, name)[0].split()[5] == theirs
    assert listed("-h") == listed("--help") == listed("-h", made)


def test_mistakes_get_a_sentence(made):
    assert b"'extract'" in zrofs("extarct", made, status=2).stderr
    assert b"numbered from 1" in zrofs("ls", "-n", "0", made, status=2).stderr


def test_verbose_and_quiet(made, tmp_path):
    paths = sorted([".", *listed("-R", made)])
    for command, *rest in ["check"], ["extract", tmp_path / "out"], ["extract", "--tar", "-"]:
        assert sorted(zrofs(command, "-v", made, *rest).stderr.decode().splitlines()) == paths
    (tmp_path / "file").write_bytes(b"header" + made.read_bytes())
    assert zrofs("ls", tmp_path / "file").stderr
    before, after = zrofs("-q", "ls", tmp_path / "file"), zrofs("ls", "-q", tmp_path / "file")
    assert (before.stdout, before.stderr) == (after.stdout, b"")
    assert (
        zrofs("ls", "-q", tmp_path / "file", "no", status=3).stderr
        == b"zrofs: no: no such file or directory\n"
    )


def test_a_dash_is_standard_output(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with tarfile.open(fileobj=io.BytesIO(zrofs("extract", made, "-").stdout)) as tar:
        assert tar.extractfile("./a/b/z").read() == FILES["a/b/z"]
    zrofs("extract", "--all", made, "-", status=1)
    assert names(tmp_path) == []


@pytest.mark.parametrize(
    ("name", "tool"),
    [
        ("a.tar.gz", "gzip"),
        ("a.TGZ", "gzip"),
        ("a.tar.xz", "xz"),
        ("a.tar.zst", "zstd"),
        ("a.tbz2", "bzip2"),
    ],
)
def test_an_archive_is_compressed_as_its_name_says(made, name, tool, tmp_path):
    zrofs("extract", "--tar", made, tmp_path / name)
    plain = subprocess.check_output([tool, "-dc"], input=(tmp_path / name).read_bytes())
    assert plain == zrofs("extract", made, "-").stdout


def test_a_name_that_promises_another_compression_is_refused(made, tmp_path):
    assert b".lz4" in zrofs("extract", "--tar", made, tmp_path / "a.tar.lz4", status=1).stderr
    assert names(tmp_path) == []


def powerless(*words):
    return subprocess.run([*POWERLESS, ZROFS, *words], capture_output=True, text=True, check=False)


def test_shut_directories_are_overwritten(tmp_path):
    entries = [f"d{mode} d {mode} 0 0" for mode in (111, 311, 0)] + [
        f"d{mode}/f f 644 0 0 echo" for mode in (111, 311, 0)
    ]
    image = squashed(
        tmp_path, {"a": b""}, "-root-mode", "555", *(w for it in entries for w in ("-p", it))
    )
    for options in [], ["--overwrite"]:
        done = powerless("extract", "-q", *options, image, tmp_path / "out")
        assert (done.returncode, done.stderr) == (0, "")
    modes = [
        (tmp_path / "out" / name).stat().st_mode & 0o777 for name in (".", "d111", "d311", "d0")
    ]
    assert modes == [0o555, 0o111, 0o311, 0]


def test_an_unwritable_directory_is_one_error(made, tmp_path):
    tmp_path.chmod(0o500)
    for options in [], ["--overwrite"]:
        done = powerless("extract", *options, made, tmp_path)
        assert (done.returncode, done.stderr.count("\n")) == (3, 1)


def test_names_that_differ_in_case_are_kept_where_the_target_can(tmp_path):
    files = {"HOME": b"1", "home": b"2", "Dir/a": b"3", "dir/b": b"4"}
    image = squashed(tmp_path, files)
    for options in [], ["--overwrite"]:
        zrofs("extract", *options, image, tmp_path / "out")
        run("diff", "-r", tmp_path / "tree", tmp_path / "out")
