# SPDX-License-Identifier: GPL-2.0
"""What guest tests are written with. Mounts and descriptors end with the test's process."""

import errno
import itertools
import marshal
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from . import linux

STAGE = "/host/stage"
NOBODY = 65534
NARROW = "fetch_around=off"
numbers = itertools.count()


def sh(command, status=0):
    """Runs a shell command, and gives all that it printed. None accepts any failure."""
    done = subprocess.run(
        ["sh", "-ec", command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
    )
    output = done.stdout.decode(errors="replace")
    as_expected = done.returncode != 0 if status is None else done.returncode == status
    assert as_expected, f"{command}\nended with status {done.returncode}:\n{output}"
    return output


def read(path):
    with open(path, "rb") as file:
        return file.read()


def write(path, data):
    with open(path, "wb") as file:
        file.write(data if isinstance(data, bytes) else str(data).encode())
    return os.path.abspath(path)


def folder():
    """A new, empty directory."""
    path = f"/tmp/folder{os.getpid()}-{next(numbers)}"
    os.mkdir(path)
    return path


def mount(source, options=None, kind="zrofs", flags=linux.MS_RDONLY):
    target = folder()
    linux.mount(source, target, kind, flags, options)
    return target


def narrow_mount(source, options=None, kind="zrofs"):
    """For a test that counts bytes. A busy host makes any disk slow enough to fetch around."""
    words = [options, NARROW * (kind == "zrofs")]
    return mount(source, ",".join(filter(None, words)) or None, kind)


def fuse_for_users(*folders):
    """As a distribution sets it up. The folders become NOBODY's."""
    helpers = folder()
    sh(f"cp /usr/bin/fusermount3 {helpers}; chmod 4755 {helpers}/*; chmod 666 /dev/fuse")
    os.environ["PATH"] = f"{helpers}:{os.environ['PATH']}"
    for path in folders:
        os.chown(path, NOBODY, NOBODY)


@contextmanager
def through_fuse(source, options="ro"):
    root = folder()
    sh(f"zrofs mount --fuse -o {options} {source} {root}")
    try:
        yield root
    finally:
        os.chdir("/tmp")
        sh(f"umount -l {root}")


def mount_line(target):
    """The source, the type and the options that /proc/mounts shows."""
    lines = (line.split() for line in read("/proc/mounts").decode().splitlines())
    source, _, kind, options, *_ = next(fields for fields in lines if fields[1] == target)
    return source, kind, options.split(",")


class Image:
    """An image that the test's mark asked for, and what went into it."""

    def __init__(self, name):
        self.home = f"{STAGE}/{name}"
        self.format = name.partition("/")[2].partition("-")[0]
        self.path = os.path.realpath(f"{self.home}/image")
        # A large file that does not compress.
        is_disk = self.format == "lofi" and not name.startswith("wrapped/")
        self.bulk = "disk.img" if is_disk else "bulk"

    def content(self, path):
        return self.contents()[path]

    def contents(self):
        return marshal.loads(read(f"{self.home}/content"))

    def mount(self, options=None):
        return mount(self.path, options)

    def open_bulk(self, root=None, flags=os.O_RDONLY):
        """Gives a descriptor, and the bytes that it must give."""
        return os.open(f"{root or self.mount()}/{self.bulk}", flags), self.content(self.bulk)

    def check_bulk(self, root):
        assert read(f"{root}/{self.bulk}") == self.content(self.bulk)

    def verify(self, root):
        """Compares all content and metadata with the source tree."""
        sh(f"{STAGE}/zrofs-guest tree {root} {self.home}/listing")


def outcome(call, *arguments, **options):
    """The result of a call, or the name of its errno."""
    try:
        return call(*arguments, **options)
    except OSError as error:
        return errno.errorcode[error.errno]


def in_child(work):
    """Runs a function in another process, and gives its result, or the signal that ended it."""
    reader, writer = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            os.write(writer, marshal.dumps(outcome(work)))
        except Exception as error:
            sys.excepthook(type(error), error, error.__traceback__)
        os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        result = pipe.read()
    status = os.waitpid(child, 0)[1]
    return signal.Signals(os.WTERMSIG(status)) if os.WIFSIGNALED(status) else marshal.loads(result)


def as_user(uid, call, *arguments):
    def work():
        os.setgroups([])
        os.setgid(uid)
        os.setuid(uid)
        return call(*arguments)

    return in_child(work)


@contextmanager
def server(*command):
    """A program that runs in the foreground until the block ends."""
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in a minute"
        time.sleep(0.05)


def drop_caches():
    # An inode goes only after its pages and its dentry have.
    for _ in range(2):
        write("/proc/sys/vm/drop_caches", 3)


def page_cache():
    """The bytes of all page cache but that of tmpfs and of block devices."""
    write("/proc/sys/vm/stat_refresh", 1)
    fields = dict(line.split()[:2] for line in read("/proc/meminfo").splitlines())
    return (int(fields[b"Cached:"]) - int(fields[b"Shmem:"])) << 10


def counters_folder(root):
    device = os.stat(root).st_dev
    return f"/sys/fs/zrofs/{os.major(device)}:{os.minor(device)}"


def counter(root, name):
    return int(read(f"{counters_folder(root)}/{name}"))


def records(descriptor):
    """What can be read now from the kernel's log, or from a mount context's."""
    found = []
    with suppress(OSError):
        while True:
            found.append(os.read(descriptor, 2048).decode(errors="replace"))
    return found


def watch_log():
    """Gives a function that lists the kernel's messages since it was last called."""
    log = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
    os.lseek(log, 0, os.SEEK_END)
    return lambda: [record.partition(";")[2].strip() for record in records(log)]


def unload():
    wait_until(lambda: outcome(linux.syscall, 176, "zrofs", 0) == 0)


@contextmanager
def under_the_c_drivers_names():
    """The block must leave nothing mounted."""
    drivers = [
        name for name in ("squashfs", "erofs", "cramfs") if os.path.exists(f"/sys/module/{name}")
    ]
    unload()
    sh(f"rmmod {' '.join(drivers)}; insmod /zrofs.ko aliases=1")
    try:
        yield
    finally:
        unload()
        sh("insmod /zrofs.ko" + "".join(f"; insmod /lib/modules/{name}.ko" for name in drivers))
