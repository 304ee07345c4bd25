# SPDX-License-Identifier: GPL-2.0
"""`zrofs mount --fuse` and the look-alike commands, against the trees that went into the images.

qemu/tests/inside/test_fuse.py has what needs ordinary users or the module.
"""

import ctypes
import errno
import os
import platform
import signal
import stat
import subprocess

import pytest
from fuse_mounts import (
    IS_MACHINES_ROOT,
    cleaned_up,
    in_foreground,
    mount_line,
    named,
    run,
    servers_of,
    wait_until,
)
from images import catalog, expected
from images.catalog import ZROFS
from images.trees import KIB, MIB, text
from stage import checker, line_of
from test_damage import DAMAGED, FIRST_SEED, ORIGINALS
from test_images import BAD, CASES, arguments

WRAPPED = catalog.recipes("wrapped")
LIGHT = [name for name, case in CASES.items() if len(case.tree.entries) < 1000]
SQUASHFS, EROFS = "sample/squashfs", "sample/erofs-devices"


def some_then_all(names, few):
    """`few` of them in every run, and the others in the long suite."""
    pairs = [(name, "debian" if name in few else "stable") for name in names]
    return pytest.mark.parametrize(("image", "kernel"), pairs)


@pytest.fixture
def root(tmp_path):
    with cleaned_up(tmp_path / "root") as path:
        yield path


def mount(*words, status=0):
    return run(ZROFS, "mount", "--fuse", *words, status=status)


def guest_program(*words, **options):
    return run(checker("arm64" if platform.machine() == "aarch64" else "amd64"), *words, **options)


def verify(root, rows):
    """Metadata, each name's lookup, listings, content, concurrent random reads and mmap."""
    if not IS_MACHINES_ROOT:
        rows = [row._replace(uid=None, gid=None, xattrs=None) for row in rows]
    listing = root.with_name("listing")
    listing.write_text("".join(map(line_of, rows)))
    guest_program("tree", root, listing)


def rows_of(image):
    return expected.of_case(catalog.recipe(image), catalog.image(image))


@some_then_all(CASES, LIGHT[::6])
def test_image(image, kernel, root):
    mount("--disk", *arguments(image), root)
    verify(root, rows_of(image))


@some_then_all(WRAPPED, list(WRAPPED)[::3])
def test_wrapped_image(image, kernel, root):
    assert "using the" in mount(catalog.image(image), root).stderr
    assert mount_line(root)[:2] == (str(catalog.image(image).resolve()), "fuse.zrofs")
    for entry in WRAPPED[image].tree.entries:
        if entry.kind == "f":
            assert (root / entry.path).read_bytes() == entry.content


@pytest.mark.parametrize("kernel", ["stable"])
def test_public_image(public_image, kernel, root):
    # A lofi image's manifest is of the filesystem on its disk, which may be ISO 9660.
    if public_image.suffix == ".lofi":
        mount("--disk", public_image, root)
        wanted = public_image.with_suffix(".raw.sha256").read_text().split()[0]
        assert run("sha256sum", root / "disk.img").stdout.split()[0] == wanted
    else:
        mount(public_image, root)
        verify(root, expected.of_manifest(public_image.with_suffix(".manifest").read_bytes()))


def errors_in(path, budget):
    """The errno of each call that fails. A damaged image may have any number of names."""
    found = []

    def attempt(call, *words, **options):
        try:
            return call(*words, **options)
        except OSError as error:
            found.append(error.errno)
            return None

    def read():
        with open(path, "rb") as file:
            file.read(16 * MIB)

    status = attempt(os.lstat, path)
    if status is None or next(budget, None) is None:
        return found
    for name in attempt(os.listxattr, path, follow_symlinks=False) or []:
        attempt(os.getxattr, path, name, follow_symlinks=False)
    if stat.S_ISREG(status.st_mode):
        attempt(read)
    elif stat.S_ISLNK(status.st_mode):
        attempt(os.readlink, path)
    elif stat.S_ISDIR(status.st_mode):
        for name in attempt(os.listdir, path) or []:
            found += errors_in(path / name, budget)
    return found


@some_then_all(BAD, list(BAD)[::4])
def test_bad_image(image, kernel, root):
    bad = BAD[image]
    command = [ZROFS, "mount", "-f", "--disk", *arguments(image), root]
    with in_foreground(root, *command) as server:
        if server.poll() is None:
            errors = set(errors_in(root, iter(range(5000))))
            assert server.poll() is None
            assert errors & {errno.EIO, errno.EUCLEAN, errno.EOPNOTSUPP} or not bad.module_names_it
            for path in bad.intact:
                assert (root / path).read_bytes() == bad.tree[path].content
            run("umount", root)
        else:
            assert (server.returncode, bad.intact) == (1, ())
        assert bad.cause in server.communicate()[1] or not bad.module_names_it


