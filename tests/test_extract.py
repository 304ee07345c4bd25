# SPDX-License-Identifier: GPL-2.0
"""`zrofs extract`, against the tree that went in, and with images that mean harm."""

import os
import pickle
import resource
import shlex
import signal
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pytest
from images import catalog, expected
from images.case import run
from images.trees import GIB, HUGE, KIB, MIB, STANDARD, noise, text
from test_command import zrofs
from test_images import ZROFS, arguments, assert_match

CASES = {n: case for n, case in catalog.cases().items() if case.payload in (None, "ext2")}
LIGHT = [n for n, case in CASES.items() if case.tree is not HUGE and len(case.tree.entries) < 1000]
FULL = ["sample/squashfs", "sample/erofs"]
FIELDS = set(expected.Row._fields)
IS_ROOT = os.geteuid() == 0 and "4294967295" in Path("/proc/self/uid_map").read_text()
AS_ROOT = [] if IS_ROOT else ["env", "FAKEROOTDONTTRYCHOWN=1", "fakeroot"]
POWERLESS = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


def line(*words):
    return shlex.join(map(str, words))


def after(command, folder, wanted=()):
    """What a shell command leaves in a folder, if it has the powers of root."""
    listing = line(sys.executable, Path(__file__).with_name("on_disk.py"), folder)
    done = subprocess.run(
        [*AS_ROOT, "sh", "-ec", f"{command}; {listing}"], capture_output=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert b"left out" not in done.stderr or "--tar" in command
    rows = pickle.loads(done.stdout)
    inodes, firsts = (
        {row.path: inode for row, inode in rows},
        {row.path: row.link_to for row in wanted},
    )
    return [
        row._replace(link_to=firsts[row.path]) if inodes.get(firsts.get(row.path)) == inode else row
        for row, inode in rows
    ]


def rows_of(image):
    case = catalog.recipe(image)
    return expected.of_tree(case.expect or case.tree, case.keeps)


def squashed(folder, files, *options):
    """An image of files by path. Text stands for a symlink's target, and a Path for a link's."""
    for path, content in files.items():
        (folder / "tree" / path).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / "tree" / path).symlink_to(content)
        elif isinstance(content, Path):
            (folder / "tree" / path).hardlink_to(folder / "tree" / content)
        else:
            (folder / "tree" / path).write_bytes(content)
    run("mksquashfs", folder / "tree", folder / "image", "-quiet", *options)
    return folder / "image"


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


@pytest.mark.parametrize("image", [*FULL, *(n for n in LIGHT if CASES[n].tree is STANDARD)][::2])
def test_the_tree_comes_back(image, tmp_path):
    wanted, out = rows_of(image), tmp_path / "a/b"
    assert_match(after(line(ZROFS, "extract", *arguments(image), out), out, wanted), wanted, FIELDS)


@pytest.mark.parametrize("image", FULL)
def test_gnu_tar_unpacks_the_archive(image, tmp_path):
    wanted = [row for row in rows_of(image) if row.kind != "s"]
    pack = line(*POWERLESS, ZROFS, "extract", "--tar", *arguments(image), "-")
    unpack = line("tar", "-xC", tmp_path, "--numeric-owner", "--xattrs", "--xattrs-include=*")
    assert_match(after(f"{pack} | {unpack}", tmp_path, wanted), wanted, FIELDS)


@pytest.mark.parametrize("image", ["sample/erofs"])
def test_the_archive_has_acls_as_text(image, tmp_path):
    done = zrofs("extract", "--tar", *arguments(image), tmp_path / "a.tar")
    assert b"left out: sockets (2)" in done.stderr
    with tarfile.open(tmp_path / "a.tar") as tar:
        rules = tar.getmember("./xattrs/acl-granted").pax_headers["SCHILY.acl.access"]
    assert rules == "user::rw-,user:1000:r--,group::---,mask::r--,other::---"
    assert (
        b"--overwrite"
        in zrofs("extract", "--tar", *arguments(image), tmp_path / "a.tar", status=3).stderr
    )


def test_public_image_extracts_as_its_manifest(public_image, tmp_path):
    check_public(public_image, tmp_path)


def test_wrapped_image_extracts_as_its_manifest(wrapped_image, tmp_path):
    manifest = zrofs("ls", "--manifest", "--inside", wrapped_image).stdout
    assert manifest == wrapped_image.with_suffix(".manifest").read_bytes()
    check_public(wrapped_image, tmp_path)


def check_public(image, folder):
    found = after(line(ZROFS, "extract", image, folder), folder)
    if (
        image.suffix == ".lofi"
        and (disk := zrofs("cat", image, "disk.img").stdout)[0x8001:0x8006] == b"CD001"
    ):
        sha256 = image.with_suffix(".raw.sha256").read_text().split()[0]
        assert_match(found, expected.of_container(len(disk), sha256), FIELDS)
    else:
        check_rows(found, image.with_suffix(".manifest"))


