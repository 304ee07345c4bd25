# SPDX-License-Identifier: GPL-2.0
"""Reading and mapping straight from persistent memory."""

import mmap
import os
import resource

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, on
from .support import (
    Image,
    counter,
    drop_caches,
    in_child,
    mount,
    mount_line,
    page_cache,
    read,
    watch_log,
)

PMEM = "/dev/pmem0"
ALL = {"bulk", "twin", "pages", "same-page", "hole", "text", "tiny"}
# Each image, and its files that need no page cache.
DIRECT = {
    "fleet/erofs-flat": ALL,
    "fleet/erofs-inline": {"bulk", "twin", "pages", "same-page"},
    "fleet/erofs-chunks": ALL,
    "fleet/cramfs-direct": ALL,
    "fleet/cramfs-mixed": ALL,
    "fleet/e2compr-plain": ALL,
}
FLAT = "fleet/erofs-flat"


def with_pmem(**settings):
    return on(DEBIAN, DEBIAN_LATEST, DEBUG, pmem=True, **settings)


def load(image, offset=0):
    with open(PMEM, "r+b", buffering=0) as device:
        os.pwrite(device.fileno(), read(image.path), offset)
        os.fsync(device.fileno())
        os.posix_fadvise(device.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def is_dax(path):
    return bool(linux.statx_attributes(path)[0] & linux.STATX_DAX)


def mapped(path, access=mmap.ACCESS_READ):
    with open(path, "rb") as file:
        return mmap.mmap(file.fileno(), 0, access=access)


@with_pmem(image=list(DIRECT))
def test_plain_pages_need_no_page_cache(image):
    direct, image = DIRECT[image], Image(image)
    contents = image.contents()
    load(image)
    root = mount(PMEM, "dax")
    assert "dax=always" in mount_line(root)[2]
    assert {path for path in contents if is_dax(f"{root}/{path}")} == direct

    before = page_cache()
    mappings = {path: mapped(f"{root}/{path}") for path in direct}
    for path, mapping in mappings.items():
        assert mapping[:] == read(f"{root}/{path}") == contents[path]
    assert page_cache() - before < sum(len(contents[path]) for path in direct) / 8

    file, wanted = image.open_bulk(root)
    reader, writer = os.pipe()
    start = len(wanted) - 9000
    assert os.read(reader, os.splice(file, writer, 20_000, offset_src=start)) == wanted[start:]
    private = mapped(f"{root}/bulk", mmap.ACCESS_COPY)
    private[0] = private[-1] = private[100_000] = 1
    assert (private[1:100_000], private[-1]) == (wanted[1:100_000], 1)
    drop_caches()
    assert mappings["bulk"][:] == wanted
    image.verify(root)


@with_pmem(image=["fleet/cramfs-direct"])
def test_a_mapping_shows_zeros_after_the_end(image):
    load(Image(image))
    file = os.open(f"{mount(PMEM, 'dax')}/bulk", os.O_RDONLY)
    size = os.fstat(file).st_size
    address = linux.syscall(9, 0, size, mmap.PROT_READ, mmap.MAP_SHARED, file, 0)
    rest = -size % mmap.PAGESIZE
    assert os.pread(os.open("/proc/self/mem", os.O_RDONLY), rest, address + size) == bytes(rest)


@with_pmem(image=["fleet/erofs-chunks"])
def test_a_fault_unmaps_nobody_elses_page(image):
    image = Image(image)
    load(image)
    root, wanted = mount(PMEM, "dax=always"), image.content("bulk")
    own = mapped(f"{root}/bulk")

    def faults():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        assert own[:: mmap.PAGESIZE] == wanted[:: mmap.PAGESIZE]
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    assert faults() >= len(wanted) // mmap.PAGESIZE
    for path in ("bulk", "twin"):
        assert in_child(lambda path=path: mapped(f"{root}/{path}")[:] == wanted)
    assert faults() < 100


@with_pmem(image=[FLAT])
def test_dax_only_where_it_is_asked_for_and_possible(image):
    image, log = Image(image), watch_log()
    load(image)
    for options in (None, "dax=never", "dax,dax=never"):
        root = mount(PMEM, options)
        assert not is_dax(f"{root}/bulk")
        linux.umount(root)
    assert not any("DAX" in line for line in log())

    for source in (image.path, linux.loop_device(image.path)):
        root = mount(source, "dax=always")
        assert any("DAX unsupported by block device. Turning off DAX." in it for it in log())
        assert "dax=always" not in mount_line(root)[2]
        assert not is_dax(f"{root}/bulk")
        image.check_bulk(root)

    for offset, expected in (512, False), (8192, True):
        load(image, offset)
        root = mount(PMEM, f"dax,fsoffset={offset}")
        assert is_dax(f"{root}/bulk") == expected
        assert mapped(f"{root}/bulk")[:] == image.content("bulk")
        assert (counter(root, "bytes_fetched") < 100_000) == expected
        linux.umount(root)
