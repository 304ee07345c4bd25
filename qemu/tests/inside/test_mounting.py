# SPDX-License-Identifier: GPL-2.0
"""Sources, options, names, counters and unloading."""

import os
import struct

from . import linux
from .marks import (
    DEBIAN,
    DEBIAN_LATEST,
    E2COMPR,
    EROFS,
    FORMATS,
    LATEST,
    SQUASHFS,
    STABLE,
    WITH_C_DRIVER,
    everywhere,
    on,
)
from .support import (
    Image,
    as_user,
    counter,
    counters_folder,
    folder,
    in_child,
    mount,
    mount_line,
    narrow_mount,
    outcome,
    read,
    records,
    sh,
    unload,
    wait_until,
    watch_log,
    write,
)

DEVICES = "sample/erofs-devices"


def refusal(source, options="ro"):
    """What util-linux's mount prints."""
    return sh(f"mount -t zrofs -o {options} {source} /mnt", status=None)


@everywhere(image=FORMATS)
def test_mount_programs(image):
    image = Image(image)
    root = folder()
    sh(f"mount -t zrofs {image.path} {root}")
    source, kind, options = mount_line(root)
    assert (source, kind) == (image.path, "zrofs"), "there must be no loop device"
    assert {"ro", f"format={image.format}"} <= set(options)
    image.check_bulk(root)
    sh(f"umount {root}; busybox mount -t zrofs -o format={image.format} {image.path} {root}")
    image.check_bulk(root)
    sh(f"busybox umount {root}")


@everywhere(image=[SQUASHFS], below=["ramfs", "ext2", "overlay"])
def test_image_on_another_filesystem(image, below):
    image = Image(image)
    sh("mkdir below lower upper work")
    sh(
        {
            "ramfs": "mount -t ramfs none below",
            "ext2": "truncate -s 8M disk; /usr/sbin/mke2fs disk; mount -t ext2 -o loop disk below",
            "overlay": "mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none below",
        }[below]
    )
    sh(f"cp {image.path} below/image; sync; echo 1 >/proc/sys/vm/drop_caches")
    root = mount("below/image")
    os.unlink("below/image")
    image.verify(root)


@everywhere(image=[SQUASHFS])
def test_unpadded_image(image):
    image = Image(image)
    stored = read(image.path)
    (used,) = struct.unpack_from("<Q", stored, 40)
    assert used % 512
    image.verify(mount(write("unpadded", stored[:used])))


@everywhere(image=FORMATS, offset=[1, 193_729])
def test_fsoffset(image, offset):
    image = Image(image)
    path = write("wrapped", b"\x7f" * offset + read(image.path) + b"trailer" * 100)
    for source in (path, linux.loop_device(path)):
        root = mount(source, f"fsoffset={offset}")
        assert f"fsoffset={offset}" in mount_line(root)[2]
        image.check_bulk(root)


@everywhere(needs=[SQUASHFS, EROFS])
def test_two_images_on_one_device():
    first, second = Image(SQUASHFS), Image(EROFS)
    device = linux.loop_device(write("both", read(first.path) + read(second.path)))
    roots = mount(device), mount(device, f"fsoffset={os.path.getsize(first.path)}")
    assert "format=squashfs" in mount_line(roots[0])[2]
    assert "format=erofs" in mount_line(roots[1])[2]
    second.check_bulk(roots[1])


@everywhere(image=[DEVICES])
def test_extra_device(image):
    image = Image(image)
    blob = f"{image.home}/device1"
    for device in (blob, linux.loop_device(blob)):
        root = image.mount(f"device={device}")
        assert f"device={device}" in mount_line(root)[2]
        image.check_bulk(root)
    # Without the option, the device is taken to follow the image, as in the C driver.
    log = watch_log()
    root = image.mount()
    assert any("extra device 1 of 1 is missing" in line for line in log())
    assert outcome(read, f"{root}/bulk") == "EIO"
    assert "/absent: no such file or directory" in refusal(image.path, "device=/absent")


@everywhere(image=[SQUASHFS])
def test_wrong_option_is_named(image):
    path = Image(image).path
    for option in ("colour=red", "fsoffset=ten", "fsoffset=99999999", "format=fat", "format=erofs"):
        assert option.partition("=")[0] in refusal(path, option)
    for option in ("fsoffset", "fsoffset=-1", "threads=many", "blocksize=1000", "acl=1", "device"):
        assert outcome(mount, path, option) == "EINVAL"
    for option, words in {
        "format=fat": "it takes one of squashfs, ",
        "errors=ignore": "it takes one of continue, panic, remount-ro",
        "threads=0": "it takes single, multi, percpu or a number",
        "uid=4294967295": "it takes a number from 0 to",
        "format=erofs": "the image is squashfs",
    }.items():
        assert words in refusal(path, option)


