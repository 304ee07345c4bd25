# SPDX-License-Identifier: GPL-2.0
"""One copy in memory: `inode_share`, fingerprints and `directio`."""

import mmap
import os

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, LIBRARIES, SQUASHFS, STABLE, everywhere, on
from .support import (
    Image,
    as_user,
    counter,
    drop_caches,
    folder,
    mount,
    mount_line,
    narrow_mount,
    outcome,
    page_cache,
    read,
    sh,
    watch_log,
    write,
)
from .test_faults import fail_each_allocation
from .test_image_files import check_faults_under_the_lock, placed

LIBRARY, FIRST, SECOND = "fleet/squashfs", "fleet/erofs-first", "fleet/erofs-second"
SHARED = "inode_share,domain_id=fleet"


def cost_of_reading(source, options, contents):
    """Mounts and reads all files. Gives the mount, and the page cache that has been added."""
    before = page_cache()
    root = narrow_mount(source, options)
    for path, wanted in contents.items():
        assert read(f"{root}/{path}") == wanted
    return root, page_cache() - before


def work(root):
    return counter(root, "bytes_fetched") + counter(root, "bytes_decoded")


def work_of_reading(root, path, wanted):
    before = work(root)
    assert read(f"{root}/{path}") == wanted
    return work(root) - before


@everywhere(image=LIBRARIES)
def test_mounts_of_one_image_have_one_cache(image):
    image = Image(image)
    contents = image.contents()
    first, cost = cost_of_reading(image.path, SHARED, contents)
    second, more = cost_of_reading(image.path, SHARED, contents)
    assert cost >= sum(map(len, contents.values()))
    assert more <= cost / 10
    assert work(second) == 0
    assert os.stat(first).st_dev != os.stat(second).st_dev
    options = mount_line(second)[2]
    assert "inode_share" in options
    assert not any("fleet" in option for option in options)

    merged = mount("overlay", f"lowerdir={first}:{second}", "overlay")
    image.check_bulk(merged)
    linux.umount(merged)
    linux.umount(first)
    drop_caches()
    image.verify(second)


@everywhere(image=[LIBRARY])
def test_nothing_is_shared_unasked(image):
    image = Image(image)
    wanted, log = image.content("bulk"), watch_log()
    image.check_bulk(image.mount(SHARED))
    for options in (None, "domain_id=fleet", "inode_share,domain_id=other", *["inode_share"] * 2):
        assert work_of_reading(image.mount(options), "bulk", wanted) >= len(wanted)
    assert sum("inode_share needs a domain_id" in line for line in log()) == 2
    on_device = narrow_mount(linux.loop_device(image.path), SHARED)
    assert "inode_share" not in mount_line(on_device)[2]
    assert any("needs an image file or fingerprints" in line for line in log())


@everywhere(image=["fleet/erofs"], change=["replaced", "rewritten"], layers=["tmpfs", "ext4"])
def test_a_changed_image_shares_nothing(image, change, layers):
    image = Image(image)
    old = image.content("bulk")
    new = b"changed!" + old[8:]
    with placed(image, layers) as path:
        data, times = read(path).replace(old[:64], new[:64]), os.stat(path)
        image.check_bulk(narrow_mount(path, SHARED))
        if change == "replaced":
            os.rename(write(f"{path}.new", data), path)
        else:
            os.pwrite(os.open(path, os.O_WRONLY), data, 0)
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
        assert read(f"{narrow_mount(path, SHARED)}/bulk") == new


@everywhere(image=[LIBRARY])
def test_the_cache_goes_with_the_last_mount(image):
    image = Image(image)
    root, cost = cost_of_reading(image.path, SHARED, image.contents())
    before = page_cache()
    linux.umount(root)
    assert before - page_cache() >= 0.9 * cost


