# SPDX-License-Identifier: GPL-2.0
"""What the tests of wrapped images share."""

import json
import tempfile
from pathlib import Path

from images import catalog, wrapped
from test_command import zrofs

BULK = wrapped.TREE["bulk"].content
# Cases whose filesystem is a plain EROFS, which cannot notice wrong bytes; and a SquashFS.
PLAIN, SQUASHFS = "wrapped/zip-stored", "wrapped/firmware"


def scan(path, *options, status=0):
    return json.loads(zrofs("scan", "--json", *options, path, status=status).stdout)


def filesystem(image):
    return catalog.image(image).with_name("filesystem").read_bytes()


def saved(folder, data, name="file"):
    (folder / name).write_bytes(data)
    return folder / name


def wrap(folder, data, *steps):
    """The path of a file with `data` in each of the wrappers in turn."""
    for step in steps:
        data = bytes(step(data, folder / "image"))
    return saved(folder, data)


def flipped(data, at, bits=1):
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


def damaged(data):
    """With one bit flipped in the middle of `bulk`, which must be stored as it is."""
    return flipped(data, data.index(BULK[100_000:][:16]))


def assert_right(path, *options):
    assert zrofs("cat", "--inside", *options, path, "bulk").stdout == BULK


def assert_refused(path, cause, *options):
    """Each command that gives bytes says why it cannot, and gives no wrong one."""
    work = Path(tempfile.mkdtemp(dir=path.parent))
    out = work / "one"
    for command, *rest in ["cat", "bulk"], ["check"], ["extract", out], ["ls", "--manifest"]:
        done = zrofs(command, "--inside", *options, path, *rest, status=1)
        assert cause in done.stderr.decode()
        assert command != "cat" or BULK.startswith(done.stdout)
    zrofs("extract", "--all", *options, path, work / "all", status=1)
    assert not list(work.rglob("bulk"))