def check_rows(found, manifest):
    wanted = expected.of_manifest(manifest.read_bytes())
    # Linux gives every symlink the same permissions.
    assert_match(
        found,
        [row._replace(permissions=None) if row.kind == "l" else row for row in wanted],
        FIELDS,
    )


@pytest.mark.parametrize("image", ["sample/erofs"])
def test_an_ordinary_user_is_told_once_what_is_left_out(image, tmp_path):
    command = [*POWERLESS, ZROFS, "extract", *arguments(image), tmp_path]
    for options in ([], ["--overwrite"]):
        done = subprocess.run([*command, *options], capture_output=True, text=True, check=True)
        (message,) = done.stderr.splitlines()
        assert all(word in message for word in ("owners", "device nodes (5)", "xattrs", "--tar"))
    assert (tmp_path / "special/owned").read_bytes() == b"owned\n"
    assert (tmp_path / "special/no-access").stat().st_mode == 0o100000
    assert not (tmp_path / "special/char").exists()


def test_a_program_does_not_become_set_id_for_another_user(tmp_path):
    entries = [
        "program f 6755 12 34 true",
        "shut d 0 0 0",
        "shut/in d 555 0 0",
        "shut/in/a f 4 0 0 true",
    ]
    image = squashed(tmp_path, {"a": b""}, *(word for it in entries for word in ("-p", it)))
    command = [*POWERLESS, ZROFS, "extract", image, tmp_path / "out"]
    assert (
        "set-ID bits (1)"
        in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    )
    assert (tmp_path / "out/program").stat().st_mode == 0o100755
    assert (tmp_path / "out/shut/in/a").stat().st_mode == 0o100004


@pytest.mark.parametrize("image", [n for n, case in CASES.items() if case.tree is HUGE][:2])
def test_holes_are_kept(image, tmp_path):
    zrofs("extract", *arguments(image), tmp_path / "direct")
    zrofs("extract", "--tar", *arguments(image), tmp_path / "a.tar")
    run("tar", "-xf", tmp_path / "a.tar", "-C", tmp_path)
    for path in (tmp_path / "direct/huge", tmp_path / "huge"):
        assert path.stat().st_size == HUGE["huge"].size > 4 * GIB
        assert path.stat().st_blocks * 512 < 16 * MIB
        with path.open("rb") as file:
            for offset, piece in HUGE["huge"].pieces:
                assert os.pread(file.fileno(), len(piece), offset) == piece


def test_paths_choose_what_is_extracted(tmp_path):
    files = {
        "usr/bin/a": b"a",
        "usr/bin/b": b"b",
        "usr/lib/c": b"c",
        "bin": "usr/bin",
        "etc/d": b"d",
    }
    image = squashed(tmp_path, files)
    done = zrofs(
        "extract", image, tmp_path / "out", "/bin/a", "etc/", "etc/d", "bin", "nothing", status=3
    )
    assert done.stderr == b"zrofs: nothing: no such file or directory\n"
    assert names(tmp_path / "out") == ["bin", "etc", "etc/d", "usr", "usr/bin", "usr/bin/a"]


@pytest.mark.parametrize("size", [100 * KIB, 600 * KIB, 34 * MIB])
def test_a_damaged_file_is_named_and_absent(size, tmp_path):
    content = (text(MIB) * 34)[: size - 50] + noise(50)
    image = squashed(
        tmp_path,
        {"a": b"a", "bad": content, "link": Path("bad"), "z": b"z"},
        "-no-fragments",
        "-Xcompression-level",
        "1",
    )
    *_, start, stored = zrofs("map", image, "bad").stdout.splitlines()[-1].split()[:6]
    with image.open("r+b") as file:
        os.pwrite(file.fileno(), b"damage", int(start) + int(stored) - 6)
    for options in ([tmp_path / "out"], ["--tar", tmp_path / "a.tar"]):
        lost = zrofs("extract", image, *options, status=1).stderr.splitlines()
        assert [message.split(b": ")[1] for message in lost] == [b"./bad", b"./link"]
    assert names(tmp_path / "out") == ["a", "z"]
    assert run("tar", "-tf", tmp_path / "a.tar").split() == ["./", "./a", "./z"]