@everywhere(image=[E2COMPR])
def test_format_names_in_any_case_and_sizes_with_units(image):
    image = Image(image)
    path = write("shifted", bytes(1 << 20) + read(image.path))
    for options in ("format=ext2,fsoffset=1M", "format=E2compr,fsoffset=1024k,blocksize=4K"):
        root = mount(path, options)
        assert {"format=e2compr", "fsoffset=1048576"} <= set(mount_line(root)[2])
        image.check_bulk(root)


@everywhere(image=[SQUASHFS])
def test_uid_and_gid(image):
    def owners(options):
        status = os.stat(f"{Image(image).mount(options)}/special/owned")
        return status.st_uid, status.st_gid

    assert list(map(owners, (None, "uid=7", "gid=0"))) == [(1000, 100), (7, 100), (1000, 0)]
    root = Image(image).mount("uid=7,gid=8")
    assert {"uid=7", "gid=8"} <= set(mount_line(root)[2])
    assert (os.stat(root).st_uid, os.stat(root).st_gid) == (7, 8)
    assert as_user(7, read, f"{root}/special/owned") == b"owned\n"
    assert as_user(1000, read, f"{root}/special/owned") == "EACCES"
    sh(f"mount -o remount,ro {root}")
    assert "cannot change 'uid'" in sh(f"mount -o remount,uid=9 {root}", status=None)


