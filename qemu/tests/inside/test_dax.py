# SPDX-License-Identifier: GPL-2.0
"""Reading and mapping straight from persistent memory."""

import mmap
import os
import resource
import signal

from . import linux, rdma
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, on
from .pages import MADV_HWPOISON, MADV_SOFT_OFFLINE, PAGE, Pages
from .support import (
    Image,
    counter,
    drop_caches,
    folder,
    in_child,
    mount,
    mount_line,
    outcome,
    page_cache,
    read,
    wait_until,
    watch_log,
    write,
)
from .tasks import Cgroup, Task
from .uses import check_futex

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
FLAT, INLINE, CHUNKS = (f"fleet/erofs-{name}" for name in ("flat", "inline", "chunks"))
DRIVER = "/sys/bus/nd/drivers/nd_pmem"


def with_pmem(**settings):
    return on(DEBIAN, DEBIAN_LATEST, DEBUG, pmem=True, **settings)


def load(image, offset=0):
    with open(PMEM, "r+b", buffering=0) as device:
        os.pwrite(device.fileno(), read(image.path), offset)
        os.fsync(device.fileno())
        os.posix_fadvise(device.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def unbind():
    write(f"{DRIVER}/unbind", "namespace0.0")


def rebind():
    """The device comes back, and the kernel has forgotten all about its pages."""
    outcome(unbind)
    write(f"{DRIVER}/bind", "namespace0.0")
    wait_until(lambda: os.path.exists(PMEM))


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


@with_pmem(image=[CHUNKS])
def test_a_fault_unmaps_nobody_elses_page(image):
    image = Image(image)
    load(image)
    root, wanted = mount(PMEM, "dax=always"), image.content("bulk")
    own = mapped(f"{root}/bulk")

    def faults(pages):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        assert pages[:: mmap.PAGESIZE] == wanted[:: mmap.PAGESIZE]
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    # A fault maps up to 64 KiB.
    assert faults(own) >= len(wanted) >> 16
    for path in ("bulk", "twin"):
        assert in_child(lambda path=path: mapped(f"{root}/{path}")[:] == wanted)
    # A fork leaves Python's own pages to fault once more.
    faults(wanted)
    assert faults(own) < len(wanted) >> 17


@with_pmem(image=[CHUNKS])
def test_pages_that_files_share_serve_each(image):
    image = Image(image)
    load(image, PAGE)
    roots = [mount(PMEM, f"dax,fsoffset={PAGE}") for _ in range(2)]

    def check(root):
        for path in ("bulk", "twin", "same-page"):
            pages = Pages(f"{root}/{path}")
            assert pages.pinned_bytes() == image.content(path)
            check_futex(f"{root}/{path}", 5 * PAGE)

    assert Task(lambda: [check(root) for root in roots]).end() == 0
    # What one mount has mapped outlasts the other.
    pages = Pages(f"{roots[1]}/twin")
    assert pages.bytes() == image.content("twin")
    linux.umount(roots[0])
    assert pages.wait(PAGE, 0.01) == "ETIMEDOUT"


@with_pmem(image=[FLAT])
def test_next_driver_finds_the_pages_unused(image):
    """It would warn of one that still names a mapping."""
    image = Image(image)
    load(image)
    for kind in ("zrofs", "erofs", "zrofs"):
        root = mount(PMEM, "dax=always", kind)
        assert Task(check_futex, f"{root}/bulk", PAGE).end() == 0
        assert in_child(lambda root=root: Pages(f"{root}/bulk").bytes()) == image.content("bulk")
        linux.umount(root)


@with_pmem(image=[FLAT])
def test_pinned_page_outlasts_its_mount(image):
    image = Image(image)
    load(image)
    root = mount(PMEM, "dax")
    pages = Pages(f"{root}/bulk")
    pipe = pages.pipe_holding(PAGE)
    pages.unmap()
    linux.umount(root)
    assert os.read(pipe, PAGE) == image.content("bulk")[PAGE : 2 * PAGE]


@on(DEBIAN, DEBIAN_LATEST, pmem=True, image=[FLAT])
def test_device_pages_are_never_pinned_for_long(image):
    load(Image(image))
    rdma.add_device()

    def pin(path, flags, wanted):
        pages = Pages(path, flags)
        for _ in "before the page is mapped", "and after":
            assert outcome(rdma.pin_for_long, pages.address) == wanted
            pages.bytes(0, 1)

    for kind, options, wanted in (
        ("erofs", "dax=always", "ENOTSUP"),
        ("zrofs", "dax=always", "ENOTSUP"),
        ("zrofs", "dax=never", "pinned"),
    ):
        root = mount(PMEM, options, kind)
        for flags in mmap.MAP_SHARED, mmap.MAP_PRIVATE:
            task = Task(pin, f"{root}/bulk", flags, wanted)
            status = task.end()
            task.kill()
            assert status == 0, (kind, options, flags)
        linux.umount(root)


@on(DEBIAN, DEBIAN_LATEST, pmem=True, image=[FLAT])
def test_uprobe_on_a_mapped_page(image):
    image = Image(image)
    load(image)
    path, wanted, tracing = f"{mount(PMEM, 'dax')}/bulk", image.content("bulk"), folder()
    linux.mount("none", tracing, "tracefs", 0)
    # The kernel probes only what it takes for an instruction.
    offset = wanted.index(b"\x90", 3 * PAGE)
    code, shared = Pages(path, mmap.MAP_PRIVATE, mmap.PROT_READ | mmap.PROT_EXEC), Pages(path)
    assert code.bytes() == shared.bytes() == wanted
    write(f"{tracing}/uprobe_events", f"p:probe {path}:{offset:#x}")
    try:
        write(f"{tracing}/events/uprobes/probe/enable", 1)
        assert code.bytes(offset, 1) == b"\xcc"
        write(f"{tracing}/events/uprobes/probe/enable", 0)
    finally:
        write(f"{tracing}/uprobe_events", "")
    assert code.bytes() == shared.pinned_bytes() == wanted


@with_pmem(image=[FLAT])
def test_bad_buffer_caches_nothing(image):
    load(Image(image))
    file = os.open(f"{mount(PMEM, 'dax')}/bulk", os.O_RDONLY)
    assert outcome(linux.syscall, 17, file, 8, 10, 0) == "EFAULT"
    assert linux.cachestat_pages(file) == 0


@on(DEBIAN, pmem=True, image=[FLAT])
def test_cached_copy_does_not_replace_the_page(image):
    """Linux 6.12 reads ahead for a mapping that wants huge pages."""
    load(Image(image))
    path = f"{mount(PMEM, 'dax')}/hole"
    before, huge = Pages(path), Pages(path)
    offset = huge.tail - PAGE
    before.bytes(offset, 4)
    huge.advise(mmap.MADV_HUGEPAGE)
    huge.bytes(huge.tail)
    check_futex(path, offset, before)


@with_pmem(image=[INLINE])
def test_reclaimed_tail_leaves_nothing_behind(image):
    """The kernel would take a shadow entry for one of fs/dax.c, and warn at the unmount."""
    image = Image(image)
    load(image)
    root = mount(PMEM, "dax")
    file, wanted = image.open_bulk(root)
    with Cgroup() as cgroup:
        assert cgroup.start(image.check_bulk, root).end() == 0
        assert linux.cachestat_pages(file) == 1
        wait_until(
            lambda: outcome(cgroup.set, "memory.reclaim", "1G") and not linux.cachestat_pages(file)
        )
    assert read(file) == wanted
    linux.umount(root)


@with_pmem(image=[INLINE])
def test_cached_tail_can_move(image):
    image = Image(image)
    load(image)
    pages = Pages(f"{mount(PMEM, 'dax')}/bulk")
    assert pages.bytes() == image.content("bulk")
    pages.advise(MADV_SOFT_OFFLINE, pages.tail)
    assert pages.bytes() == image.content("bulk")


@with_pmem(image=[CHUNKS])
def test_failed_page_leaves_every_mapping(image):
    image = Image(image)
    load(image)
    root, wanted = mount(PMEM, "dax"), image.content("bulk")
    files = {path: Pages(f"{root}/{path}") for path in ("bulk", "twin")}

    def cached():
        return [linux.cachestat_pages(os.open(f"{root}/{path}", os.O_RDONLY)) for path in files]

    try:
        assert all(pages.bytes(0, 9 * PAGE) == wanted[: 9 * PAGE] for pages in files.values())
        assert cached() == [0, 0]
        files["bulk"].advise(MADV_HWPOISON, 3 * PAGE)
        # The failure is only simulated, so the block device can still read the page.
        assert all(pages.bytes(0, 9 * PAGE) == wanted[: 9 * PAGE] for pages in files.values())
        assert cached() == [1, 1]
    finally:
        rebind()


@with_pmem(image=[FLAT, INLINE])
def test_device_goes_under_its_files(image):
    image = Image(image)
    load(image)
    root, wanted = mount(PMEM, "dax"), image.content("bulk")
    file, _ = image.open_bulk(root)
    once, still = Pages(f"{root}/bulk"), Pages.private(f"{root}/twin")
    assert once.bytes() == still.bytes() == wanted
    once.unmap()
    still.store(0, b"own")
    try:
        assert Task(unbind).end() == 0
        assert outcome(os.pread, file, 1, PAGE) == "EIO"
        assert in_child(lambda: still.bytes(PAGE, 1)) == signal.SIGBUS
        assert still.bytes(0, 3) == b"own"
        still.unmap()
        os.close(file)
        linux.umount(root)
    finally:
        rebind()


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
