# SPDX-License-Identifier: GPL-2.0
"""Overlays on images, and images in images."""

import os
import re

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, EROFS, FORMATS, SQUASHFS, TREES, everywhere, on
from .support import (
    Image,
    counters_folder,
    drop_caches,
    folder,
    mount,
    mount_line,
    read,
    sh,
    under_the_c_drivers_names,
    wait_until,
    watch_log,
    write,
)
from .tasks import Task

NESTED = "sample/squashfs-nested"
NESTING_LIMIT = 4


def overlay(*lower, options="index=on,xino=on,nfs_export=on"):
    layers = f"lowerdir={':'.join(lower)},upperdir={folder()},workdir={folder()}"
    return mount("overlay", f"{layers},{options}", "overlay", 0)


@everywhere(image=TREES)
def test_overlay_keeps_its_features(image):
    image, log = Image(image), watch_log()
    root = overlay(image.mount())
    assert {"index=on", "xino=on", "nfs_export=on"} <= set(mount_line(root)[2])
    image.check_bulk(root)

    path = f"{root}/data/size-4097"
    number, handle = os.stat(path).st_ino, linux.handle_of(path)
    with open(path, "ab") as file:
        file.write(b"more")
    os.unlink(f"{root}/echo")
    drop_caches()
    wanted = image.content("data/size-4097") + b"more"
    assert read(linux.open_handle(os.open(root, os.O_RDONLY), *handle)) == wanted
    assert os.stat(path).st_ino == number
    assert "echo" not in os.listdir(root)
    if image.format != "cramfs":
        assert read(f"{root}/hard-link") == wanted, "the index keeps hard links whole"
    assert not [line for line in log() if "overlayfs" in line and "enabled" not in line]


@everywhere(image=["sample/squashfs-layer", "sample/erofs-layer"], needs=[SQUASHFS])
def test_whiteouts_and_opaque_directories(image):
    root = overlay(Image(image).mount(), Image(SQUASHFS).mount())
    assert "bulk" not in os.listdir(root)
    assert not os.path.lexists(f"{root}/bulk")
    assert os.listdir(f"{root}/wide") == ["only"]
    assert {"added", "large"} <= set(os.listdir(f"{root}/data"))


@everywhere(image=FORMATS)
def test_two_overlays_on_a_file(image):
    image = Image(image)
    image.check_bulk(overlay(overlay(image.mount(), options="index=off"), options="index=off"))


@on(DEBIAN, DEBIAN_LATEST, DEBUG, image=[EROFS])
def test_what_mounts_with_the_c_driver_still_mounts(image):
    """Where that driver refuses a file, `mount` gives it a loop device, which ends the stack."""
    image = Image(image)

    def mounted(source, kind):
        root = folder()
        sh(f"mount -t {kind} -o ro {source} {root}")
        assert os.path.exists(counters_folder(root))
        return root

    def live_system():
        os.unshare(os.CLONE_NEWNS)
        below = overlay(folder(), options="index=off")
        root = mounted(write(f"{below}/image", read(image.path)), "erofs")
        image.check_bulk(overlay(overlay(root, options="index=off"), options="index=off"))
        # Images in images, deeper than we take them as files.
        sh("mkdir tree; echo innermost >tree/note")
        for _ in range(NESTING_LIMIT + 1):
            sh("mkfs.erofs --quiet image tree; mv image tree/inner")
        root = "tree"
        for _ in range(NESTING_LIMIT + 1):
            root = mounted(f"{root}/inner", "erofs")
        assert read(f"{root}/note") == read("tree/note")

    with under_the_c_drivers_names():
        assert Task(live_system).end() == 0


def nest(source):
    """Mounts the image in the image, as deep as is allowed."""
    for _ in range(NESTING_LIMIT):
        root = mount(source)
        source = f"{root}/inner"
    return root


@everywhere(image=[NESTED])
def test_nesting_is_bounded(image):
    image = Image(image)
    root = nest(image.path)
    assert read(f"{root}/note") == image.content("note")
    assert "nested" in sh(f"mount -t zrofs {root}/inner /mnt", status=None)
    # A loop device has a stack of its own.
    assert read(f"{mount(linux.loop_device(f'{root}/inner'))}/note") == image.content("note")


@on(DEBIAN, DEBIAN_LATEST)
def test_nesting_in_turn_with_the_c_driver():
    """Neither driver counts towards the kernel's stacking depth, and both read image files."""
    kinds, wanted = ["zrofs", "erofs"] * 24, os.urandom(1 << 20)
    os.mkdir("tree")
    write("tree/inner", wanted)
    for _ in kinds:
        sh("mkfs.erofs --quiet image tree; mv image tree/inner")
    root = "tree"
    for kind in kinds:
        root = mount(f"{root}/inner", kind=kind)
    drop_caches()
    assert read(f"{root}/inner") == wanted


# A boot of its own, as the kernel logs only its deepest stack, whichever filesystem made that.
@on(DEBUG._replace(mem=768), needs=[NESTED, *FORMATS, "sample/squashfs-xz", "sample/erofs-zstd"])
def test_stack_depth():
    """KASAN widens frames, so whatever fits in 16 KiB with it also does without."""
    root = nest(Image(NESTED).path)
    sh(f"cat {root}/note {root}/inner >/dev/null")
    for image in map(Image, [*FORMATS, "sample/squashfs-xz", "sample/erofs-zstd"]):
        sh(f"cp {image.path} image")
        for source in (linux.loop_device("image"), "image"):
            root = overlay(overlay(mount(source), options="index=off"), options="index=off")
            sh(f"head -c 300000 {root}/{image.bulk} >/dev/null; touch {root}/{image.bulk}")
            if image.format == EROFS.partition("/")[2]:
                sh(f"ls -lR {root}/xattrs >/dev/null; {root}/echo")
        os.unlink("image")

    # The kernel measures a stack when its task ends, and new CPU masks end the idle workers.
    def workers():
        return set(sh("ps -o pid,comm | awk '/kworker\\/u/ { print $1 }'").split())

    old, mask = workers(), "/sys/devices/virtual/workqueue/cpumask"
    write(mask, 1)
    wait_until(lambda: old - workers())
    write(mask, 3)
    records = re.findall(r"(\S+) \(\d+\) used greatest stack depth: (\d+) bytes left", sh("dmesg"))
    task, left = records[-1]
    used = 32768 - int(left)
    assert used < 16384, records
    return f"the deepest stack, with KASAN, was {used} bytes, in {task}"
