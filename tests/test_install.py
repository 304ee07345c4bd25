# SPDX-License-Identifier: GPL-2.0
"""Building and installing the committed tree as a user would, outside the checkout."""

import itertools
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from images import cloop

TOP = Path(__file__).parents[1]
VERSION = tomllib.loads((TOP / "Cargo.toml").read_text())["package"]["version"]
FORMATS = [path.parent.name for path in TOP.glob("src/format/*/mod.rs")]
TOOL = Path(os.environ["CARGO_TARGET_DIR"], "debug/zrofs")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def kdir_of(kernel):
    return Path(run(TOP / "scripts/kernel", kernel).strip())


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """One image of each format, named after it, whose one file says `hello`."""
    tree, folder = (
        tmp_path_factory.mktemp("tree"),
        tmp_path_factory.mktemp("images", numbered=False),
    )
    content = b"hello\n".ljust(1024, b"\0")
    (tree / "disk.img").write_bytes(content)
    (folder / "lofi").write_bytes(content)
    run("mksquashfs", tree, folder / "squashfs")
    run("mkfs.erofs", folder / "erofs", tree)
    run("mkfs.cramfs", tree, folder / "cramfs")
    run("mke2fs", "-t", "ext2", "-d", tree, folder / "e2compr", "256k")
    run(TOOL, "lofi", "compress", folder / "lofi")
    run("img2simg", tree / "disk.img", folder / "simg", "1024")
    (folder / "cloop").write_bytes(cloop.container(content, 512))
    return folder


def from_tarball(folder):
    run("make", "-C", TOP, "dist", f"TARBALL={folder}/source.tar.gz")
    run("tar", "-xf", "source.tar.gz", "--no-same-owner", cwd=folder)
    return folder / f"zrofs-{VERSION}"


def from_clone(folder):
    run("git", "clone", "--quiet", f"file://{TOP}", folder / "zrofs")
    return folder / "zrofs"


@pytest.mark.parametrize("kernel", ["debian", "stable"])
def test_an_installed_module_autoloads_from_fstab(kernel, images, tmp_path):
    source, root, kdir = from_clone(tmp_path), tmp_path / "root", kdir_of(kernel)
    # A release build of the command would take minutes, so the one that is at hand stands in.
    tool = ["--old-file", TOOL, f"TOOL={TOOL}"]
    run("make", "-C", source, *tool, "install", f"KDIR={kdir}", f"DESTDIR={root}", "PREFIX=/opt/z")
    assert run("git", "status", "--porcelain", cwd=source) == ""
    share = root / "opt/z/share"
    assert re.search(r"(?mi)^\.TH zrofs 1", (share / "man/man1/zrofs.1").read_text())
    for name in ["bash-completion/completions/zrofs", "zsh/site-functions/_zrofs"]:
        assert "e2compr" in (share / name).read_text()
    assert "complete -c zrofs" in (share / "fish/vendor_completions.d/zrofs.fish").read_text()
    for name in ["udev/rules.d/60-zrofs.rules", "systemd/system/zrofs-profiles.service"]:
        assert "/opt/z/bin/zrofs profile load" in (root / "opt/z/lib" / name).read_text()
    for name in ["squashfuse", "squashfuse_ll", "erofsfuse", "fsck.squashfs"]:
        assert (root / "opt/z/libexec/zrofs" / name).samefile(root / "opt/z/bin/zrofs")
    for name in ["mount.zrofs", "fsck.zrofs"]:
        assert os.readlink(f"{root}{os.path.realpath('/sbin')}/{name}") == "/opt/z/bin/zrofs"

    script = """
        set -e
        rmmod zrofs
        rm /zrofs.ko
        cp -a /host/root/lib/modules/* /lib/modules/
        echo '/host/images/squashfs /mnt zrofs defaults 0 0' >/etc/fstab
        mount /mnt
        head -n 1 /mnt/disk.img
        umount /mnt
        modprobe -r zrofs
        modprobe zrofs inflate=kernel
        cat /sys/module/zrofs/parameters/inflate
        /host/root/opt/z/bin/zrofs cat /host/images/erofs disk.img | head -c 6
    """
    printed = run(TOP / "qemu/run", f"--kernel={kernel}", "--copy", root, "--copy", images, script)
    assert printed == "hello\nkernel\nhello\n"


@pytest.mark.parametrize("kernel", ["stable"])
def test_dkms_builds_the_tarball(kernel, images, tmp_path):
    from_tarball(tmp_path)
    kdir = kdir_of(kernel)
    release = (kdir / "include/config/kernel.release").read_text().strip()
    (tmp_path / "dkms").mkdir()
    trees = ["--sourcetree", tmp_path, "--dkmstree", tmp_path / "dkms", "--kernelsourcedir", kdir]
    run("dkms", "build", f"zrofs/{VERSION}", "-k", release, *trees)
    (module,) = tmp_path.glob(f"dkms/zrofs/{VERSION}/{release}/*/module/zrofs.ko")
    script = "mount -t zrofs /host/images/cramfs /mnt && head -n 1 /mnt/disk.img"
    assert run(TOP / "qemu/run", "--module", module, "--copy", images, script) == "hello\n"


def test_each_format_builds_and_mounts_alone(images, tmp_path):
    modules = tmp_path / "modules"
    modules.mkdir()
    for name in FORMATS:
        built = run(TOP / "scripts/module", "debian", env={**os.environ, "FORMATS": name})
        shutil.copy(built.strip(), modules / name)
    script = """
        for module in /host/modules/*; do
            rmmod zrofs && insmod $module || exit
            for image in /host/images/*; do
                echo -n "${module##*/} ${image##*/} "
                if mount -t zrofs $image /mnt 2>/dev/null; then
                    head -n 1 /mnt/disk.img
                    umount /mnt
                else
                    dmesg -c | grep -o 'leaves out.*' || echo unexplained
                fi
            done
        done
    """
    printed = run(TOP / "qemu/run", "--kernel=debian", "--copy", modules, "--copy", images, script)
    pairs = itertools.product(sorted(FORMATS), repeat=2)
    for (module, image), line in zip(pairs, printed.splitlines(), strict=True):
        if module == image:
            assert line == f"{module} {image} hello"
        else:
            assert line.startswith(f"{module} {image} leaves out")
            assert set(re.findall(r'"(\w+)"', line)) == set(FORMATS) - {module}


def test_dkms_conf_has_the_crate_version():
    assert f"\nPACKAGE_VERSION={VERSION}\n" in (TOP / "dkms.conf").read_text()


@pytest.mark.parametrize("features", ["", "e2compr,lofi,erofs"])
def test_the_packages_build_with_fewer_formats(features):
    options = ["--no-default-features", f"--features={features}"]
    run("cargo", "check", "--quiet", "--locked", *options, cwd=TOP)


def test_the_library_leaves_out_what_only_the_command_needs():
    tree = run("cargo", "tree", "--package=zrofs-image", "--edges=normal", "--prefix=none", cwd=TOP)
    crates = {line.split()[0] for line in tree.splitlines()}
    assert "flate2" in crates
    assert not crates & {"anyhow", "clap", "fuser", "indicatif", "serde_json"}
