# SPDX-License-Identifier: GPL-2.0
"""Files with several images: their names, those that zrofs does not read, and `extract --all`."""

import itertools
import json
import struct

import pytest
from firmware import (
    BULK,
    PLAIN,
    SQUASHFS,
    assert_refused,
    assert_right,
    damaged,
    filesystem,
    flipped,
    saved,
    scan,
    wrap,
)
from images import downloads, flash, wrapping
from images.case import run
from images.trees import KIB, MIB, noise
from test_command import zrofs
from test_extract import after, check_rows, line
from test_images import ZROFS

plain = pytest.mark.parametrize("image", [PLAIN])


def holding(folder, files, *command):
    """What a mkfs tool makes of `files`. It is given the tree for TREE, and the image for None."""
    tree = folder / f"tree{len(list(folder.iterdir()))}"
    tree.mkdir()
    for name, data in files.items():
        saved(tree, data, name)
    return wrapping.made(folder / "image", *(tree if word == "TREE" else word for word in command))


def ext4(folder, data):
    return holding(folder, {"a": data}, "mke2fs", "-qtext4", "-Lsystem", "-d", "TREE", None, "2M")


def dwarfs(_folder, data):
    return b"".join(
        b"DWARFS\2\5" + bytes(40) + struct.pack("<IIQ", n, 0, len(data)) + data for n in (0, 1)
    )


UNREAD = {
    "ext4": ext4,
    "ubifs": lambda folder, data: holding(
        folder, {"a": data}, "mkfs.ubifs", "-xnone", "-m512", "-e15360", "-c99", "-r", "TREE", None
    ),
    "jffs2": lambda folder, data: holding(
        folder, {"a": data}, "mkfs.jffs2", "-mnone", "-r", "TREE", "-o", None
    ),
    "dwarfs": dwarfs,
    "payload": lambda _, data: b"CrAU" + struct.pack(">QQI", 2, 9, 0) + noise(9) + data,
}


@plain
@pytest.mark.parametrize("kind", UNREAD)
@pytest.mark.parametrize(
    "step", [lambda data, _: data, wrapping.firmware, downloads.zipped("zip -0")]
)
def test_what_lies_in_an_unread_image_is_not_passed_off(image, kind, step, tmp_path):
    data = UNREAD[kind](tmp_path, filesystem(image))
    path = wrap(tmp_path, data, step)
    (found,) = scan(path, status=1)
    assert (found["format"], found["readable"]) == (kind, False)
    assert_refused(path, found["tool"])
    raw = zrofs("extract", "--raw", path, "-").stdout
    # Nothing says where a payload ends.
    assert raw == data or (kind == "payload" and raw.startswith(data))


