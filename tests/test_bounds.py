# SPDX-License-Identifier: GPL-2.0
"""What a file can cost in work and memory. The benchmark times the same files."""

import resource
import struct
import subprocess

import pytest
from firmware import saved
from images import costly
from images.case import run
from images.trees import MIB
from images.wrapping import ubi_checksum
from test_images import ZROFS

ENDINGS = {
    "bad-checksum": b"cannot be read",
    "long-fill": b"",
    "shuffled-ubi": b"the search ends here: it takes over 1024 times",
    "superblocks": b"the search ends here: too many false superblocks",
    "streamed-starts": b"the search ends here: too many false superblocks",
    "nested-streams": b"the search ends here: it takes over 1024 times",
    "overlapping-members": b"the search ends here: it takes over 1024 times",
}


def within(memory, *words):
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))

    return subprocess.run([ZROFS, *words], preexec_fn=limit, capture_output=True, check=False)


@pytest.mark.parametrize("name", costly.FILES)
def test_a_search_ends_at_its_limits(name, tmp_path):
    done = within(256 * MIB, "scan", saved(tmp_path, costly.FILES[name]()))
    assert done.returncode in (0, 1)
    assert ENDINGS[name] in done.stderr if ENDINGS[name] else done.stderr == b""


def test_false_starts_of_ubi_end_the_search(tmp_path):
    """Each is of another image, and has all the others searched for its second erase block."""
    headers = (struct.pack(">4sB11x3I32x", b"UBI#", 1, 64, 128, it) for it in range(1, 100_000))
    path = saved(tmp_path, b"".join(it + ubi_checksum(it) for it in headers))
    assert b"the search ends here: too many false headers" in within(256 * MIB, "scan", path).stderr


def test_crowded_images_share_their_tests_for_spare_bytes(tmp_path):
    """A test for each would take the search to its limit."""
    (tmp_path / "tree").mkdir()
    run("mksquashfs", tmp_path / "tree", tmp_path / "image", "-quiet", "-nopad")
    path = saved(tmp_path, (tmp_path / "image").read_bytes() * 4000)
    done = within(256 * MIB, "scan", path)
    assert (done.stderr, len(done.stdout.splitlines())) == (b"", 4001)


def test_a_listing_is_streamed(tmp_path):
    (tmp_path / "tree").mkdir()
    entries = [
        f"{n} d 755 0 0\n" + "".join(f"{n}/{m} i 644 0 0 f\n" for m in range(200))
        for n in range(200)
    ]
    saved(tmp_path, "".join(entries).encode())
    run("mksquashfs", tmp_path / "tree", tmp_path / "image", "-quiet", "-pf", tmp_path / "file")
    done = within(32 * MIB, "ls", "-R", "--json", tmp_path / "image")
    assert (done.returncode, done.stdout.count(b'"path"')) == (0, 200 * 201 + 1)
