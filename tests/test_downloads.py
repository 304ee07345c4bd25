# SPDX-License-Identifier: GPL-2.0
"""Images in streams, archives and U-Boot's images, and on standard input."""

import gzip
import io
import os
import subprocess
import zipfile

import pytest
from firmware import (
    BULK,
    PLAIN,
    assert_refused,
    assert_right,
    damaged,
    filesystem,
    flipped,
    saved,
    scan,
    wrap,
)
from images import downloads, wrapping
from images.downloads import piped, tarred, through, zipped
from images.trees import KIB, MIB, noise
from test_command import zrofs
from test_images import ZROFS

pytestmark = pytest.mark.parametrize("image", [PLAIN])

STREAMS = ["gzip", "xz", "zstd", "bzip2", "lz4", "lzma"]
SEVEN = "7z a -tzip -mm="


@pytest.mark.parametrize("command", [*STREAMS, "lz4 -l", "pzstd -p2", "xz --x86 --lzma2 -Csha256"])
def test_a_stream(image, command, tmp_path):
    assert_right(wrap(tmp_path, filesystem(image), piped(command)))


@pytest.mark.parametrize("command", STREAMS[:5])
def test_the_frames_of_a_stream_are_joined_and_a_trailer_is_left(image, command, tmp_path):
    data, padding = filesystem(image), bytes(8 * (command == "xz"))
    frames = [through(command, part) for part in (data[:99_999], b"", data[99_999:])]
    path = saved(tmp_path, padding.join(frames) + b'{"metadata": 1}FWx0')
    assert_right(path)
    assert zrofs("scan", path).stderr == b""


