# SPDX-License-Identifier: GPL-2.0
"""What only a machine with an incoherent instruction cache needs."""

import subprocess
from pathlib import Path

import pytest
from batch import run_guest

# The emulator has no caches, so the kernel's tracer counts the flushes.
SCRIPT = """
set -e
mount -t tracefs none /sys/kernel/tracing
cd /sys/kernel/tracing
echo 'p:flush flush_dcache_folio' >kprobe_events
echo 1 >events/kprobes/flush/enable
echo 1 >events/filemap/mm_filemap_add_to_page_cache/enable
for image in /dev/vd?; do
    mount -t zrofs $image /mnt
    file="dev $(grep ' /mnt ' /proc/self/mountinfo | cut -d' ' -f3)"
    file="$file ino $(printf %x $(stat -c %i /mnt/busybox)) "
    echo >trace
    echo 1 >tracing_on
    /bin/busybox dd if=/mnt/busybox of=/dev/null bs=1M 2>/dev/null
    # Copying the trace would add to it without end.
    echo 0 >tracing_on
    cp trace /tmp/trace
    echo $(grep -c "$file" /tmp/trace) $(grep -c ' flush: ' /tmp/trace) $(/mnt/busybox uname -m)
    umount /mnt
done
"""

BUILDERS = [
    "mksquashfs {tree} {image} -quiet -no-progress -comp lz4",
    "mkfs.erofs --quiet -zlz4 {image} {tree}",
    "mkfs.erofs --quiet {image} {tree}",
    "mkfs.cramfs {tree} {image}",
]


@pytest.mark.parametrize("kernel", ["debian-arm64-16k"])
def test_each_filled_folio_is_flushed_and_runs(kernel, tmp_path):
    userland = subprocess.check_output([Path(__file__).parents[2] / "scripts/userland", "arm64"])
    tree, disks = tmp_path / "tree", []
    tree.mkdir()
    subprocess.run(["cp", userland.strip() + b"/usr/bin/busybox", tree], check=True)
    for number, builder in enumerate(BUILDERS):
        image = tmp_path / f"image{number}"
        subprocess.run(builder.format(tree=tree, image=image).split(), check=True)
        disks.append(f"--disk={image}")
    done = run_guest(f"--kernel={kernel}", "--without-command", *disks, SCRIPT)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    for _, line in zip(BUILDERS, done.stdout.decode().splitlines(), strict=True):
        folios, flushes, machine = line.split()
        assert 0 < int(folios) <= int(flushes)
        assert machine == "aarch64"
