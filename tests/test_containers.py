# SPDX-License-Identifier: GPL-2.0
"""Apptainer and an AppImage, as an ordinary user. Naming a kernel that we build puts these in the
long suite. They need the path of an Apptainer in $ZROFS_APPTAINER."""

import os
import shutil
import stat
import tempfile
from pathlib import Path

import pytest
from fuse_mounts import IS_MACHINES_ROOT, run
from images import wrapping
from images.catalog import ZROFS

pytestmark = pytest.mark.parametrize("kernel", ["stable"])

# In a mount namespace of its own, with a /dev/fuse that all may open, as udev makes it. The shell
# stays, since Apptainer cannot find its own files once the namespace that it started in has ended.
AS_NOBODY = """
mount -t tmpfs -o mode=755 none "$HOME/dev"
mknod -m 666 "$HOME/dev/fuse" c 10 229
mount --bind "$HOME/dev/fuse" /dev/fuse
setpriv --reuid=65534 --regid=65534 --clear-groups "$@"
"""


@pytest.fixture
def home():
    """A folder that the user can reach, with the command under two names, and a small root."""
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        home.chmod(stat.S_ISVTX | 0o777)
        for folder in "bin", "dev", "tree/bin":
            (home / folder).mkdir(parents=True)
        shutil.copy(ZROFS, home / "bin")
        (home / "bin/squashfuse_ll").symlink_to("zrofs")
        libraries = [
            word for word in run("ldd", "/usr/bin/busybox").stdout.split() if word[0] == "/"
        ]
        run("cp", "--parents", "--dereference", "/usr/bin/busybox", *libraries, home / "tree")
        (home / "tree/bin/sh").symlink_to("/usr/bin/busybox")
        yield home


def as_user(home, *command):
    variables = {"HOME": str(home), "PATH": f"{home}/bin:{os.environ['PATH']}"}
    become = ["unshare", "--map-user=65534", "--map-group=65534"]
    if IS_MACHINES_ROOT:
        become = ["unshare", "--mount", "sh", "-ec", AS_NOBODY, "sh"]
    return run(*become, *command, env=variables, cwd=home).stdout


def test_apptainer_runs_a_sif(kernel, home):
    apptainer = os.environ.get("ZROFS_APPTAINER")
    assert apptainer, "Debian 13 has no Apptainer: install one, and name it in $ZROFS_APPTAINER"
    run("mksquashfs", home / "tree", home / "root", "-all-root")
    run(apptainer, "sif", "new", home / "sif")
    partition = ["--datatype=4", "--parttype=2", "--partfs=1", "--partarch=2", "--groupid=1"]
    run(apptainer, "sif", "add", *partition, home / "sif", home / "root")
    (home / "sif").chmod(0o644)
    script = "busybox id -u; for it in /proc/[0-9]*; do busybox cat $it/cmdline; echo; done"
    words = ["exec", "--userns", "sif", "/bin/sh", "-c", script]
    user, *processes = as_user(home, apptainer, *words).splitlines()
    assert user == "65534"
    (server,) = (it for it in processes if it.startswith(f"{home}/bin/squashfuse_ll\0"))
    assert "uid=65534" in server


def test_an_appimages_program_runs(kernel, home):
    (home / "tree/AppRun").write_text('#!/bin/sh\nexec "${0%/*}/usr/bin/busybox" echo "$@"\n')
    (home / "tree/AppRun").chmod(0o755)
    run("mksquashfs", home / "tree", home / "root", "-all-root", "-comp", "zstd")
    (home / "AppImage").write_bytes(wrapping.appimage((home / "root").read_bytes(), None))
    script = "mkdir app; zrofs mount AppImage app; app/AppRun it runs; zrofs umount app"
    assert as_user(home, "unshare", "-rm", "sh", "-ec", script) == "it runs\n"
