# SPDX-License-Identifier: GPL-2.0
"""What anyone can do before a mount is refused, and random calls of every interface."""

import errno
import os
import random
import socket
import struct
from collections import Counter

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, E2COMPR, EROFS, SQUASHFS, on
from .support import Image, as_user, folder, in_child, outcome, read, sh, unload, wait_until, write
from .tasks import KIB, Cgroup

USER = 1000
SEED, CALLS = int(os.environ.get("ZROFS_SEED", "0")), int(os.environ.get("ZROFS_CALLS", "3000"))


def in_namespaces(work):
    """As an ordinary user who is root in a user namespace."""

    def enter():
        os.unshare(os.CLONE_NEWUSER | os.CLONE_NEWNS)
        return work()

    return as_user(USER, enter)


def references():
    return int(read("/sys/module/zrofs/refcnt"))


@on(DEBIAN, DEBIAN_LATEST, DEBUG, through=["itself", "another", "a socket"])
def test_context_cannot_hold_itself(through):
    def tie():
        context = source = linux.fsopen("zrofs")
        if through == "another":
            source = linux.fsopen("zrofs")
            outcome(linux.fsconfig_descriptor, source, "source", context)
        elif through == "a socket":
            sender, receiver = socket.socketpair()
            socket.send_fds(sender, [b"!"], [context])
            source = receiver.detach()
        outcome(linux.fsconfig_descriptor, context, "source", source)
        return references()

    wait_until(lambda: references() == 0)
    assert in_namespaces(tie) > 0
    wait_until(lambda: references() == 0)


@on(DEBIAN, DEBIAN_LATEST, DEBUG)
def test_options_are_charged():
    def hoard():
        before, context = cgroup.memory("kernel"), linux.fsopen("zrofs")
        while outcome(linux.fsconfig, context, "device", "x" * 255) is None:
            pass
        wait_until(lambda: cgroup.memory("kernel") - before >= 192 * KIB)
        return "charged"

    def work():
        assert in_namespaces(hoard) == "charged"

    with Cgroup() as cgroup:
        assert cgroup.start(work).end() == 0


GOOD_OPTIONS = [
    *("ro", "fsoffset=0", "format=erofs", "format=squashfs", "blocksize=4k", "uid=7", "gid=8"),
    *("threads=1", "threads=multi", "inode_share", "domain_id=one", "domain_id=two", "directio"),
    *("record", "fetch_around=64k", "fetch_around=off"),
    *("nodirectio", "dax", "dax=never", "noacl", "acl", "nouser_xattr", "user_xattr"),
    *("errors=panic", "cache_strategy=disabled", "algorithm=lz4"),
]
KEYS = [*{option.partition("=")[0]: None for option in GOOD_OPTIONS}, "source", "device", "", "no"]
ODD_VALUES = [
    *(b"", b"0", b"-1", b"+1", b"0x", b"08", b"1k", b"k", b"4096", b"9" * 30, b"%s%n", b"\n", b","),
    *(b"%d" % (2**bits + step) for bits in (31, 32, 63, 64) for step in (-1, 0)),
    *(b"18014398509481984G", b"\xff\xfe", "é".encode() * 100, "1€".encode(), "0é".encode()),
    *(b"x" * 255, b"x" * 300),
]
IOCTLS = [
    *(value for name, value in vars(linux).items() if name.startswith("FS_IOC_")),
    *(way << 30 | 8 << 16 | ord("c") << 8 | number for way in (1, 2) for number in range(6)),
    *(1, 2, 0x541B, 0x8004_6601, 0x801C_581F, 0x4004_9409, 0xC018_9436, 0xC018_5879),
]