@everywhere(needs=[FIRST, SECOND], on_device=[False, True])
def test_equal_files_have_one_cache(on_device):
    images = Image(FIRST), Image(SECOND)
    sources = [linux.loop_device(it.path) if on_device else it.path for it in images]
    first, second = (narrow_mount(source, SHARED) for source in sources)
    wanted = images[0].content("common")
    assert work_of_reading(first, "common", wanted) >= len(wanted)

    file = os.open(f"{second}/renamed", os.O_RDONLY)
    before = work(second)
    assert os.pread(file, len(wanted) + 1, 0) == wanted
    mapping = mmap.mmap(file, 0, access=mmap.ACCESS_READ)
    assert mapping[:] == wanted
    reader, writer = os.pipe()
    assert (
        os.read(reader, os.splice(file, writer, 9000, offset_src=70_000)) == wanted[70_000:79_000]
    )
    assert work(second) == before

    status = os.fstat(file)
    assert (status.st_uid, status.st_mode & 0o777, status.st_mtime) == (7, 0o600, 1234)
    assert status.st_dev == os.stat(second).st_dev
    assert as_user(1000, read, f"{first}/common") == wanted
    assert as_user(1000, read, f"{second}/renamed") == "EACCES"
    device = f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}"
    lines = [line.split()[3:] for line in read("/proc/self/maps").decode().splitlines()]
    assert [device, str(status.st_ino), f"{second}/renamed"] in lines

    for root, image, path in (first, images[0], "own"), (second, images[1], "own"):
        assert read(f"{root}/{path}") == image.content(path)
    assert read(f"{second}/other-size") == images[1].content("other-size")
    # A domain trusts its images.
    assert read(f"{second}/liar") == wanted

    linux.umount(first)
    before = work(second)
    mapping.madvise(mmap.MADV_DONTNEED)
    drop_caches()
    assert mapping[:] == wanted
    assert work(second) >= before + len(wanted)


@everywhere(needs=[FIRST, SECOND])
def test_a_claim_counts_only_within_its_domain():
    first, second = Image(FIRST), Image(SECOND)
    assert read(f"{first.mount(SHARED)}/common") == first.content("common")
    for options in (None, "domain_id=fleet", "inode_share,domain_id=fleet2"):
        assert read(f"{second.mount(options)}/liar") == second.content("liar")


@on(DEBIAN_LATEST, needs=[FIRST, SECOND])
def test_the_c_driver_agrees_on_fingerprints():
    devices = (linux.loop_device(Image(it).path) for it in (FIRST, SECOND))
    first, second = (mount(device, SHARED, "erofs") for device in devices)
    assert read(f"{first}/common") == read(f"{second}/liar")


@on(DEBIAN_LATEST, image=["fleet/erofs-holder"])
def test_image_that_the_c_driver_shares(image):
    """A mapping of it shows a file that cannot be read."""
    image = Image(image)
    below = mount(linux.loop_device(image.path), SHARED, "erofs")
    for root in below, mount("overlay", f"lowerdir={below}:{folder()}", "overlay"):
        assert read(f"{mount(f'{root}/inner')}/disk.img") == image.content("inner")[-(64 << 10) :]


@everywhere(needs=[FIRST, SECOND])
def test_unmounting_leaves_readahead_to_the_others():
    first, second = Image(FIRST), Image(SECOND)
    file = os.open(f"{second.mount(SHARED)}/renamed", os.O_RDONLY)
    for _ in range(3):
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        root = narrow_mount(linux.loop_device(first.path), SHARED)
        with open(f"{root}/common", "rb", buffering=0) as other:
            other.read(300_000)
        linux.umount(root)
        assert os.pread(file, 2 << 20, 0) == first.content("common")


@on(DEBUG, image=[FIRST])
def test_allocation_failures_in_sharing(image):
    image = Image(image)
    os.mkdir("root")

    def attempt(_):
        linux.mount(image.path, "root", "zrofs", options=SHARED)
        return os.stat("root/common").st_size

    def finish(_, result):
        assert result in ("ENOMEM", len(image.content("common")))
        outcome(linux.umount, "root")

    return fail_each_allocation(lambda: None, attempt, finish)


def check_directio(image, layers):
    image = Image(image)
    contents = dict(sorted(image.contents().items()))
    size = sum(map(len, contents.values()))
    with placed(image, layers) as path:
        sh("sync")
        costs = {}
        # The first round brings this test's own code back in.
        for options in ("directio", "directio", None):
            os.posix_fadvise(os.open(path, os.O_RDONLY), 0, 0, os.POSIX_FADV_DONTNEED)
            root, costs[options] = cost_of_reading(path, options, contents)
            assert ("directio" in mount_line(root)[2]) == bool(options)
            linux.umount(root)
    assert costs["directio"] <= 1.1 * size < 1.4 * size <= costs[None], (size, costs)


@everywhere(image=LIBRARIES)
def test_directio_keeps_no_second_copy(image):
    check_directio(image, "ext4")


@on(DEBIAN, STABLE, image=[LIBRARY], layers=["tmpfs+nfs", "ext4+overlay"])
def test_directio_on_other_filesystems(image, layers):
    check_directio(image, layers)


@on(DEBUG, image=[SQUASHFS], layers=["tmpfs", "xfs", "tmpfs+nfs", "tmpfs+fuse_cached"])
def test_directio_takes_no_lock_of_the_image(image, layers):
    check_faults_under_the_lock(image, layers, "directio")