@pytest.mark.parametrize("command", STREAMS[:5])
def test_a_damaged_stream_is_refused(image, command, tmp_path):
    data = through(command, filesystem(image))
    assert_refused(saved(tmp_path, flipped(data, len(data) // 2)), "stream")


@pytest.mark.parametrize("command", ["gzip", "xz", "zstd"])
def test_a_cut_stream_gives_what_it_has_only_when_asked(image, command, tmp_path):
    path = saved(tmp_path, through(command, filesystem(image) + noise(MIB))[: -100 * KIB])
    assert_refused(path, "cut short; --unverified")
    assert_right(path, "--unverified")


@pytest.mark.parametrize(
    "command",
    [
        "zip -9",
        "zip -fz",
        "zip -fd",
        "zip -Zbzip2",
        *(SEVEN + it for it in ("Deflate64", "LZMA", "xz")),
    ],
)
def test_a_zip(image, command, tmp_path):
    path = wrap(tmp_path, filesystem(image) + bytes(99_999), zipped(command))
    assert_right(path, "--name=root.bin")
    assert scan(path)[0]["inner_offset"] == 0


def test_a_stored_member_is_read_in_place_and_checked(image, tmp_path):
    data = zipped("zip -0")(filesystem(image), None)
    (found,) = scan(saved(tmp_path, data))
    assert data[found["offset"] :].startswith(filesystem(image))
    path = saved(tmp_path, damaged(data))
    assert_refused(path, "does not match its checksum")
    assert b"checksum" in zrofs("cat", f"--offset={found['offset']}", path, "bulk", status=1).stderr


@pytest.mark.parametrize("command", ["zip -0", "zip", "zip -fz", "zip -fd"])
def test_a_zip_whose_directory_is_not_at_the_end(image, command, tmp_path):
    data = zipped(command)(filesystem(image) + bytes(99_999), None)
    path = saved(tmp_path, data + noise(2 * MIB))
    assert_right(path)
    assert zrofs("scan", path).stderr == b""
    second = zipped(command, "other")(filesystem(image), None)
    assert len(scan(saved(tmp_path, data + second), "--all")) == 2
    cut = data[: data.rindex(b"PK\1\2") - 9]
    assert_right(saved(tmp_path, cut))
    assert_refused(saved(tmp_path, flipped(cut, len(cut) // 2)), "zip member")


def test_what_a_zip_hides_is_named(image, tmp_path):
    data = filesystem(image) + bytes(99_999)
    for archive, cause in (
        (zipped("zip -P secret")(data, None), b"root.bin): unsupported feature: encryption"),
        (zipped(SEVEN + "PPMd")(data, None), b"unsupported feature: zip method 0x62"),
        (zipped("zip")(data, None)[:999], b"so it is truncated"),
    ):
        assert cause in zrofs("scan", saved(tmp_path, archive), status=1).stderr


@pytest.mark.parametrize(
    "options",
    [
        "-Hustar",
        "-Hgnu",
        "-Hpax",
        "-SHgnu",
        *(f"-SHpax --sparse-version={it}" for it in ("0.0", "0.1", "1.0")),
    ],
)
def test_a_tar(image, options, tmp_path):
    name = f"{'long' * 20}/{'name' * 20}"
    # More holes than the header of a GNU archive has room for.
    disk = (noise(4 * KIB) + bytes(12 * KIB)) * 30 + filesystem(image) + bytes(MIB)
    path = wrap(tmp_path, disk, tarred(options, name))
    assert (path.stat().st_size < len(disk)) == ("-S" in options)
    assert_right(path, f"--name={name}")


def test_an_image_does_not_reach_into_the_next_member(image, tmp_path):
    members = {"cut": filesystem(image)[: 200 * KIB], "next": noise(MIB)}
    assert_refused(saved(tmp_path, downloads.archived("tar -cf", "a.tar", members)), "truncated")


@pytest.mark.parametrize("compression", downloads.U_BOOT)
def test_a_ramdisk_in_a_uimage(image, compression, tmp_path):
    assert_right(wrap(tmp_path, filesystem(image), downloads.ramdisk(compression)), "--name=root")


@pytest.mark.parametrize("options", [[], ["-E"], ["-E", "-p", "0x1000"]])
def test_a_node_of_a_fit(image, options, tmp_path):
    assert_right(
        wrap(tmp_path, filesystem(image), downloads.fit("gzip", "crc32", *options)), "--name=rootfs"
    )


@pytest.mark.parametrize("algorithm", ["crc32", "md5", "sha1", "sha256", "sha512", "uimage"])
def test_the_checksums_of_u_boot(image, algorithm, tmp_path):
    step = downloads.ramdisk("none") if algorithm == "uimage" else downloads.fit("cat", algorithm)
    path = wrap(tmp_path, filesystem(image), step)
    assert_right(path)
    assert_refused(saved(tmp_path, damaged(path.read_bytes())), "does not match its checksum")


@pytest.mark.parametrize("kind", ["kernel", "firmware", "multi"])
def test_a_kernels_checksum_counts_unless_it_covers_writable_flash(image, kind, tmp_path):
    def made(data):
        words = ["mkimage", "-T", kind, "-C", "none", "-d", saved(tmp_path, data), None]
        return wrapping.made(tmp_path / "image", *words)

    data = made(noise(999) + filesystem(image))
    assert_right(saved(tmp_path, data))
    assert_refused(saved(tmp_path, damaged(data)), "does not match its checksum")
    data = made(noise(999) + filesystem(image) + b"\xff" * 9000)
    assert_right(saved(tmp_path, flipped(data, len(data) - 100)))


@pytest.mark.parametrize("step", [*map(piped, STREAMS[:4]), zipped("zip"), tarred("-z")])
def test_a_download_behind_a_vendors_header(image, step, tmp_path):
    assert_right(
        saved(tmp_path, noise(61) + step(filesystem(image) + bytes(99_999), None) + noise(9))
    )


def unshrunk_gzip(data, _image):
    return gzip.compress(data, compresslevel=0)


def unshrunk_zip(data, _image):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=0) as archive:
        archive.writestr("root", data)
    return file.getvalue()


def kernel(data, image):
    payload = wrapping.saved(image, "kernel", unshrunk_gzip(data, image))
    return wrapping.made(image, "mkimage", "-T", "kernel", "-C", "gzip", "-d", payload, None)


@pytest.mark.parametrize("step", [unshrunk_gzip, unshrunk_zip, kernel])
@pytest.mark.parametrize("is_squashed", [False, True])
def test_an_image_that_shows_through_its_stream_is_decoded(image, is_squashed, step, tmp_path):
    inner = filesystem(image)
    if is_squashed:
        zrofs("extract", saved(tmp_path, inner), tmp_path / "tree", "bulk")
        inner = wrapping.made(tmp_path / "image", "mksquashfs", tmp_path / "tree", None, "-quiet")
    path = saved(tmp_path, noise(61) + step(inner, tmp_path / "image"))
    assert inner[:4096] in path.read_bytes()
    assert_right(path)
    assert zrofs("scan", "--all", path).stderr == b""
    zrofs("extract", "--all", path, tmp_path / "out")
    assert [it.read_bytes() for it in tmp_path.glob("out/*/bulk")] == [BULK]
    # A stream that ends before an image stays beside it.
    assert len(scan(saved(tmp_path, noise(61) + gzip.compress(BULK) + filesystem(image)))) == 1


@pytest.mark.parametrize("step", [zipped("zip -0"), tarred()])
def test_a_stored_member_behind_a_header_is_listed_once(image, step, tmp_path):
    assert len(scan(saved(tmp_path, noise(61) + step(filesystem(image), None)), "--all")) == 1


def test_a_zip_behind_a_header_is_checked(image, tmp_path):
    data = noise(61) + zipped("zip -0")(filesystem(image), None)
    assert_refused(saved(tmp_path, damaged(data)), "does not match its checksum")


def test_wrappers_nest_up_to_a_limit(image, tmp_path):
    steps = [wrapping.simg, zipped("zip -0"), tarred(), *map(piped, STREAMS)]
    assert_right(wrap(tmp_path, filesystem(image), *steps[:8]))
    path = wrap(tmp_path, filesystem(image), *steps)
    assert b"more than 8 deep" in zrofs("scan", path, "--format=erofs", status=1).stderr


def test_standard_input(image, tmp_path):
    data = gzip.compress(filesystem(image))
    with saved(tmp_path, b"skipped" + filesystem(image)).open("rb", buffering=0) as file:
        file.seek(7)
        for name, source in (
            ("-", {"input": data}),
            ("/dev/stdin", {"input": data}),
            ("-", {"stdin": file}),
        ):
            done = subprocess.run(
                [ZROFS, "cat", name, "bulk"], capture_output=True, check=True, **source
            )
            assert done.stdout == BULK
    assert done.stderr == b""


def test_a_temporary_directory_that_fails_is_named(image, tmp_path, monkeypatch):
    path = wrap(tmp_path, filesystem(image), piped("gzip"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "missing"))
    assert b"missing, or another $TMPDIR" in zrofs("ls", path, status=3).stderr
    (tmp_path / "missing").mkdir()
    assert_right(path)
    assert os.listdir(tmp_path / "missing") == []


def test_a_zip_in_a_zip_of_many_members(image, tmp_path):
    outer = io.BytesIO()
    with zipfile.ZipFile(outer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(3000):
            archive.writestr(f"res/{number}", noise(60, number))
        archive.writestr("original_apex", zipped("zip -0")(filesystem(image), None))
    assert_right(saved(tmp_path, outer.getvalue()), "--name=original_apex")
