# SPDX-License-Identifier: GPL-2.0
"""Each use of a file, on each kind of mount, against the C driver on a disk."""

import marshal
import os

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, on
from .support import Image, folder, mount, mount_line, read, wait_until, write
from .tasks import Task
from .test_dax import PMEM, is_dax, load, rebind
from .uses import USES, File, read_for_ever

COMPRESSED, PLAIN, NESTED = IMAGES = [
    f"fleet/{name}" for name in ("erofs-used", "erofs-used-plain", "squashfs-used")
]
SHARED = "inode_share,domain_id=matrix"

# What may differ on purpose, on every mount.
ON_PURPOSE = {
    # The C driver refuses it for a compressed file.
    ("reads", "O_DIRECT"): True,
}
# And with DAX. Device memory cannot move, and the kernel treats a mapping that has any as special.
ON_PURPOSE_WITH_DAX = {
    ("io_uring", "private buffer"): "ENOTSUP",
    ("io_uring", "shared buffer"): "ENOTSUP",
    ("migration", "move_pages"): False,
    ("migration", "offline middle"): "EIO",
    ("memory_locks", "shared pageout"): 0,
    ("memory_locks", "private pageout"): 0,
    ("userfaultfd", "tracking"): "EINVAL",
    # MADV_DOFORK, MADV_DODUMP and MADV_GUARD_INSTALL
    **{
        ("advice", f"{kind} {n}"): "EINVAL" for kind in ("shared", "private") for n in (11, 17, 102)
    },
}


def copy():
    """An image file of its own, in the filesystem of /tmp."""
    return write(f"{folder()}/image", read(Image(COMPRESSED).path))


def on_an_overlay():
    lower = f"lowerdir={os.path.dirname(copy())}:{folder()}"
    return mount(f"{mount('overlay', lower, 'overlay')}/image")


def shared():
    path = copy()
    _, root = mount(path, SHARED), mount(path, SHARED)
    assert "inode_share" in mount_line(root)[2]
    return root


def with_dax():
    load(Image(PLAIN))
    root = mount(PMEM, "dax")
    assert is_dax(f"{root}/bulk")
    return root


MOUNTS = {
    "disk": lambda: mount(linux.loop_device(copy())),
    "plain disk": lambda: mount(linux.loop_device(Image(PLAIN).path)),
    "file": lambda: mount(copy()),
    "file on an overlay": on_an_overlay,
    "nested": lambda: mount(f"{Image(NESTED).mount()}/inner"),
    "inode_share": shared,
    "directio": lambda: mount(copy(), "directio"),
    "dax": with_dax,
}


def cell(use, file):
    """What the use returns, or how it failed."""
    result = os.memfd_create("result")
    task = Task(lambda: os.write(result, marshal.dumps(USES[use](file) or {})))
    status = task.end()
    task.kill()
    return marshal.loads(os.pread(result, 1 << 16, 0)) if status == 0 else {"status": status}


@on(DEBIAN, DEBIAN_LATEST, DEBUG, needs=IMAGES, pmem=True, use=list(USES))
def test_use_agrees_with_the_c_driver(use):
    wanted = Image(COMPRESSED).content("bulk")
    theirs = cell(use, File(mount(linux.loop_device(copy()), kind="erofs"), wanted))
    assert "status" not in theirs
    differences = []
    for kind, make in MOUNTS.items():
        root = make()
        listed = ON_PURPOSE | (ON_PURPOSE_WITH_DAX if kind == "dax" else {})
        ours = cell(use, File(root, wanted))
        differences += [
            f"{kind}: {key}: {value}, not {theirs.get(key)}"
            for key, value in ours.items()
            if (key, value) not in theirs.items() and ((use, key), value) not in listed.items()
        ]
    if use == "poisoning":
        linux.umount(root)
        rebind()
    assert not differences, "\n".join(differences)


@on(DEBIAN, DEBIAN_LATEST, needs=IMAGES, pmem=True)
def test_system_freezes_under_readers():
    wanted = Image(COMPRESSED).content("bulk")
    readers = [Task(read_for_ever, File(make(), wanted)) for make in MOUNTS.values()]
    try:
        wait_until(lambda: all(b"rchar: 0" not in read(f"/proc/{it.pid}/io") for it in readers))
        write("/sys/module/suspend/parameters/pm_test_delay", 0)
        write("/sys/power/pm_test", "freezer")
        write("/sys/power/state", "freeze")
        assert not any(reader.has_ended() for reader in readers)
    finally:
        for reader in readers:
            reader.kill()
            reader.end()
