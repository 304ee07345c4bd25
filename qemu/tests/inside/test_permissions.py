# SPDX-License-Identifier: GPL-2.0
"""Who may see and do what."""

import os
import struct

from . import linux
from .marks import EROFS, SQUASHFS, TREES, everywhere
from .support import Image, as_user, folder, outcome, read, server, sh, wait_until, write


@everywhere(image=TREES)
def test_mode_bits_are_enforced(image):
    root = Image(image).mount()
    assert as_user(1000, read, f"{root}/special/owned") == b"owned\n"
    assert as_user(1001, read, f"{root}/special/owned") == "EACCES"
    assert as_user(1000, read, f"{root}/special/no-access") == "EACCES"
    assert read(f"{root}/special/no-access") == b"secret\n"


@everywhere(image=[EROFS])
def test_acls(image):
    os.chdir(f"{Image(image).mount()}/xattrs")
    assert [as_user(uid, read, "acl-granted") for uid in (1000, 1001)] == [b"granted", "EACCES"]
    assert [as_user(uid, read, "acl-denied") for uid in (1000, 1001)] == ["EACCES", b"denied"]
    shown = sh("getfacl -n acl-granted acl-default").split()
    assert {"user:1000:r--", "default:user:1000:r-x"} <= set(shown)

    os.chdir(f"{Image(image).mount('noacl')}/xattrs")
    assert as_user(1000, read, "acl-granted") == "EACCES"


@everywhere(image=[SQUASHFS, EROFS])
def test_xattr_namespaces(image):
    os.chdir(f"{Image(image).mount()}/xattrs")
    assert sorted(os.listxattr("each-prefix")) == ["security.selinux", "trusted.b", "user.a"]
    assert sorted(as_user(1000, os.listxattr, "each-prefix")) == ["security.selinux", "user.a"]
    assert as_user(1000, os.getxattr, "each-prefix", "trusted.b") == "ENODATA"
    assert as_user(1000, os.getxattr, "each-prefix", "security.selinux").startswith(b"system_u:")
    assert outcome(linux.getxattr, "shared-a", "user.shared", 299) == "ERANGE"
    assert linux.getxattr("shared-a", "user.shared", 0) == (300, b"")
    assert sh("getcap capable") == "capable cap_net_raw=ep\n"


@everywhere(image=[SQUASHFS, EROFS])
def test_file_capability_takes_effect(image):
    status = as_user(1000, sh, f"{Image(image).mount()}/capable-cat /proc/self/status")
    assert f"CapEff:\t{1 << 13:016x}" in status


def shifted_by(shift):
    """A user namespace whose ids start at `shift`."""
    with server("unshare", "-U", "sleep", "600") as holder:
        proc = f"/proc/{holder.pid}"
        wait_until(lambda: os.readlink(f"{proc}/ns/user") != os.readlink("/proc/self/ns/user"))
        for name in ("uid_map", "gid_map"):
            write(f"{proc}/{name}", f"0 {shift} 65536")
        return os.open(f"{proc}/ns/user", os.O_RDONLY)


@everywhere(image=TREES)
def test_idmapped_mount(image):
    root, mapped = Image(image).mount(), folder()
    linux.attach(linux.idmapped_clone(root, shifted_by(100_000)), mapped)
    owned = f"{mapped}/special/owned"
    assert (os.stat(owned).st_uid, os.stat(owned).st_gid) == (101_000, 100_100)
    assert [as_user(uid, read, owned) for uid in (101_000, 1000)] == [b"owned\n", "EACCES"]
    assert os.stat(f"{root}/special/owned").st_uid == 1000
    if image == EROFS:
        granted = f"{mapped}/xattrs/acl-granted"
        assert as_user(101_000, read, granted) == b"granted"
        assert struct.pack("<I", 101_000) in os.getxattr(granted, "system.posix_acl_access")
