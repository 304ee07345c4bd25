# SPDX-License-Identifier: GPL-2.0
"""Tests that need a boot of their own."""

import hashlib

import pytest
from batch import run_guest
from images import catalog

# switch_root empties the initramfs, and wants to be PID 1.
BOOT = """
cat >/tmp/init <<'END'
set -e
mkdir /image /changes /new
mount -t zrofs /dev/vda /image
mount -t tmpfs none /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/image,upperdir=/changes/upper,workdir=/changes/work none /new
mount --move /dev /new/dev
exec switch_root /new /usr/bin/bash -ec '
    mount -t proc proc /proc
    . /etc/os-release
    echo $ID $$ $(stat -fc %T /)
    perl -e "use POSIX; print POSIX::floor(2.5), qq(\\n)"
    for package in bash coreutils libc6:amd64; do
        while read -r sum path; do
            [[ $path == usr/share/* ]] || echo "$sum  /$path"
        done </var/lib/dpkg/info/$package.md5sums
    done | md5sum --check --quiet
    echo changed >>/etc/debian_version
    tail -n 1 /etc/debian_version
    dpkg-query -Wf "\\${Status}" bash'
END
unshare --pid --fork --mount sh /tmp/init
"""

READERS = """
mount -t zrofs /dev/vda /mnt
for number in 0 1 2 3 4 5 6 7; do md5sum /mnt/$number & done
wait
"""
# The kernel's total of memory says nothing here. Dropping the caches frees the decoders' state too.
NEARLY_FULL = """
available=$(awk '/MemAvailable/ { print $2 }' /proc/meminfo)
dd if=/dev/zero of=/tmp/pinned bs=1M count=$((available / 1024 - 12)) 2>/dev/null
mount -t zrofs /dev/vda /mnt
for pair in '0 1' '2 3' '4 5' '6 7'; do
    echo 3 >/proc/sys/vm/drop_caches
    for number in $pair; do md5sum /mnt/$number & done
    wait
done
"""
TIGHT_CGROUP = """
mount -t cgroup2 none /sys/fs/cgroup
cd /sys/fs/cgroup
echo +memory >cgroup.subtree_control
mkdir tight
echo 8M >tight/memory.max
echo $$ >tight/cgroup.procs
"""


def output_of(*arguments):
    done = run_guest("--timeout=300", *arguments)
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-5000:]
    return done.stdout.decode()


@pytest.mark.parametrize(
    ("kernel", "image"),
    [
        ("debian", "system/debian-squashfs"),
        ("stable", "system/debian-squashfs"),
        ("latest", "system/debian-erofs"),
    ],
)
def test_debian_boots_from_an_image(kernel, image):
    output = output_of("--kernel", kernel, "--disk", catalog.image(image), BOOT)
    assert output == "debian 1 overlayfs\n2\nchanged\ninstall ok installed"


def assert_right_sums(image, output):
    files = catalog.recipe(image).tree.entries[1:]
    wanted = {f"{hashlib.md5(entry.content).hexdigest()}  /mnt/{entry.path}" for entry in files}
    assert set(output.splitlines()) == wanted


# Debian's kernel does not boot in so little.
@pytest.mark.parametrize("image", ["system/xz-1m"])
@pytest.mark.parametrize("kernel", ["stable", "latest"])
def test_eight_readers_in_64_mib(kernel, image):
    output = output_of("--kernel", kernel, "--mem=64", "--disk", catalog.image(image), READERS)
    assert_right_sums(image, output)


@pytest.mark.parametrize("image", ["system/xz-1m"])
@pytest.mark.parametrize("kernel", ["debian", "stable"])
def test_eight_readers_in_a_tight_cgroup(kernel, image):
    pressed = "! grep -qx 'max 0' tight/memory.events"
    script = f"set -e{TIGHT_CGROUP}{READERS}{pressed}"
    assert_right_sums(image, output_of("--kernel", kernel, "--disk", catalog.image(image), script))


@pytest.mark.parametrize("image", ["system/zstd"])
@pytest.mark.parametrize("kernel", ["debian", "stable"])
def test_readers_when_memory_is_nearly_all_pinned(kernel, image):
    machine = ["--kernel", kernel, "--mem=512", "--disk", catalog.image(image)]
    assert_right_sums(image, output_of(*machine, f"set -e{NEARLY_FULL}"))
