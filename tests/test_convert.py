# SPDX-License-Identifier: GPL-2.0
"""`zrofs lofi` and `zrofs e2compr`, against lofiadm's files, e2fsprogs and the fixtures."""

import hashlib
import itertools
import lzma
import os
import resource
import shutil
import signal
import struct
import subprocess
import zlib
from pathlib import Path

import pytest
from images import catalog
from images.case import run
from images.e2compr_editor import COMPRBLK, Volume, cluster
from images.trees import KIB, MIB, acl, noise, text

ZROFS = Path(os.environ["CARGO_TARGET_DIR"], "debug/zrofs")
FIXTURES = Path(__file__).parent / "fixtures"
LOFI_FIXTURES = {
    "gzip-4k-iso": ("gzip", "8b"),
    "gzip9-16k-iso": ("gzip-9", "16K"),
    "lzma-1m-iso": ("lzma", "1m"),
}


def zrofs(*words, status=0, **options):
    done = subprocess.run([ZROFS, *words], capture_output=True, check=False, **options)
    assert done.returncode == status, done.stderr
    return done.stdout if status == 0 else done.stderr.decode()


def manifest(path):
    return zrofs("ls", "--manifest", path)


@pytest.fixture
def work(tmp_path):
    return tmp_path / "work"


def lofi_segments(data):
    count = int.from_bytes(data[40:44])
    index = [48 + 8 * count + offset for offset in struct.unpack_from(f">{count}Q", data, 48)]
    assert data[index[-1] :] == bytes(-index[-1] % 512)
    return [data[start:end] for start, end in itertools.pairwise(index)]


@pytest.mark.parametrize("name", LOFI_FIXTURES)
def test_lofi_agrees_with_lofiadm(name, work):
    theirs = (FIXTURES / f"lofi/{name}.lofi").read_bytes()
    work.write_bytes(theirs)
    shown = zrofs("cat", work, "disk.img")
    zrofs("lofi", "uncompress", work)
    payload = work.read_bytes()
    assert shown == payload
    digest = (FIXTURES / f"lofi/{name}.raw.sha256").read_text().strip()
    assert hashlib.sha256(payload).hexdigest() == digest

    algorithm, size = LOFI_FIXTURES[name]
    zrofs("lofi", "compress", "-a", algorithm, "-s", size, work)
    ours = work.read_bytes()
    if algorithm != "lzma":
        assert ours == theirs
        return
    # The encoders differ, so the streams do.
    [our_segment], [their_segment] = lofi_segments(ours), lofi_segments(theirs)
    assert (ours[:56], our_segment[:15]) == (theirs[:56], their_segment[:15])
    assert lzma.decompress(our_segment[1:], lzma.FORMAT_ALONE) == payload
    # With the length hidden, only an end mark could end the stream.
    unsized = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
    unsized.decompress(our_segment[1:6] + b"\xff" * 8 + our_segment[14:])
    assert not unsized.eof


@pytest.mark.parametrize("options", [[], ["-s", "512"], ["-a", "lzma", "-s", "64k"]])
def test_lofi_round_trip_keeps_bytes_mode_and_links(options, work):
    payload = text(300 * KIB) + noise(200 * KIB) + bytes(17 * MIB) + text(512)
    work.write_bytes(payload)
    work.chmod(0o640)
    link = work.with_name("link")
    link.symlink_to(work)
    zrofs("lofi", "compress", *options, link)
    if not options:
        assert work.read_bytes()[:40] == struct.pack(">36sI", b"gzip", 128 * KIB)
    zrofs("lofi", "uncompress", link)
    assert work.read_bytes() == payload
    assert (work.stat().st_mode & 0o7777, link.is_symlink()) == (0o640, True)