def test_seeded_damage_never_ends_the_server(tmp_path):
    catalog.build(ORIGINALS)
    variables = {**os.environ, "TMPDIR": str(tmp_path), "PATH": str(ZROFS.parent)}
    images = map(catalog.image, ORIGINALS)
    said = guest_program("damage-fuse", FIRST_SEED, DAMAGED, *images, env=variables).stdout
    assert said.startswith(f"{DAMAGED} images")


LONG = text(6 * MIB)


@pytest.mark.parametrize("block", [4 * KIB, 128 * KIB])
def test_a_bad_block_fails_only_its_own_range(block, root, tmp_path):
    (tmp_path / "long").write_bytes(LONG)
    image = tmp_path / "image"
    run("mksquashfs", tmp_path / "long", image, "-b", block, "-Xcompression-level", 1)
    with image.open("r+b") as file:
        file.seek(image.stat().st_size // 2)
        file.write(b"\xff" * 4)
    mount("-o", "cache_size=1M", image, root)
    failed = []
    with (root / "long").open("rb", buffering=0) as file:
        for at in range(0, len(LONG), 4 * KIB):
            try:
                assert os.pread(file.fileno(), 4 * KIB, at) == LONG[at : at + 4 * KIB]
            except OSError as error:
                failed.append((at // block, error.errno))
    assert set(failed) == {(failed[0][0], errno.EIO)}
    assert len(failed) == block // (4 * KIB)


def requests_read(pid):
    """It counts the server's reads of the image too."""
    with open(f"/proc/{pid}/io") as file:
        return int(dict(line.split(": ") for line in file)["syscr"])


@pytest.mark.parametrize("image", [SQUASHFS])
def test_the_kernel_answers_a_second_pass_by_itself(image, root):
    def use_everything():
        for top, _, names in os.walk(root):
            assert not os.path.lexists(f"{top}/absent")
            for path in (f"{top}/{name}" for name in names):
                if os.path.islink(path):
                    os.readlink(path)
                elif os.path.isfile(path):
                    descriptor = os.open(path, os.O_RDONLY)
                    os.read(descriptor, MIB)
                    os.close(descriptor)

    mount(catalog.image(image), root)
    (server,) = servers_of(root)
    use_everything()
    first = requests_read(server)
    use_everything()
    # The machine may have dropped a few pages meanwhile.
    assert requests_read(server) - first <= first // 20


@pytest.mark.parametrize("image", [SQUASHFS])
def test_holes_and_owners(image, root):
    mount("-o", "uid=0,gid=0,nosuid,x-gvfs-hide,nofail,comment=a", catalog.image(image), root)
    assert (root / "special/owned").stat()[stat.ST_UID : stat.ST_GID + 1] == (0, 0)
    assert {"ro", "nosuid"} <= mount_line(root)[2]
    with (root / "data/sparse").open("rb", buffering=0) as file:
        content, hole = file.read(), file.seek(0, os.SEEK_HOLE)
        data = file.seek(hole, os.SEEK_DATA)
        assert hole < data < len(content)
        assert content[hole:data] == bytes(data - hole)


@pytest.mark.parametrize("image", [SQUASHFS])
@pytest.mark.parametrize("ending", ["umount", "by-directory", "by-file", "TERM", "INT", "HUP"])
def test_each_ending_leaves_nothing(image, ending, root, tmp_path):
    (tmp_path / "image").write_bytes(catalog.image(image).read_bytes())
    mount(tmp_path / "image", root)
    (server,) = servers_of(root)
    if ending.isupper():
        with cleaned_up(tmp_path / "bound") as bound, (root / "bulk").open():
            run("mount", "--bind", root, bound)
            os.kill(server, signal.Signals[f"SIG{ending}"])
            wait_until(lambda: not servers_of(root))
            assert not mount_line(bound)
    elif ending == "umount":
        run("umount", root)
    else:
        run(ZROFS, "umount", root if ending == "by-directory" else tmp_path / "image")
    wait_until(lambda: not servers_of(root))
    assert (mount_line(root), os.listdir(root)) == (None, [])


@pytest.mark.parametrize("image", [SQUASHFS])
def test_umount_takes_a_dead_mount_and_leaves_others(image, root):
    assert "not mounted" in run(ZROFS, "umount", root, status=1).stderr
    run("mount", "-t", "tmpfs", "none", root)
    assert "tmpfs" in run(ZROFS, "umount", root, status=1).stderr
    run("umount", root)
    with in_foreground(root, ZROFS, "mount", "-f", catalog.image(image), root) as server:
        with (root / "bulk").open():
            assert "busy" in run(ZROFS, "umount", root, status=3).stderr
        server.kill()
        server.wait()
        run(ZROFS, "umount", f"{root}/")
        assert not mount_line(root)


@pytest.mark.parametrize("image", [SQUASHFS])
def test_failures_leave_nothing(image, root):
    path = catalog.image(image)
    assert "unknown option 'bogus'" in mount("-o", "bogus", path, root, status=1).stderr
    assert "bad value for 'uid'" in mount("-o", "uid=me", path, root, status=1).stderr
    assert "No such file" in mount(path, root / "absent", status=3).stderr
    assert "known format" in mount(__file__, root, status=1).stderr
    mount("--kernel", path, root, status=2)
    assert (mount_line(root), servers_of(root)) == (None, [])


@pytest.mark.parametrize("image", [SQUASHFS])
def test_a_user_namespace_gets_fuse_and_reads_everything(image, root):
    script = '"$0" mount "$1" "$2" && cat "$2"/special/no-access "$2"/*/owned; "$0" umount "$2"'
    done = run("unshare", "-rm", "sh", "-c", script, ZROFS, catalog.image(image), root)
    assert done.stdout == "secret\nowned\n"
    assert done.stderr.endswith("using FUSE: the module does not mount in a user namespace\n")
    script = '"$0" mount --kernel "$1" "$2"'
    run("unshare", "-rm", "sh", "-c", script, ZROFS, catalog.image(image), root, status=3)


@pytest.mark.parametrize("image", [SQUASHFS])
def test_a_descriptor_that_is_handed_over(image, root):
    with open("/dev/fuse", "r+b", buffering=0) as device:
        number = device.fileno()
        options = b"fd=%d,rootmode=40000,user_id=0,group_id=0" % number
        assert ctypes.CDLL(None).mount(b"given", bytes(root), b"fuse", 1, options) == 0
        run(ZROFS, "mount", catalog.image(image), f"/dev/fd/{number}", pass_fds=[number])
    assert (root / "special/owned").read_bytes() == b"owned\n"


def test_composefs_with_its_object_store(root, tmp_path):
    script = """
        mkdir -p tree store/ab; truncate -s 5 tree/file; printf hello >store/ab/cd
        setfattr -n trusted.overlay.metacopy tree/file
        setfattr -n trusted.overlay.redirect -v /ab/cd tree/file
        mkfs.erofs --chunksize=4096 image tree
    """
    run("fakeroot", "sh", "-ec", script, cwd=tmp_path)
    run(ZROFS, "mount", "--fuse", "--objects", "store", "image", root, cwd=tmp_path)
    assert ((root / "file").read_bytes(), os.listxattr(root / "file")) == (b"hello", [])


@pytest.mark.parametrize("image", [SQUASHFS])
@pytest.mark.parametrize("name", ["squashfuse", "squashfuse_ll"])
def test_squashfuse_as_apptainer_runs_it(image, name, root, tmp_path):
    program = named(name, tmp_path / "bin")
    assert "-o uid=" in run(program, status=1).stderr
    (tmp_path / "sif").write_bytes(bytes(1234) + catalog.image(image).read_bytes())
    script = '"$0" -f -o allow_other,ro,uid=0,gid=0,offset=1234 /proc/self/fd/3 "$1" 3<"$2"'
    with in_foreground(
        root, "sh", "-c", f"exec {script}", program, root, tmp_path / "sif"
    ) as server:
        assert mount_line(root)[1] == f"fuse.{name}"
        assert (root / "special/owned").stat().st_uid == 0
        assert run(root / "echo", "ran").stdout == "ran\n"
        server.terminate()
        assert (server.communicate()[1], server.returncode, mount_line(root)) == ("", 0, None)


@pytest.mark.parametrize("image", [SQUASHFS])
def test_squashfuses_own_options(image, root, tmp_path):
    program, pipe = named("squashfuse_ll", tmp_path / "bin"), tmp_path / "pipe"
    os.mkfifo(pipe)
    with subprocess.Popen([program, "-o", f"notify_pipe={pipe}", __file__, root]) as failing:
        assert (pipe.read_text(), failing.wait()) == ("f", 1)
    run(program, catalog.image(image), root, f"-osubdir=special,timeout=1,notify_pipe={pipe}")
    with (root / "owned").open() as file:
        assert pipe.read_text() == "s"
        run("sleep", 2.5)
        assert (file.read(), bool(mount_line(root))) == ("owned\n", True)
    wait_until(lambda: not servers_of(root))
    assert not mount_line(root)


@pytest.mark.parametrize("image", [EROFS])
def test_erofsfuse(image, root, tmp_path):
    *devices, path = arguments(image)
    (tmp_path / "image").write_bytes(bytes(512) + path.read_bytes())
    program = named("erofsfuse", tmp_path / "bin")
    run(program, "--offset=512", "--dbglevel=0", *devices, tmp_path / "image", root)
    verify(root, rows_of(image))
