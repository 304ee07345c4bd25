# SPDX-License-Identifier: GPL-2.0
"""Where a guest test runs, and with what."""

from collections import namedtuple

# The images of tests/images/sample.py. The first three have C drivers, and lofi has no tree.
SQUASHFS, EROFS, CRAMFS, E2COMPR, LOFI = FORMATS = [
    f"sample/{name}" for name in ("squashfs", "erofs", "cramfs", "e2compr", "lofi")
]
WITH_C_DRIVER, TREES = FORMATS[:3], FORMATS[:4]
# Those of tests/images/fleet.py: `bulk` of 2 MiB, and 99 small files.
LIBRARIES = [
    f"fleet/{name}"
    for name in ("squashfs-tails", "erofs", "erofs-packed", "cramfs", "e2compr", "lofi")
]


class Machine(namedtuple("Machine", "kernel cpus mem params route", defaults=(2, 1024, (), None))):
    def __str__(self):
        cpus = [f"{self.cpus}cpu"] * (self.cpus != 2)
        mem = [f"{self.mem}MiB"] * (self.mem != 1024)
        return "-".join([self.kernel, *cpus, *mem, *self.params, *filter(None, [self.route])])


# Debian's own kernels, which every run has. The newest has the real `kernel` crate.
DEBIAN, ARM64 = Machine("debian"), Machine("debian-arm64-16k")
DEBIAN_LATEST = Machine("debian-latest", route="kernel")
OLDEST, ARMHF = Machine("debian-6.1"), Machine("debian-armhf")
# One more of Debian's, and the kernels that we build, for the long suite.
RISCV64 = Machine("debian-riscv64")
STABLE, LATEST, DEBUG, SMALL = map(Machine, ("stable", "latest", "debug", "small"))
DEBUG_STANDIN = Machine("debug", route="standin")
# The lock checker makes CPUs spin on each other, so bulk work is quickest on one.
DEBUG_BULK = Machine("debug", cpus=1, mem=512)


def on(*machines, once_on=(), needs=(), pmem=False, **variants):
    """Runs a test on each machine, once for each combination of its arguments' values.

    To save time, only one combination runs on the machines in `once_on`.
    The guest is given the images in `needs`, and the one in the argument `image`. With `pmem`
    it has /dev/pmem0.
    """

    def mark(test):
        test.machines, test.once_on = (*machines, *once_on), once_on
        test.needs, test.pmem, test.variants = needs, pmem, variants
        return test

    return mark


def everywhere(**settings):
    return on(DEBIAN, STABLE, once_on=(DEBIAN_LATEST, LATEST, DEBUG), **settings)
