# SPDX-License-Identifier: GPL-2.0
"""FUSE mounts on the host. They are made in the mount namespace that scripts/enter gives pytest."""

import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from images.catalog import ZROFS

# The root of a user namespace sees no other owner, and no trusted xattrs.
IS_MACHINES_ROOT = "4294967295" in Path("/proc/self/uid_map").read_text()


def run(*command, status=0, **options):
    words = [str(word) for word in command]
    done = subprocess.run(
        words, capture_output=True, text=True, timeout=300, check=False, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in a minute"
        time.sleep(0.01)


def mount_line(root):
    """The source, the type and the options of the mount at `root`, if there is one."""
    for line in reversed(Path("/proc/self/mounts").read_text(errors="replace").splitlines()):
        source, target, kind, options, *_ = line.split()
        if target == str(root):
            return source, kind, set(options.split(","))
    return None


def servers_of(root):
    """The processes that have `root` among their arguments."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            words = path.read_bytes().split(b"\0")
        except OSError:
            continue
        found += [int(path.parent.name)] * (os.fsencode(root) in words)
    return found


def named(name, folder):
    """The command under another name."""
    folder.mkdir(exist_ok=True)
    (folder / name).symlink_to(ZROFS)
    return folder / name


@contextmanager
def cleaned_up(root):
    root.mkdir()
    try:
        yield root
    finally:
        if mount_line(root):
            run("umount", "--lazy", root)


@contextmanager
def in_foreground(root, *command, **options):
    """Runs a server until it has mounted `root` or failed, and unmounts after the block."""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as server:
        try:
            wait_until(lambda: mount_line(root) or server.poll() is not None)
            yield server
        finally:
            if mount_line(root):
                run("umount", "--lazy", root)
