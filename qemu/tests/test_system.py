# SPDX-License-Identifier: GPL-2.0
"""The Debian packages, and a Debian system that has them. `system/prepare` does the slow steps."""

import re
import subprocess
import tarfile
from pathlib import Path

import pytest
from images import catalog
from images.trees import LABEL
from machine import EMULATED_CPU

TOP = Path(__file__).parents[2]
# Debian's kernel is the one that boots. Naming one that we build puts these in the long suite.
pytestmark = pytest.mark.parametrize("kernel", ["stable"])

IMAGES = {
    "squashfs": "sample/squashfs",
    "squashfs3": "squashfs/v3.0-little",
    "erofs": "sample/erofs",
    "cramfs": "sample/cramfs",
    "e2compr": "sample/e2compr",
    "lofi": "sample/lofi",
}
NAMES = ["squashfs", "squashfs3", "erofs", "cramfs"]

KERNEL_ARGUMENTS = [
    "root=/dev/vda ro console=ttyS0 panic=-1 oops=panic quiet cryptomgr.notests",
    "systemd.unit=check.service systemd.show_status=1 rd.shell=0 rd.emergency=poweroff",
    "systemd.mask=getty.target systemd.mask=e2scrub_reap.service",
    # A busy host makes the guest's checks of its clocks fail, and its timeouts pass.
    "no_timer_check tsc=reliable nosoftlockup rcupdate.rcu_cpu_stall_suppress=1",
    "systemd.default_timeout_start_sec=900 systemd.default_device_timeout_sec=900",
]

PROLOGUE = """
set -e
# Prints a mount's type, and which driver serves it.
served() {
    [ -d /sys/fs/zrofs/$(mountpoint -d $1) ] && driver=zrofs || driver=C
    echo $(findmnt -no FSTYPE $1) by $driver
}
# try IMAGE [OPTION]...
try() {
    mount -r "$@" /mnt
    echo $(served /mnt): $(cat /mnt/special/owned)
    umount /mnt
}
opt_in() {
    install -D -t /run/modprobe.d /usr/share/doc/zrofs-dkms/examples/zrofs-aliases.conf
}
systemctl is-system-running --wait || systemctl --failed
served /
"""
# Only these two taints: a module from outside the tree, and a signature that no known key made.
EPILOGUE = """
echo taint $(($(cat /proc/sys/kernel/tainted) & ~(4096 | 8192)))
"""


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def prepared(step):
    return Path(run(TOP / "qemu/tests/system/prepare", step).strip())


@pytest.fixture(scope="module")
def system():
    catalog.build(IMAGES.values())
    return prepared("packed")


@pytest.fixture
def boot(system, tmp_path):
    """Boots to systemd, and checks the lines that a script prints. The first is from `served /`."""

    def check(initramfs, arguments, script, wanted, **files):
        (tmp_path / "script").write_text(PROLOGUE + script + EPILOGUE)
        for name, image in IMAGES.items():
            # `mount` may make a loop device, which would drop a last partial sector.
            data = catalog.image(image).read_bytes()
            files[name] = tmp_path / name
            files[name].write_bytes(data + bytes(-len(data) % 512))
        with tarfile.open(tmp_path / "kit", "w") as kit:
            for name, path in {"script": tmp_path / "script", **files}.items():
                kit.add(path, name)
        (tmp_path / "image").symlink_to(system / "image")
        command = ["timeout", "1200", "qemu-system-x86_64", "-nodefaults", "-no-reboot"]
        command += ["-display", "none", "-accel", "tcg", "-cpu", EMULATED_CPU, "-m", "1024"]
        command += ["-serial", "file:console", "-serial", "file:output"]
        for disk in ("image", "kit"):
            command += ["-drive", f"if=virtio,format=raw,readonly=on,file={disk}"]
        command += ["-kernel", system / "kernel", "-initrd", system / initramfs]
        command += ["-append", " ".join([*KERNEL_ARGUMENTS, arguments])]
        subprocess.run(command, cwd=tmp_path, stdin=subprocess.DEVNULL, check=False)
        console = (tmp_path / "console").read_text(errors="replace")
        printed = (tmp_path / "output").read_text().splitlines()
        assert printed == ["running", *wanted, "taint 0"], "\n".join([console[-3000:], *printed])

    return check