@everywhere(needs=[SQUASHFS, EROFS, "squashfs/streamed"])
def test_truncation_gives_both_sizes():
    stored = read(Image(SQUASHFS).path)
    (used,) = struct.unpack_from("<Q", stored, 40)
    said = refusal(write("cut", stored[: used - 1]))
    assert f"expected at least {used} bytes, found {used - 1}" in said
    assert "loop device" not in said
    for path in (write("unpadded", stored[:used]), Image("squashfs/streamed").path):
        assert "mount the file itself" in refusal(linux.loop_device(path))

    stored, log = read(Image(EROFS).path), watch_log()
    mount(write("half", stored[: len(stored) // 2]))
    assert any(f"{len(stored)} bytes, found {len(stored) // 2}" in line for line in log())


@everywhere()
def test_bad_inode_is_logged_under_its_own_number():
    sh("mkdir tree; echo x >tree/victim; touch -d @1234567890 tree/victim")
    sh("mksquashfs tree image -noI -quiet -no-progress -mem 64M")
    number = os.stat(f"{mount(write('sound', read('image')))}/victim").st_ino
    data = bytearray(read("image"))
    data[data.index(struct.pack("<II", 1234567890, number)) - 8] = 0
    root, log = mount(write("damaged", bytes(data))), watch_log()
    assert outcome(os.stat, f"{root}/victim") == "EUCLEAN"
    assert log() == [f"zrofs (damaged): inode {number}: corrupt image: invalid inode type"]


@everywhere(image=[SQUASHFS])
def test_wrong_source_is_named(image):
    assert "it is empty" in refusal(write("empty", b""))
    for junk in (b"x", bytes(70_000)):
        assert "not an image of a known format" in refusal(write("junk", junk))
    assert "truncated" in refusal(write("cut", read(Image(image).path)[:5000]))
    os.mkfifo("fifo")
    for source in ("/tmp", "/dev/null", "fifo"):
        assert outcome(mount, source) in ("ENOTBLK", "EINVAL")
    assert "a pipe" in refusal("fifo")
    assert outcome(mount, "absent") == "ENOENT"
    assert outcome(mount, None) == "EINVAL"

    context = linux.fsopen("zrofs")
    linux.fsconfig(context, "source", "junk")
    assert outcome(linux.fsconfig, context) == "EINVAL"
    [record] = records(context)
    assert record.startswith("e zrofs: not an image of a known format"), record


@everywhere(needs=[SQUASHFS, EROFS])
def test_options_of_the_c_drivers():
    for name, options in {
        SQUASHFS: "threads=single threads=multi threads=percpu threads=2 errors=panic",
        EROFS: "user_xattr acl cache_strategy=readaround dax dax=never directio",
    }.items():
        image = Image(name)
        for option in options.split():
            image.check_bulk(image.mount(option))

    for option, file, name in (
        ("nouser_xattr", "xattrs/each-prefix", "user.a"),
        ("noacl", "xattrs/acl-granted", "system.posix_acl_access"),
    ):
        path = f"{Image(EROFS).mount(option)}/{file}"
        assert name not in os.listxattr(path)
        assert outcome(os.getxattr, path, name) == "ENOTSUP"


@everywhere(image=[SQUASHFS])
def test_source_as_a_descriptor(image):
    image = Image(image)

    def created(descriptor):
        context = linux.fsopen("zrofs")
        linux.fsconfig_descriptor(context, "source", descriptor)
        assert outcome(linux.fsconfig, context, "source", image.path) == "EINVAL"
        assert outcome(linux.fsconfig_descriptor, context, "source", descriptor) == "EINVAL"
        os.close(descriptor)
        linux.fsconfig(context)
        root = folder()
        linux.attach(linux.fsmount(context), root)
        return root

    nameless = os.memfd_create("image")
    os.write(nameless, read(image.path))
    kept = os.dup(nameless)
    os.lseek(kept, 5, os.SEEK_SET)
    image.check_bulk(created(nameless))
    assert os.lseek(kept, 0, os.SEEK_CUR) == 5
    for path in (image.path, linux.loop_device(image.path)):
        root = created(os.open(path, os.O_RDONLY))
        image.check_bulk(root)
        assert mount_line(root)[0] == path
    assert outcome(created, os.open(write("copy", read(image.path)), os.O_WRONLY)) == "EBADF"
    assert outcome(created, os.open(image.path, os.O_PATH)) == "EBADF"
    assert outcome(created, os.pipe()[0]) == "ENOTBLK"


FEATURES = "/sys/fs/erofs/features"


@on(DEBIAN, DEBIAN_LATEST, STABLE, LATEST, needs=WITH_C_DRIVER)
def test_aliases():
    def drivers(kind):
        image = Image(f"sample/{kind}")
        root = folder()
        write("fstab", f"{image.path} {root} {kind} ro,loop 0 0\n")
        sh(f"mount --fstab fstab {root}")
        assert mount_line(root)[1] == kind
        image.check_bulk(root)
        ours = os.path.exists(counters_folder(root))
        sh(f"umount {root}")
        return ours

    features = {name: read(f"{FEATURES}/{name}") for name in os.listdir(FEATURES)}
    try:
        unload()
        sh("rmmod squashfs; [ ! -e /sys/module/cramfs ] || rmmod cramfs")
        sh("insmod /zrofs.ko aliases=1")
        assert [drivers(kind) for kind in ("squashfs", "erofs", "cramfs")] == [True, False, True]
        unload()
        assert b"squashfs" not in read("/proc/filesystems")
        sh("rmmod erofs; insmod /zrofs.ko aliases=1")
        assert drivers("erofs")
        for name, text in features.items():
            assert read(f"{FEATURES}/{name}") == text
        # Without a type, mount goes by what blkid sees.
        sh(f"mount {Image(SQUASHFS).path} /mnt; umount /mnt")
        # Without blkid it tries name after name, so each must refuse the other formats.
        assert outcome(linux.mount, Image(SQUASHFS).path, "/mnt", "cramfs") == "EINVAL"
    finally:
        unload()
        sh("insmod /zrofs.ko")
        sh("for name in squashfs erofs cramfs; do insmod /lib/modules/$name.ko || :; done")


@everywhere(image=[SQUASHFS])
def test_no_mount_from_a_user_namespace(image):
    def attempt():
        os.unshare(os.CLONE_NEWUSER | os.CLONE_NEWNS)
        return outcome(linux.mount, "none", "/mnt", "ramfs"), outcome(
            linux.mount, Image(image).path, "/mnt", "zrofs"
        )

    assert in_child(attempt) == (None, "EPERM")


@everywhere(image=[SQUASHFS])
def test_counters(image):
    image = Image(image)
    root, idle = narrow_mount(linux.loop_device(image.path)), image.mount()
    untouched = counter(idle, "bytes_fetched")

    def cost(path, name):
        before = counter(root, name)
        assert read(f"{root}/{path}") == image.content(path)
        return counter(root, name) - before

    # A linear read fetches and decodes each byte about once, and a second read not at all.
    assert 0.9 < cost("bulk", "bytes_fetched") / len(image.content("bulk")) < 1.5
    assert 0.9 < cost("data/large", "bytes_decoded") / len(image.content("data/large")) < 1.5
    assert cost("bulk", "bytes_fetched") == 0
    cost("names/a", "cache_hits")
    assert cost("names/aa", "cache_hits") > 0
    assert counter(root, "errors") == 0
    assert counter(idle, "bytes_fetched") == untouched


@everywhere(needs=FORMATS)
def test_unloading_leaves_nothing():
    for image in map(Image, FORMATS):
        root = image.mount()
        image.check_bulk(root)
        assert outcome(linux.syscall, 176, "zrofs", 0) == "EAGAIN"
        counters = counters_folder(root)
        linux.umount(root)
        wait_until(lambda path=counters: not os.path.exists(path))
    unload()
    try:
        assert not os.path.exists("/sys/fs/zrofs")
        assert b"zrofs" not in read("/proc/filesystems") + read("/proc/slabinfo")
        assert b"[zrofs]" not in read("/proc/vmallocinfo")
    finally:
        sh("insmod /zrofs.ko")