@pytest.mark.parametrize("options", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"dir-b", b"dir-a", b"repeated"),
        (b"file-b", b"file-a", b"repeated"),
        (b"escape", b"../esc", b"invalid name"),
        (b"dir-b", b"/tmp/", b"invalid name"),
    ],
)
def test_no_name_leads_outside(old, new, cause, options, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    files = {
        "dir-a": str(outside),
        "dir-b/x": b"x",
        "file-a": f"{outside}/y",
        "file-b": b"y",
        "escape": b"z",
    }
    image = squashed(tmp_path, files, "-noI")
    image.write_bytes(image.read_bytes().replace(old, new))
    before = names(tmp_path)
    assert cause in zrofs("extract", *options, image, tmp_path / "out", status=1).stderr
    assert [name for name in names(tmp_path) if name.split("/")[0] != "out"] == before


def test_what_exists_is_replaced_only_when_asked_and_never_followed(tmp_path):
    files = {
        "dir/x": b"x",
        "small": b"new",
        "large": text(2 * MIB),
        "twin": b"new",
        "link": "a",
        "kept/y": b"y",
    }
    image, out, outside = squashed(tmp_path, files), tmp_path / "out", tmp_path / "outside"
    (out / "kept").mkdir(0o750, parents=True)
    outside.mkdir()
    (outside / "file").write_bytes(b"old")
    (out / "dir").symlink_to(outside)
    (out / "small").symlink_to(outside / "file")
    (out / "large").symlink_to(outside / "absent")
    (out / "twin").hardlink_to(outside / "file")
    (out / "link").mkdir()
    done = zrofs("extract", image, out, status=3)
    assert done.stderr.count(b"--overwrite replaces it") == 5
    assert (out / "twin").read_bytes() == b"old"
    assert (out / "kept/y").read_bytes() == b"y"
    assert (out / "kept").stat().st_mode & 0o777 == 0o750
    zrofs("extract", "--overwrite", image, out)
    run("diff", "-r", "--no-dereference", tmp_path / "tree", out)
    assert (names(outside), (outside / "file").read_bytes()) == (["file"], b"old")


def on_small_disk(folder, *words):
    """The status and errors of the command, and the sizes of the files that it leaves in 1 MiB."""
    folder.mkdir(exist_ok=True)
    script = f"mount -t tmpfs -o size=1m none $0; {line(ZROFS, *words)}; echo $?; "
    script += "find $0 -type f -printf '%f %s\\n'"
    done = subprocess.run(
        ["unshare", "-m", "sh", "-c", script, folder], capture_output=True, text=True, check=True
    )
    status, *files = done.stdout.splitlines()
    return int(status), done.stderr, files


@pytest.mark.parametrize("options", [[], ["--tar"]])
def test_a_disk_that_is_too_small(options, tmp_path):
    image = squashed(tmp_path, {"large": text(3 * MIB), "sparse": bytes(8 * MIB) + b"end"})
    command = ["extract", *options, image, tmp_path / "disk/out"]
    status, errors, files = on_small_disk(tmp_path / "disk", *command)
    assert (status, files) == (3, [])
    assert "not enough space" in errors
    status, errors, files = on_small_disk(tmp_path / "disk", *command, "large", "--force")
    assert (status, files) == (3, [])
    assert errors.count("No space left on device") == 1
    assert on_small_disk(tmp_path / "disk", *command, "sparse")[:2] == (0, "")


def test_a_limit_on_file_size_loses_only_that_file(tmp_path):
    image = squashed(tmp_path, {"large": text(200 * KIB), "small": b"s"})

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (KIB, KIB))

    done = subprocess.run(
        [ZROFS, "extract", image, tmp_path / "out"],
        preexec_fn=limit,
        capture_output=True,
        check=False,
    )
    assert (done.returncode, names(tmp_path / "out")) == (3, ["small"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_leaves_no_partial_file_under_its_name(number, tmp_path):
    # The copies are stored once, so this takes much longer to extract than to signal.
    files = {"large": noise(MIB).hex().encode()} | {str(n): Path("large") for n in range(60)}
    image, out = (
        squashed(tmp_path, files, "-no-hardlinks", "-Xcompression-level", "1"),
        tmp_path / "out",
    )
    out.mkdir()
    # A shell's background job starts with SIGINT ignored.
    with subprocess.Popen(["env", "--default-signal", ZROFS, "extract", image, out]) as process:
        while not os.listdir(out) and process.poll() is None:
            time.sleep(0.001)
        process.send_signal(number)
    assert process.returncode == -number
    for path in out.iterdir():
        is_marked = number == signal.SIGKILL and path.name.startswith(".zrofs-partial-")
        assert is_marked or path.read_bytes() == (tmp_path / "tree/large").read_bytes()


@pytest.mark.parametrize(
    "image", [n for n, case in CASES.items() if len(case.tree.entries) > 10_000][:1]
)
def test_a_crowded_directory(image, tmp_path):
    zrofs("extract", *arguments(image), tmp_path)
    assert set(names(tmp_path)) - {"lost+found"} == {
        entry.path for entry in CASES[image].tree.entries[1:]
    }