@plain
def test_ubifs_is_written_out_of_its_volume(image, tmp_path):
    volume = UNREAD["ubifs"](tmp_path, noise(KIB))
    path = saved(
        tmp_path, wrapping.ubinize(tmp_path / "image", {"data": volume, "root": filesystem(image)})
    )
    assert [(it["name"], it["format"]) for it in scan(path)] == [
        ("root", "erofs"),
        ("data", "ubifs"),
    ]
    assert b"data is a UBIFS filesystem" in zrofs("ls", path).stderr
    zrofs("extract", "--raw", "--name=data", path, tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == volume
    assert b"does not read ubifs" in zrofs("ls", "-n2", path, status=1).stderr


@plain
def test_a_virtual_machines_disk_is_not_read_as_it_lies(image, tmp_path):
    assert_refused(saved(tmp_path, b"QFI\xfb".ljust(4096, b"\0") + filesystem(image)), "qemu-img")


@plain
def test_one_piece_of_a_sparse_ext4_is_not_taken_for_all(image, tmp_path):
    files = {"a": noise(300 * KIB), "b": filesystem(image)}
    data = holding(tmp_path, files, "mke2fs", "-qtext4", "-d", "TREE", None, "2M")
    run("simg2simg", wrap(tmp_path, data, wrapping.simg), tmp_path / "piece", 400 * KIB)
    first, *others = sorted(tmp_path.glob("piece.*"))
    for piece, form in itertools.product([first, *others], [[], ["--all"], ["--raw"]]):
        assert b"piece" in zrofs("extract", *form, piece, tmp_path / "out", status=1).stderr
    assert zrofs("extract", "--raw", *(f"--piece={it}" for it in others), first, "-").stdout == data


@plain
@pytest.mark.parametrize("width", [2, 4])
def test_a_swapped_ext4_is_written_out_in_its_own_order(image, width, tmp_path):
    data = ext4(tmp_path, filesystem(image))
    path = wrap(tmp_path, data + bytes(4096), flash.swapped(width))
    assert zrofs("extract", "--raw", path, "-").stdout == data


@plain
def test_a_boot_image_is_listed_and_its_ramdisk_found(image, tmp_path):
    path = saved(tmp_path, b"ANDROID!".ljust(4096, b"\0") + filesystem(image))
    assert [it["format"] for it in scan(path)] == ["erofs", "bootimg"]
    assert_right(path)


@plain
@pytest.mark.parametrize("bits", [12, 16, 32])
def test_an_image_in_fat_must_be_in_one_piece(image, bits, tmp_path):
    path, inner = tmp_path / "fat", saved(tmp_path, filesystem(image), "inner")
    small = saved(tmp_path, noise(40 * KIB), "small")
    run("mkfs.fat", f"-F{bits}", "-s1", "-C", path, {12: 1440, 16: 8000, 32: 40_000}[bits])
    run("mcopy", "-i", path, inner, "::whole")
    assert_right(path)
    run("mdel", "-i", path, "::whole")
    assert_refused(path, "not in one piece")
    if bits != 32:
        for name in "ab":
            run("mcopy", "-i", path, small, f"::{name}")
        run("mdel", "-i", path, "::a")
        run("mcopy", "-i", path, inner, "::split")
        assert_refused(path, "not in one piece")


@plain
def test_a_file_of_a_damaged_image_is_not_passed_off(image, tmp_path):
    outer = holding(
        tmp_path,
        {"a": filesystem(image)},
        "mksquashfs",
        "TREE",
        None,
        "-noD",
        "-no-fragments",
        "-quiet",
    )
    used = struct.unpack_from("<Q", outer, 40)[0]
    for broken in outer[: used - 200], outer[: used - 200] + noise(200):
        path = saved(tmp_path, noise(99) + broken)
        assert b"at offset 99: squashfs: " in zrofs("scan", path).stderr
        assert_refused(path, "within a damaged squashfs image")


@plain
def test_all_are_unpacked_into_folders_with_their_names(image, tmp_path):
    inner = filesystem(image)
    packed = downloads.through("xz", wrapping.firmware(inner, tmp_path / "image"))
    deep = holding(
        tmp_path, {"update.xz": packed, "text": noise(999)}, "mksquashfs", "TREE", None, "-quiet"
    )
    outer = holding(
        tmp_path, {"app.snap": deep}, "mke2fs", "-qtext2", "-b1024", "-d", "TREE", None, "1M"
    )
    members = {"a/ROOT": inner, "b/root": outer, "..data": ext4(tmp_path, inner), "x y": inner}
    path = saved(tmp_path, downloads.archived("zip", "a.zip", members))
    report = json.loads(zrofs("extract", "--all", "--json", path, tmp_path / "out").stdout)
    names = ["ROOT", "root-2", "x_y", None, "app.snap", "update.xz"]
    assert [it["path"] for it in report] == [name and f"{tmp_path}/out/{name}" for name in names]
    for name in "ROOT", "x_y", "update.xz":
        assert (tmp_path / "out" / name / "bulk").read_bytes() == BULK
    listed = scan(path, "--all")
    assert [it["wrappers"] for it in listed] == [it["wrappers"] for it in report]
    assert listed[:4] == scan(path)
    assert [it["name"] for it in scan(path, "--all", "--format=squashfs")] == ["app.snap"]
    zrofs("extract", "--all", "--format=squashfs", path, tmp_path / "some")
    assert [it.name for it in (tmp_path / "some").iterdir()] == ["app.snap"]
    for choice in "--name=update.xz", "--number=6", "--name=a/ROOT":
        assert_right(path, choice)
    assert b"x y" in zrofs("ls", "--name=nothing", path, status=1).stderr
    assert zrofs("extract", "--raw", "--name=system", path, "-").stdout == members["..data"]
    zrofs("extract", "--all", "--raw", path, tmp_path / "raw")
    assert (tmp_path / "raw/data").read_bytes() == members["..data"]


@plain
def test_one_bad_image_does_not_stop_the_others(image, tmp_path):
    inner, out = filesystem(image), tmp_path / "out"
    data = damaged(
        downloads.archived("zip -0", "a.zip", {"bad": inner, "good": inner, "link": inner})
    )
    out.mkdir()
    (out / "link").symlink_to(tmp_path)
    report = json.loads(
        zrofs("extract", "--all", "--json", saved(tmp_path, data), out, status=3).stdout
    )
    assert [bool(it["error"]) for it in report] == [True, False, True]
    assert list(tmp_path.glob("**/bulk")) == [out / "good/bulk"]


@pytest.mark.parametrize("image", [SQUASHFS])
def test_an_image_that_is_dropped_fails_the_whole(image, tmp_path):
    data = filesystem(image)
    path = saved(tmp_path, noise(77) + data[: MIB // 8] + bytes(len(data)) + data)
    assert (
        b"at offset 77: squashfs"
        in zrofs("extract", "--all", path, tmp_path / "out", status=1).stderr
    )
    assert (tmp_path / "out/squashfs/bulk").read_bytes() == BULK


@plain
def test_a_superblock_with_one_bad_field_is_not_dropped_in_silence(image, tmp_path):
    good = filesystem(image)
    (tmp_path / "tree").mkdir()
    squashfs = wrapping.made(tmp_path / "image", "mksquashfs", tmp_path / "tree", None, "-quiet")
    for number, (bad, lead, cause, status) in enumerate(
        [
            (flipped(good, 1200), 4096, b"checksum mismatch", 1),
            (flipped(good, 1200), 777, b"checksum mismatch", 0),
            (flipped(squashfs, 20, 0x40), 777, b"squashfs: unsupported", 1),
            (flipped(squashfs, 12), 512, b"squashfs: corrupt", 0),
        ]
    ):
        path, out = saved(tmp_path, good + bytes(lead) + bad), tmp_path / str(number)
        assert cause in zrofs("extract", "--all", path, out, status=status).stderr
        assert (out / "erofs/bulk").read_bytes() == BULK


@plain
def test_the_magics_in_a_program_raise_no_alarm(image, tmp_path):
    """Machine code follows cramfs's, and gives it flags that nobody knows."""
    code = bytes.fromhex("453dcd28 0f85a001 00004c89").ljust(64, b"\x90") + b"\x89\x45"
    program = noise(333) + code + bytes(999)
    assert zrofs("scan", saved(tmp_path, program + filesystem(image))).stderr == b""


@plain
def test_several_files_are_scanned(image, tmp_path):
    one, two = saved(tmp_path, filesystem(image)), saved(tmp_path, noise(99), "two")
    listed = scan(one, one, two, tmp_path / "missing", status=3)
    assert [it["file"] for it in listed] == [str(one)] * 2
    assert zrofs("scan", one, one).stdout.count(f"{one}:\n".encode()) == 2


def test_firmware_has_the_image_of_its_manifest(firmware_image, tmp_path):
    """One with no manifest has nothing to extract. Files beside it are its other parts."""
    manifest, out = firmware_image.with_suffix(".manifest"), tmp_path / "out"
    parts = sorted(firmware_image.parent.glob(f"{firmware_image.name}.*"))
    options = [f"--{'device' if it.suffix == '.blob' else 'piece'}={it}" for it in parts]
    if not manifest.exists():
        for form in [], ["--all"]:
            zrofs("extract", *form, firmware_image, out, status=1)
        assert all(path.read_bytes().strip(b"\0") for path in out.rglob("*") if path.is_file())
        return
    done = zrofs("scan", "--all", "--json", *options, firmware_image)
    assert b"cannot" not in done.stderr
    (found,) = (
        it
        for it in json.loads(done.stdout)
        if zrofs("ls", "--manifest", f"-n{it['number']}", *options, firmware_image).stdout
        == manifest.read_bytes()
    )
    assert (
        b"warning" not in zrofs("check", f"--name={found['name']}", *options, firmware_image).stderr
    )
    command = line(ZROFS, "extract", "-q", "--all", *options, firmware_image, out)
    check_rows(after(command, out / found["name"].replace(" ", "_")), manifest)