@pytest.mark.parametrize(
    ("content", "command", "status", "cause"),
    [
        (bytes(513), "lofi compress", 1, "multiple of 512"),
        (b"gzip".ljust(512, b"\0"), "lofi compress", 1, "already compressed"),
        (bytes(512), "lofi uncompress", 1, "not compressed"),
        (bytes(512), "lofi compress -s 3k", 2, "power of two"),
        (bytes(512), "lofi compress -s 1g", 2, "limit of 16 MiB"),
        (bytes(4096), "e2compr compress", 1, "not an ext2 image"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal_leaves_the_input(content, command, status, cause, work):
    work.write_bytes(content)
    assert cause in zrofs(*command.split(), work, status=status)
    assert work.read_bytes() == content


@pytest.mark.parametrize("image", ["e2compr/plain-1k"])
@pytest.mark.parametrize("tool", ["lofi", "e2compr"])
def test_failed_or_killed_write_leaves_the_input(image, tool, work):
    """A limit on file size stops the command in mid-write: by an error, or by a fatal signal."""

    def limited(action):
        def limit():
            signal.signal(signal.SIGXFSZ, action)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (64 * KIB, 64 * KIB))

        return limit

    shutil.copy(catalog.image(image), work)
    for verb in ("compress", "uncompress"):
        before = work.read_bytes()
        for action, status in ((signal.SIG_IGN, 3), (signal.SIG_DFL, -signal.SIGXFSZ)):
            zrofs(tool, verb, work, status=status, preexec_fn=limited(action))
            assert work.read_bytes() == before
            assert list(work.parent.iterdir()) == [work]
        zrofs(tool, verb, work)


def access(path):
    status = path.stat()
    xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return status.st_mode, status.st_uid, status.st_gid, xattrs


@pytest.mark.parametrize("image", ["e2compr/plain-1k"])
@pytest.mark.parametrize("tool", ["lofi", "e2compr"])
@pytest.mark.parametrize("has_acl", [False, True])
def test_access_is_kept_in_place_and_in_an_output(image, tool, has_acl, work):
    shutil.copy(catalog.image(image), work)
    work.chmod(0o640)
    os.setxattr(work, "user.origin", b"somewhere")
    if has_acl:
        os.setxattr(work, "system.posix_acl_access", acl(6, {os.getuid(): 6}, 0, 6, 0))
    # New files in the folder inherit this, which must not reach the result.
    os.setxattr(work.parent, "system.posix_acl_default", acl(7, {os.getuid(): 7}, 7, 7, 7))
    before, wanted, output = work.read_bytes(), access(work), work.with_name("output")

    zrofs(tool, "compress", "-o", output, work)
    assert (work.read_bytes(), access(output)) == (before, wanted)
    zrofs(tool, "compress", work)
    assert (work.read_bytes(), access(work)) == (output.read_bytes(), wanted)
    zrofs(tool, "uncompress", "-o", output, work)
    zrofs(tool, "uncompress", work)
    assert (work.read_bytes(), access(work)) == (output.read_bytes(), wanted)


def test_other_hard_links_are_warned_of(work):
    work.write_bytes(text(4096))
    work.with_name("other").hardlink_to(work)
    done = subprocess.run([ZROFS, "lofi", "compress", work], capture_output=True, check=True)
    assert b"other hard links (1) keep the old content" in done.stderr
    assert work.with_name("other").read_bytes() == text(4096)


def test_output_must_be_a_regular_file(work):
    work.touch()
    os.mkfifo(work.with_name("fifo"))
    for name in ("fifo", "."):
        refusal = zrofs("lofi", "compress", "-o", work.parent / name, work, status=3)
        assert "not a regular file" in refusal
    zrofs("lofi", "compress", "-o", "empty", work, cwd=work.parent)
    assert work.with_name("empty").read_bytes() == b""


@pytest.mark.parametrize("feature", ["huge_file", "metadata_csum", "sparse_super2", "quota"])
def test_features_that_are_only_read_are_not_converted(feature, work):
    run("mke2fs", "-q", "-t", "ext2", "-O", feature, work, "1M")
    before = work.read_bytes()
    assert feature.encode() in zrofs("info", work)
    for verb in ("compress", "uncompress"):
        assert feature in zrofs("e2compr", verb, work, status=1)
    assert work.read_bytes() == before


def free_blocks(path):
    return Volume(path.read_bytes()).get(1024 + 12)


def assert_uncompresses(path, wanted):
    zrofs("e2compr", "uncompress", path)
    run("e2fsck", "-fn", path)
    assert manifest(path) == wanted


@pytest.mark.parametrize(
    ("image", "options"),
    [
        ("e2compr/plain-1k", ""),
        ("e2compr/plain-2k-small-inodes", "-m gzip1 -c 8"),
        ("e2compr/plain-4k-large-inodes", "-m gzip9 -c 16"),
        ("e2compr/revision-0", "-m gzip -c 4"),
        ("e2compr/meta-groups", "-c 16"),
        ("e2compr/edges", "-c 32"),
    ],
)
def test_e2compr_round_trip(image, options, work):
    shutil.copy(catalog.image(image), work)
    wanted, free = manifest(work), free_blocks(work)
    zrofs("e2compr", "compress", *options.split(), work)
    assert manifest(work) == wanted
    assert free_blocks(work) > free
    assert_uncompresses(work, wanted)
    assert free_blocks(work) == free


@pytest.mark.parametrize("name", ["assumed-mixed-b1k-c8", "lzv1-b1k-c4-rev0"])
def test_e2compr_fixture(name, work):
    work.write_bytes(lzma.decompress((FIXTURES / f"e2compr/{name}.img.xz").read_bytes()))
    wanted = (FIXTURES / f"e2compr/{name}.manifest").read_bytes()
    assert manifest(work) == wanted
    assert_uncompresses(work, wanted)


@pytest.mark.parametrize("features", ["resize_inode", "^resize_inode,^sparse_super"])
def test_uncompress_adds_groups_past_the_descriptor_table(features, tmp_path, work):
    """A file of 36 groups goes into a volume of 8, as its compressed clusters."""
    blocks, source = 36 * 256, tmp_path / "tree"
    source.mkdir()
    content = text(KIB) * blocks
    with (source / "big").open("wb") as out:
        for start in (0, *range(12, blocks, 32)):
            os.pwrite(out.fileno(), content[: KIB * 2], start * KIB)
        out.truncate(len(content))
    options = ["-b", 1024, "-g", 256, "-N", 64, "-O", features, "-d", source]
    if features == "resize_inode":
        options += ["-E", "resize=20000"]
    run("mke2fs", "-q", "-t", "ext2", *options, work, "2048k")
    volume = Volume(work.read_bytes())
    inode = volume.inode("big")
    for start, end in itertools.pairwise([0, *range(12, blocks + 32, 32)]):
        plain = content[start * KIB : end * KIB]
        stored = cluster(21, 0, len(plain), zlib.compress(plain, wbits=-15))
        volume.store([volume.slot(inode, n) for n in range(start, end)], stored.ljust(2 * KIB))
    volume.set_bits(inode + 32, COMPRBLK | 5 << 23)
    work.write_bytes(volume.data)

    zrofs("e2compr", "uncompress", work)
    run("e2fsck", "-fn", work)
    assert "meta_bg" in run("dumpe2fs", "-h", work)
    run("debugfs", "-R", f"dump big {tmp_path / 'out'}", work)
    assert (tmp_path / "out").read_bytes() == content


@pytest.mark.parametrize("image", ["e2compr/edges"])
def test_compress_refuses_a_block_with_two_owners(image, work):
    volume = Volume(catalog.image(image).read_bytes())
    volume.put(volume.slot(volume.inode("small"), 0), volume.block(volume.inode("dir"), 0) // KIB)
    work.write_bytes(volume.data)
    assert "two owners" in zrofs("e2compr", "compress", work, status=1)
    assert work.read_bytes() == volume.data