def test_packages_pass_lintian(kernel, tmp_path):
    run(TOP / "scripts/toolchain", "system")
    run("make", "-C", TOP, "deb", f"DEB_DIR={tmp_path}")
    packages = sorted(tmp_path.glob("*.deb"))
    version = re.search(r"(?m)^PACKAGE_VERSION=(.*)", (TOP / "dkms.conf").read_text())[1]
    names = [package.name.split("_")[:2] for package in packages]
    assert names == [["zrofs-dkms", version], ["zrofs", version]]
    run("lintian", "--fail-on=error,warning", "--no-override", *packages)


def test_purging_leaves_nothing(kernel):
    assert (prepared("purged") / "left").read_text() == ""


def test_modprobe_finds_what_make_installs(kernel):
    found = (prepared("made") / "found").read_text()
    assert re.fullmatch(r"insmod \S*/lib/modules/[^/]+/updates/zrofs\.ko\S*\s*", found)


def test_plain_make_then_insmod(kernel, boot):
    script = """
        insmod zrofs.ko
        for image in squashfs squashfs3 erofs cramfs e2compr; do try $image -t zrofs; done
    """
    wanted = ["squashfs by C", *["zrofs by zrofs: owned"] * 5]
    boot("initramfs-tools", "", script, wanted, **{"zrofs.ko": prepared("made") / "zrofs.ko"})


def test_names_are_taken_only_on_request(kernel, boot):
    """The root is the C driver's here, so that zrofs can be unloaded."""
    script = """
        try erofs -t zrofs
        try erofs -t erofs
        grep -cE 'cramfs|squashfs3' /proc/filesystems || :
        rmmod erofs zrofs

        opt_in
        for name in squashfs3 erofs cramfs; do
            try $name -t $name
            rmmod zrofs
        done

        # As on a kernel for which DKMS has built nothing.
        mount -t tmpfs none /lib/modules/$(uname -r)/updates
        try erofs -t erofs
    """
    wanted = ["squashfs by C", "zrofs by zrofs: owned", "erofs by C: owned", "0"]
    wanted += [*(f"{name} by zrofs: owned" for name in NAMES[1:]), "erofs by C: owned"]
    boot("initramfs-tools", "", script, wanted)


@pytest.mark.parametrize("maker", ["initramfs-tools", "dracut"])
def test_zrofs_serves_the_c_drivers_names_from_boot(kernel, boot, maker):
    script = f"""
        opt_in
        for name in squashfs erofs cramfs; do modprobe $name; done
        for name in {" ".join(NAMES)}; do try $name -t $name; try $name; done
        grep -cE '^(squashfs|erofs|cramfs) ' /proc/modules || :
    """
    mounts = [f"{name} by zrofs: owned" for name in NAMES for _ in range(2)]
    # blkid does not recognise this cramfs image, so `mount` tries each type that the kernel has.
    mounts[-1] = "zrofs by zrofs: owned"
    boot(f"{maker}-aliases", "", script, ["squashfs by zrofs", *mounts, "0"])


def test_extensions_and_containers(kernel, boot):
    script = """
        opt_in
        # pack NAME COMMAND: an extension that says its name.
        pack() {
            mkdir -p $1/usr/lib/extension-release.d $1/usr/share/extensions
            echo ID=_any >$1/usr/lib/extension-release.d/extension-release.$1
            echo from $1 >$1/usr/share/extensions/$1
            $2 >/dev/null
        }
        pack one 'mksquashfs one one.raw -comp zstd'
        pack two 'mkfs.erofs -zlz4 two.raw two'
        veritysetup format one.raw one.verity --root-hash-file one.roothash >/dev/null

        for name in one two; do
            systemd-dissect --mount --read-only $name.raw /mnt
            echo $(served /mnt): $(cat /mnt/usr/share/extensions/$name)
            cat /sys/dev/block/$(mountpoint -d /mnt)/dm/uuid 2>/dev/null | cut -c1-12
            umount /mnt
        done

        mkdir /run/extensions
        cp one.* two.raw /run/extensions
        systemd-sysext merge 2>/dev/null
        cat /usr/share/extensions/*
        systemd-sysext unmerge 2>/dev/null

        mkdir base lower middle upper work merged
        mount --bind / base
        for layer in lower middle; do
            mount -t erofs -o X-mount.noloop,inode_share,domain_id=fleet two.raw $layer
            echo $(served $layer) $(findmnt -no OPTIONS $layer | grep -o inode_share)
        done
        mount -t overlay -o lowerdir=middle:lower:base,upperdir=upper,workdir=work none merged
        systemd-nspawn --quiet --pipe --register=no --link-journal=no --directory=merged \
            cat /usr/share/extensions/two
        grep -cE '^(squashfs|erofs|cramfs) ' /proc/modules || :
    """
    wanted = ["squashfs by zrofs", "squashfs by zrofs: from one", "CRYPT-VERITY"]
    wanted += ["erofs by zrofs: from two", "from one", "from two"]
    wanted += [*["erofs by zrofs inode_share"] * 2, "from two", "0"]
    boot("initramfs-tools-aliases", "", script, wanted)


