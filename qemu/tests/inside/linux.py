# SPDX-License-Identifier: GPL-2.0
"""The system calls that Python lacks, for x86-64."""

import ctypes
import fcntl
import mmap
import os
import struct
from collections import namedtuple

AT_FDCWD, AT_EMPTY_PATH = -100, 0x1000
MS_RDONLY, MS_REMOUNT = 1, 32
MADV_POPULATE_READ = 22
FS_IOC_GETFLAGS, FS_IOC_SETFLAGS = 0x8008_6601, 0x4008_6602
FS_IOC_GETFSLABEL, FS_IOC_SETFSLABEL = 0x8100_9431, 0x4100_9432
FS_IOC_GETFSUUID, FS_IOC_FIEMAP = 0x8011_1500, 0xC020_660B
FIEMAP_LAST, FIEMAP_ENCODED = 1, 8
STATX_COMPRESSED, STATX_IMMUTABLE, STATX_DAX = 4, 16, 0x20_0000

Statfs = namedtuple(
    "Statfs", "type bsize blocks bfree bavail files ffree fsid namelen frsize flags"
)
Dirent = namedtuple("Dirent", "name type inode next")
Extent = namedtuple("Extent", "logical physical length flags")

libc = ctypes.CDLL(None, use_errno=True)
libc.syscall.restype = ctypes.c_long


def argument(value):
    if isinstance(value, int):
        return ctypes.c_long(value)
    if isinstance(value, bytearray | mmap.mmap):
        return (ctypes.c_char * len(value)).from_buffer(value)
    return os.fsencode(value) if isinstance(value, str) else value


def syscall(*arguments):
    result = libc.syscall(*map(argument, arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def mount(source, target, kind, flags=MS_RDONLY, options=None):
    syscall(165, source, target, kind, flags, options)


def umount(target):
    syscall(166, target, 0)


def fsopen(kind):
    return syscall(430, kind, 0)


def fsconfig(context, key=None, value=None):
    """Sets a string or a flag. Without a key, it creates the superblock."""
    syscall(431, context, 6 if key is None else int(value is not None), key, value, 0)


def fsconfig_descriptor(context, key, descriptor):
    syscall(431, context, 5, key, 0, descriptor)


def fsmount(context):
    return syscall(432, context, 0, 0)


def attach(tree, target):
    syscall(429, tree, "", AT_FDCWD, target, 4)


def idmapped_clone(path, user_namespace):
    tree = syscall(428, AT_FDCWD, path, 1)
    attributes = struct.pack("4Q", 0x10_0000, 0, 0, user_namespace)
    syscall(442, tree, "", AT_EMPTY_PATH, attributes, len(attributes))
    return tree


def statfs(path):
    result = bytearray(120)
    syscall(137, path, result)
    return Statfs(*struct.unpack_from("11Q", result))


def statx_attributes(path):
    """The attributes that are set, and those that are supported."""
    result = bytearray(256)
    syscall(332, AT_FDCWD, path, 0x100, 0x7FF, result)
    return struct.unpack_from("Q", result, 8)[0], struct.unpack_from("Q", result, 56)[0]


def getdents(descriptor, size=32768):
    result = bytearray(size)
    end, at, entries = syscall(217, descriptor, result, size), 0, []
    while at < end:
        inode, following, length, kind = struct.unpack_from("QqHB", result, at)
        name = bytes(result[at + 19 : result.index(0, at + 19)])
        entries.append(Dirent(name, kind, inode, following))
        at += length
    return entries


def read_directory(descriptor, size=32768):
    return [entry for some in iter(lambda: getdents(descriptor, size), []) for entry in some]


def getxattr(path, name, size):
    value = bytearray(size or 1)
    length = syscall(192, path, name, value, size)
    return length, bytes(value[: min(size, length)])


def handle_of(path):
    """Gives the handle's type and bytes."""
    handle = bytearray(struct.pack("Ii", 128, 0) + bytes(128))
    syscall(303, AT_FDCWD, path, handle, bytearray(4), 0)
    length, kind = struct.unpack_from("Ii", handle)
    return kind, bytes(handle[8 : 8 + length])


def open_handle(mount_descriptor, kind, data, flags=os.O_RDONLY):
    return syscall(304, mount_descriptor, struct.pack("Ii", len(data), kind) + data, flags)


def ioctl_read(descriptor, command):
    result = bytearray(command >> 16 & 0x3FFF)
    fcntl.ioctl(descriptor, command, result)
    return bytes(result)


def fiemap(descriptor, start=0, length=2**63, room=1024):
    """With no room, it gives the number of extents."""
    request = bytearray(struct.pack("QQ4I", start, length, 0, 0, room, 0) + bytes(56 * room))
    fcntl.ioctl(descriptor, FS_IOC_FIEMAP, request)
    (count,) = struct.unpack_from("I", request, 20)
    if not room:
        return count
    return [Extent(*struct.unpack_from("3Q16xI", request, 32 + 56 * n)) for n in range(count)]


def cached_pages(descriptor, start=0, length=0):
    """How many of a file's pages are in memory and up to date. No length means all of them."""
    with mmap.mmap(descriptor, length, access=mmap.ACCESS_COPY, offset=start) as mapping:
        pages = bytearray(-(-len(mapping) // mmap.PAGESIZE))
        syscall(27, mapping, len(mapping), pages)
    return sum(page & 1 for page in pages)


def cachestat_pages(descriptor):
    """How many of a file's pages are in the cache, with those that are still being filled."""
    counts = bytearray(40)
    syscall(451, descriptor, bytearray(16), counts, 0)
    return struct.unpack_from("Q", counts)[0]


def loop_device(path, writable=False):
    """A loop device that goes when this process and its mounts have."""
    mode, access = ("r+b", os.O_RDWR) if writable else ("rb", os.O_RDONLY)
    with open("/dev/loop-control", "rb") as control, open(path, mode) as file:
        name = f"/dev/loop{fcntl.ioctl(control, 0x4C82)}"
        read_only, autoclear = int(not writable), 4
        settings = struct.pack("I56xI240x", file.fileno(), read_only | autoclear)
        fcntl.ioctl(os.open(name, access), 0x4C0A, settings)
    return name
