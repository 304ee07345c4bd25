# SPDX-License-Identifier: GPL-2.0
"""File handles, and NFS and NBD on the guest's own loopback."""

import os
import random
from contextlib import contextmanager

from . import linux
from .marks import EROFS, FORMATS, SQUASHFS, TREES, everywhere
from .support import (
    Image,
    drop_caches,
    folder,
    mount,
    outcome,
    read,
    server,
    sh,
    wait_until,
    write,
)

DEEP = "names/deep/deep/deep/deep/deep"
MOUNTD_PORT, NBD_PORT = 20048, 10809


@everywhere(image=TREES)
def test_handles_outlive_caches_and_mounts(image):
    image = Image(image)
    root = image.mount()
    paths = (".", "bulk", DEEP, "special/symlink", "special/fifo", "data/empty")
    known = {
        path: (linux.handle_of(f"{root}/{path}"), os.lstat(f"{root}/{path}")) for path in paths
    }
    for place in (root, image.mount()):
        drop_caches()
        top = os.open(place, os.O_RDONLY)
        for path, (handle, before) in known.items():
            opened = linux.open_handle(top, *handle, os.O_PATH)
            after = os.fstat(opened)
            assert (after.st_ino, after.st_mode) == (before.st_ino, before.st_mode)
            if path == DEEP:
                assert os.readlink(f"/proc/self/fd/{opened}") == f"{place}/{DEEP}"
            os.close(opened)
        assert read(linux.open_handle(top, *known["bulk"][0])) == image.content("bulk")


@everywhere(image=["squashfs/no-parents", "squashfs/wrong-parents"])
def test_handles_find_parents_that_the_image_gets_wrong(image):
    first = Image(image).mount()
    for path in ("a/b/c", "a/d/e", "z/y/x", "dir/sub"):
        root = Image(image).mount()
        opened = linux.open_handle(os.open(root, os.O_RDONLY), *linux.handle_of(f"{first}/{path}"))
        assert os.readlink(f"/proc/self/fd/{opened}") == f"{root}/{path}"


@everywhere(image=FORMATS, needs=["sample/squashfs-xz"])
def test_forged_handles_are_stale(image):
    image, rng = Image(image), random.Random(1)
    root = image.mount()
    kind, real = linux.handle_of(f"{root}/{image.bulk}")
    number, size = int.from_bytes(real, "little"), len(real)
    forged = [(kind, (number ^ 1 << bit).to_bytes(size, "little")) for bit in range(8 * size)]
    forged += [(kind, rng.randbytes(size)) for _ in range(30)]
    forged += [(kind, real[:4]), (kind, bytes(size)), (kind ^ 0x40, real)]
    forged.append(linux.handle_of(f"{Image('sample/squashfs-xz').mount()}/bulk"))
    top = os.open(root, os.O_RDONLY)
    for handle in forged:
        assert outcome(linux.open_handle, top, *handle) == "ESTALE"


def wait_for_port(port):
    sh("ip link set lo up")
    wait_until(lambda: b":%04X 00000000:0000 0A" % port in read("/proc/net/tcp"))


@contextmanager
def served_by_nfs(exported, subtree="no_subtree_check"):
    """Gives the client's mount."""
    sh(
        """ip link set lo up
        mount --bind /toolchain/etc /etc
        for place in /var /run; do mount -t tmpfs none $place; done
        mkdir -p /var/lib/nfs /run/rpcbind; ln -s /run /var/run; touch /var/lib/nfs/etab
        mount -t nfsd nfsd /proc/fs/nfsd"""
    )
    with server("rpcbind", "-f", "-h", "127.0.0.1"):
        wait_for_port(111)
        sh(f"exportfs -i -o ro,fsid=7,no_root_squash,{subtree} 127.0.0.1:{exported}")
        with server("rpc.mountd", "--foreground", "--no-udp", f"--port={MOUNTD_PORT}"):
            wait_for_port(MOUNTD_PORT)
            client = folder()
            try:
                sh("rpc.nfsd --host 127.0.0.1 2")
                sh(f"mount.nfs 127.0.0.1:{exported} {client} -o ro,vers=3,nolock,soft,tcp")
                yield client
            finally:
                sh(f"umount -l {client} || :; rpc.nfsd 0; exportfs -f")


@everywhere(image=TREES)
def test_served_through_nfs(image):
    image = Image(image)
    root = image.mount()
    listing = "find . | sort | tr '\\n' '\\0' | xargs -0 stat -c '%n %f %u %g %s %i %Y %N'"
    with served_by_nfs(root) as client:
        assert sh(f"cd {client}; {listing}") == sh(f"cd {root}; {listing}")
        held = os.open(f"{client}/{DEEP}", os.O_RDONLY)
        file, wanted = image.open_bulk(client)
        # The server now has only the handles to go by.
        drop_caches()
        assert read(file) == wanted
        assert os.listdir(held) == []
        os.close(held)


@everywhere(needs=[SQUASHFS, EROFS])
def test_image_on_nfs():
    exported = mount("none", kind="tmpfs", flags=0)
    images = [Image(SQUASHFS), Image(EROFS)]
    for image in images:
        write(f"{exported}/{image.format}", read(image.path))
    with served_by_nfs(exported) as client:
        for image in images:
            root = mount(f"{client}/{image.format}")
            image.verify(root)
            linux.umount(root)


@everywhere(image=[SQUASHFS, EROFS])
def test_image_on_nbd(image):
    image = Image(image)
    write(
        "nbd.conf",
        f"[generic]\nlistenaddr = 127.0.0.1\n[image]\nexportname = {image.path}\nreadonly = true\n",
    )
    sh("ip link set lo up")
    with server("nbd-server", "--nodaemon", "-C", "/tmp/nbd.conf"):
        wait_for_port(NBD_PORT)
        sh("/usr/sbin/nbd-client -N image 127.0.0.1 /dev/nbd0")
        try:
            root = mount("/dev/nbd0")
            image.verify(root)
            linux.umount(root)
        finally:
            sh("/usr/sbin/nbd-client -d /dev/nbd0")