def test_snap_starts_with_its_profile(kernel, boot):
    """A mount unit as snapd writes one. Nobody tells it, or the program, of the profile."""
    script = """
        opt_in
        mount -t tmpfs none /var/lib
        mkdir -p /run/app
        printf '%s\\n' [Mount] What=$PWD/squashfs Where=/run/app Type=squashfs \\
            Options=nodev,ro,x-gdu.hide,x-gvfs-hide,fetch_around=off LazyUnmount=yes \\
            >/run/systemd/system/run-app.mount
        systemctl daemon-reload
        ahead() { cat /sys/fs/zrofs/$(mountpoint -d /run/app)/bytes_ahead; }
        start() {
            echo before: $(ahead)
            /run/app/capable-cat /run/app/special/owned
            for try in $(seq 100); do [ $(ahead) -lt 600000 ] || break; sleep 0.1; done
            [ $(ahead) -gt 600000 ] && echo replayed || echo not replayed
        }
        systemctl start run-app.mount
        served /run/app
        zrofs record /run/app -- /run/app/capable-cat /run/app/bulk >/dev/null 2>&1

        systemctl restart run-app.mount
        udevadm settle
        start

        # As at a boot, where the mount comes before udev.
        mkdir -p /run/udev/rules.d
        ln -s /dev/null /run/udev/rules.d/60-zrofs.rules
        udevadm control --reload
        systemctl restart run-app.mount
        udevadm settle
        start
        systemctl restart run-app.mount
        systemctl is-enabled zrofs-profiles.service
        systemctl start zrofs-profiles.service
        start
    """
    wanted = ["squashfs by zrofs", "squashfs by zrofs", "before: 0", "owned", "replayed"]
    wanted += ["before: 0", "owned", "not replayed", "enabled", "before: 0", "owned", "replayed"]
    boot("initramfs-tools-aliases", "", script, wanted)


def test_root_filesystem_and_selinux(kernel, system, boot):
    given = "system_u:object_r:tmp_t:s0"
    script = f"""
        zrofs cat erofs special/owned
        modinfo -F signer zrofs
        # label IMAGE PATH [OPTION]
        label() {{
            mount -t zrofs $3 $1 /mnt
            stat -c %C /mnt/$2
            umount /mnt
        }}
        stored() {{ for it in squashfs erofs e2compr; do label $it xattrs/each-prefix $1; done; }}
        none() {{ label cramfs bulk $1; label lofi disk.img $1; }}
        stored
        none
        stored -ocontext={given}
        none -ocontext={given}
        mount --bind policy /etc/selinux/default/policy/policy.*
        load_policy
        stored
        none
        stored -ocontext={given}
    """
    stored, unlabeled = LABEL.rstrip(b"\0").decode(), "system_u:object_r:unlabeled_t:s0"
    wanted = ["zrofs by zrofs", "owned", "DKMS module signing key"]
    wanted += [*[stored] * 3, *[unlabeled] * 2, *[given] * 5]
    wanted += [*[unlabeled] * 5, *[given] * 3]
    policy = system / "policy-without-rule"
    boot("initramfs-tools", "rootfstype=zrofs security=selinux", script, wanted, policy=policy)
