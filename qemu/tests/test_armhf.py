# SPDX-License-Identifier: GPL-2.0
"""What only a 32-bit kernel needs: a small stack, high memory, and numbers above 32 bits."""

import hashlib
import subprocess

import pytest
from batch import run_guest
from images import catalog
from inside.marks import FORMATS, SQUASHFS

pytestmark = pytest.mark.parametrize("kernel", ["debian-armhf"])

# Of 8 KiB.
STACK_LIMIT = 6656
METABOX = [name for name in catalog.cases() if "metabox" in name]
DEEP = [*FORMATS, "sample/squashfs-xz", "sample/erofs-zstd", "fleet/erofs-packed", *METABOX]

# The tracer measures the stack in the functions that end the deepest chains. The cgroup is so small
# that nearly each allocation reclaims.
STACK = """
set -e
mount -t tracefs none /sys/kernel/tracing
mount -t cgroup2 none /sys/fs/cgroup
cd /sys/kernel/tracing
for name in submit_bio loop_queue_rq 'get_page_from_freelist*' __schedule schedule try_to_wake_up \\
    'shrink_folio_list*' workingset_eviction free_unref_folios 'do_shrink_slab*' rmap_walk; do
    echo "$name" >>stack_trace_filter 2>/dev/null || :
done
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir /sys/fs/cgroup/small
echo 3M >/sys/fs/cgroup/small/memory.max
echo 1 >/proc/sys/kernel/stack_tracer_enabled
for image in /host/images/*; do
    (
        echo 0 >/sys/fs/cgroup/small/cgroup.procs
        mount -t zrofs -o loop $image /mnt
        find /mnt -type f | head -n 60 |
            while read -r file; do cat "$file" >/dev/null 2>&1 || :; done
        getfattr -Rhd /mnt/xattrs >/dev/null 2>&1 || :
        [ ! -f /mnt/bulk ] || sha1sum /mnt/bulk >/dev/null
    )
    umount /mnt
done
echo 0 >/proc/sys/kernel/stack_tracer_enabled
echo $(cat stack_max_size) $(awk '$1 == "pgsteal" { print $2 }' /sys/fs/cgroup/small/memory.stat)
cat stack_trace
"""


def output(kernel, *arguments):
    done = run_guest(f"--kernel={kernel}", "--without-command", *arguments)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return done.stdout.decode()


def test_the_stack_has_room_on_a_loop_device_under_reclaim(kernel, tmp_path, record_property):
    catalog.build(DEEP)
    images = tmp_path / "images"
    images.mkdir()
    for name in DEEP:
        data = catalog.image(name).read_bytes()
        (images / name.replace("/", "-")).write_bytes(data + bytes(-len(data) % 512))
    figures, _, trace = output(kernel, "--cpus=1", f"--copy={images}", STACK).partition("\n")
    peak, reclaimed = map(int, figures.split())
    assert reclaimed > 1000
    assert "[zrofs]" in trace
    assert peak < STACK_LIMIT, trace
    record_property("remark", f"the deepest stack was {peak} bytes")


BEYOND = 5 << 30

LARGE = f"""
set -e
grep -q '^HighTotal: *[1-9]' /proc/meminfo
mkdir /inner
for disk in /dev/vd?; do
    mount -t zrofs -o fsoffset={BEYOND} $disk /mnt
    mount -t zrofs -o fsoffset={BEYOND} /mnt/large /inner
    echo $(stat -c %s /mnt/large) $(sha256sum </inner/bulk)
    umount /inner /mnt
done
"""

BUILDERS = [
    "mksquashfs {tree} {image} -quiet -no-progress -comp lz4",
    "mkfs.erofs --quiet --chunksize=1048576 {image} {tree}",
    "mke2fs -q -t ext2 -b 4096 -d {tree} {image} 16M",
]


@pytest.mark.parametrize("image", [SQUASHFS])
def test_files_and_images_above_4_gib(kernel, image, tmp_path):
    """An image lies that far into a file, whose own image lies that far into a disk."""
    tree, disks, tail = tmp_path / "tree", [], catalog.image(image).read_bytes()
    tree.mkdir()
    with (tree / "large").open("wb") as file:
        file.seek(BEYOND)
        file.write(tail)
    for number, builder in enumerate(BUILDERS):
        outer = tmp_path / f"image{number}"
        subprocess.run(builder.format(tree=tree, image=outer).split(), check=True)
        with (tmp_path / f"disk{number}").open("wb") as disk:
            disk.seek(BEYOND)
            disk.write(outer.read_bytes())
        disks.append(f"--disk={disk.name}")
    digest = hashlib.sha256(catalog.recipe(image).tree["bulk"].content).hexdigest()
    wanted = f"{BEYOND + len(tail)} {digest} -"
    assert output(kernel, *disks, LARGE).splitlines() == [wanted] * len(BUILDERS)