class Caller:
    """Each `try_` method makes a random call on what the calls before it have made."""

    def __init__(self, seed, sources, mounted):
        self.rng, self.sources = random.Random(seed), sources
        self.contexts, self.roots, self.mounted = [], list(mounted), mounted
        self.others = [os.open("/dev/null", os.O_RDONLY), *os.pipe(), os.memfd_create("empty")]

    def pick(self, *choices):
        return self.rng.choice(choices)

    def option(self):
        if self.rng.random() < 0.8:
            key, _, value = self.pick(*GOOD_OPTIONS).partition("=")
            return key, value.encode() or None
        return self.pick(*KEYS), self.pick(None, self.source().encode(), *ODD_VALUES)

    def options(self):
        pairs = [self.option() for _ in range(self.rng.randrange(4))]
        return b",".join(
            b"=".join([key.encode(), *[value] * (value is not None)]) for key, value in pairs
        )

    def source(self):
        return self.pick(*self.sources * 4, "/tmp", "/dev/null", "/absent", f"{self.root()}/bulk")

    def root(self):
        return self.pick(*self.roots)

    def context(self):
        if not self.contexts:
            self.try_fsopen()
        return self.pick(*self.contexts)

    def keep(self, context):
        self.contexts.append(context)
        if len(self.contexts) > 3:
            os.close(self.contexts.pop(0))

    def keep_mount(self, root):
        self.roots.append(root)
        if len(self.roots) > 10:
            self.try_umount()

    def try_fsopen(self):
        self.keep(linux.fsopen("zrofs"))

    def try_fspick(self):
        self.keep(linux.syscall(433, linux.AT_FDCWD, self.root(), 0))

    def try_option(self):
        linux.fsconfig(self.context(), *self.option())

    def try_source(self):
        linux.fsconfig(self.context(), "source", self.source())

    def try_descriptor(self):
        file = os.open(self.source(), self.pick(os.O_RDONLY, os.O_RDONLY, os.O_PATH))
        try:
            given = self.pick(file, file, self.context(), self.pick(*self.others))
            linux.fsconfig_descriptor(
                self.context(), self.pick("source", "source", "device"), given
            )
        finally:
            os.close(file)

    def try_other_command(self):
        key, size = self.pick(None, *KEYS), self.pick(0, 4, linux.AT_FDCWD)
        linux.syscall(
            431, self.context(), self.rng.randrange(10), key, self.pick(None, "/tmp"), size
        )

    def try_reconfigure(self):
        linux.syscall(431, self.context(), 7, None, None, 0)

    def try_create(self):
        context, root = self.context(), folder()
        linux.fsconfig(context)
        tree = linux.fsmount(context)
        linux.attach(tree, root)
        os.close(tree)
        self.keep_mount(root)

    def try_messages(self):
        os.read(self.context(), self.pick(1, 4096))

    def try_mount(self):
        root = folder()
        linux.mount(self.source(), root, "zrofs", self.pick(0, linux.MS_RDONLY), self.options())
        self.keep_mount(root)

    def try_remount(self):
        linux.mount(None, self.root(), None, linux.MS_REMOUNT | self.pick(0, 1), self.options())

    def try_umount(self):
        if (root := self.root()) not in self.mounted:
            self.roots.remove(root)
            linux.syscall(166, root, 2)

    def try_ioctl(self):
        file = os.open(f"{self.root()}/{self.pick('bulk', 'data', 'data/large')}", os.O_RDONLY)
        words = (self.pick(0, 1, 9, 2**63, 2**64 - 1, self.rng.getrandbits(64)) for _ in range(4))
        argument = bytearray(struct.pack("4Q", *words) + bytes(1 << 16))
        try:
            linux.syscall(16, file, self.pick(*IOCTLS), self.pick(argument, argument, 0, -1))
        finally:
            os.close(file)

    def try_sysfs(self):
        top = self.pick("/sys/fs/zrofs", "/sys/module/zrofs/parameters")
        while os.path.isdir(top):
            top += "/" + self.pick(*sorted(os.listdir(top)))
        known = b"" if top.endswith("_on_open") else read(top)
        target = top + self.pick("", "_on_open") * top.endswith("profile")
        write(target, self.pick(b"fast", b"kernel\n", b"0", b"1", known, self.pick(*ODD_VALUES)))

    def run(self, count):
        """Gives how often each kind of call has succeeded."""
        names, successes = [name for name in dir(self) if name.startswith("try_")], Counter()
        for name in self.rng.choices(names, k=count):
            try:
                getattr(self, name)()
                successes[name] += 1
            except OSError as error:
                assert error.errno in errno.errorcode, f"{name} gave the kernel's own {error.errno}"
        return dict(successes)


@on(
    DEBIAN,
    DEBIAN_LATEST,
    DEBUG,
    needs=[SQUASHFS, EROFS, E2COMPR],
    user=["root", "ordinary"],
    seed=[SEED],
    calls=[CALLS],
)
def test_random_calls_leave_nothing_behind(user, seed, calls):
    images = [Image(name) for name in (SQUASHFS, EROFS, E2COMPR)]

    def work():
        os.unshare(os.CLONE_NEWNS)
        os.chmod("/tmp", 0o777)
        sources = [*(image.path for image in images), linux.loop_device(images[0].path)]
        caller = Caller(seed, sources, [image.mount() for image in images])
        successes = (
            caller.run(calls) if user == "root" else in_namespaces(lambda: caller.run(calls))
        )
        for image, root in zip(images, caller.mounted, strict=True):
            image.check_bulk(root)
        return successes

    successes = in_child(work)
    unload()
    sh("insmod /zrofs.ko")
    privileged = {"try_create", "try_mount", "try_remount", "try_reconfigure", "try_sysfs"}
    assert {"try_option", "try_descriptor", "try_fspick", "try_ioctl"} <= set(successes)
    assert privileged & set(successes) == (privileged if user == "root" else set())
