# SPDX-License-Identifier: GPL-2.0
"""Recording a start, and replaying it."""

import itertools
import os
import random
import socket
import struct
import time
import zlib

from . import linux
from .marks import DEBIAN, DEBIAN_LATEST, DEBUG, LIBRARIES, SQUASHFS, everywhere, on
from .support import (
    NARROW,
    Image,
    as_user,
    counter,
    counters_folder,
    drop_caches,
    folder,
    mount,
    outcome,
    read,
    sh,
    wait_until,
    watch_log,
    write,
)
from .tasks import KIB, MIB, Cgroup, Task
from .test_fetching import cold_source, read_scattered

HEADER, ENTRY = struct.Struct("<8s3I16s3I"), struct.Struct("<QII")
NO_PROGRAM = 2**32 - 1


def path(root, name):
    return f"{counters_folder(root)}/{name}"


def identity(root):
    return bytes.fromhex(read(path(root, "identity")).decode())


def build(root, stored=(), pieces=(), paths=b"", program=NO_PROGRAM, version=1):
    """As Documentation/profiles.md lays one out."""
    lists = b"".join(ENTRY.pack(*entry) for entry in (*stored, *pieces))
    rest = identity(root) + struct.pack("<3I", program, len(stored), len(pieces)) + lists + paths
    return b"zrofsprf" + struct.pack("<3I", version, 20 + len(rest), zlib.adler32(rest)) + rest


def parse(profile):
    """The program, the stored ranges, and the pieces with their paths."""
    magic, version, length, checksum, _, program, stored, pieces = HEADER.unpack_from(profile)
    assert (magic, version, length) == (b"zrofsprf", 1, len(profile))
    assert checksum == zlib.adler32(profile[20:])
    end = HEADER.size + (stored + pieces) * ENTRY.size
    entries = list(ENTRY.iter_unpack(profile[HEADER.size : end]))

    def name(at):
        return profile[end + at :].partition(b"\0")[0].decode()

    return name(program), entries[:stored], [(name(at), *rest) for *rest, at in entries[stored:]]


def start(image, root):
    """Uses a part of the image, as a program would."""
    read_scattered(image, root)
    for name in sorted(image.contents())[5::9]:
        assert read(f"{root}/{name}") == image.content(name)


def recorded(image, source=None):
    root = mount(source or image.path, "record")
    start(image, root)
    profile = read(path(root, "profile"))
    linux.umount(root)
    return profile


def wait_for_replay(root):
    def work():
        return [counter(root, name) for name in ("requests", "bytes_fetched", "bytes_decoded")]

    def is_idle():
        before = work()
        time.sleep(0.5)
        return work() == before

    wait_until(lambda: counter(root, "bytes_ahead") or counter(root, "bytes_decoded"))
    wait_until(is_idle)
    return work()


def has_pieces(root, profile):
    def has(name, offset, length):
        file = os.open(root + name, os.O_RDONLY)
        length = min(length, os.fstat(file).st_size - offset)
        pages = linux.cached_pages(file, offset, length)
        os.close(file)
        return pages == -(-length // 4096)

    return all(has(*piece) for piece in parse(profile)[2])


@everywhere(image=LIBRARIES, source=["disk", "file"])
def test_replay_leaves_nothing_to_fetch_or_decode(image, source):
    image = Image(image)
    source = cold_source(image, source)
    profile = recorded(image, source)
    assert parse(profile)[0] == f"/{image.bulk}"
    drop_caches()
    root = mount(source, NARROW)
    write(path(root, "profile"), profile)
    wait_for_replay(root)
    wait_until(lambda: has_pieces(root, profile))
    requests, _, decoded = wait_for_replay(root)
    start(image, root)
    assert (counter(root, "requests"), counter(root, "bytes_decoded")) == (requests, decoded)
    assert counter(root, "bytes_ahead") > 0
    image.verify(root)


@on(DEBIAN, image=["erofs/crowded"])
def test_profile_has_all_of_a_long_listing(image):
    """The cache of stored bytes reads such a directory into large folios."""
    device = linux.loop_device(Image(image).path)

    def names(root):
        return os.listdir(f"{root}/crowd")

    root = mount(device, f"record,{NARROW}")
    wanted, profile = names(root), read(path(root, "profile"))
    linux.umount(root)
    root = mount(device, NARROW)
    write(path(root, "profile"), profile)
    requests = wait_for_replay(root)[0]
    assert names(root) == wanted
    assert counter(root, "requests") == requests


@on(DEBIAN, image=["fleet/erofs-second"])
def test_replay_decodes_unaligned_units_once(image):
    image = Image(image)
    root, wanted = image.mount(), image.content("renamed")
    profile = build(root, (), [(0, len(wanted), 0)], b"/renamed\0", program=0)
    # With both CPUs busy, no spare worker races the other for a unit.
    spinners = [Task(lambda: all(itertools.repeat(True))) for _ in range(4)]
    try:
        write(path(root, "profile"), profile)
        wait_until(lambda: has_pieces(root, profile))
    finally:
        for spinner in spinners:
            spinner.kill()
    decoded = wait_for_replay(root)[2]
    assert decoded < 1.4 * len(wanted)
    assert read(f"{root}/renamed") == wanted


@on(DEBIAN, image=LIBRARIES[:1])
def test_profile_serves_the_image_wherever_it_lies(image):
    image = Image(image)
    profile = recorded(image)
    moved = linux.loop_device(write("moved", bytes(12345) + read(image.path) + bytes(9000)))
    root = mount(moved, f"fsoffset=12345,{NARROW}")
    write("saved", profile)
    sh(f"cat saved >{path(root, 'profile')}")
    wait_until(lambda: has_pieces(root, profile))
    assert counter(root, "bytes_fetched") < os.path.getsize(image.path)
    image.verify(root)


@everywhere(image=[SQUASHFS])
def test_recording_is_switched_on_a_live_mount(image):
    image = Image(image)
    root = image.mount()
    assert outcome(read, path(root, "profile")) == "ENODATA"
    assert outcome(write, path(root, "record"), "yes") == "EINVAL"
    assert read(path(root, "record")) == b"0\n"
    write(path(root, "record"), "1\n")
    read(f"{root}/data/size-4097")
    overlay = mount("overlay", f"lowerdir={root}:{folder()}", "overlay")
    assert sh(f"{overlay}/echo hello") == "hello\n"
    assert read(path(root, "record")) == b"1\n"
    write(path(root, "record"), 0)
    image.check_bulk(root)
    program, stored, pieces = parse(read(path(root, "profile")))
    assert program == "/echo"
    assert list(dict.fromkeys(name for name, *_ in pieces)) == ["/data/size-4097", "/echo"]
    assert 0 < sum(length for _, length, _ in stored) < len(image.content("bulk"))


@on(DEBIAN, DEBUG, image=[SQUASHFS])
def test_only_root_reaches_profiles(image):
    root = Image(image).mount("record")
    assert as_user(1000, read, path(root, "profile")) == "EACCES"
    for name in "profile", "profile_on_open", "record":
        assert as_user(1000, write, path(root, name), 1) == "EACCES"


@everywhere(image=LIBRARIES[:2])
def test_profile_waits_for_its_program(image):
    image = Image(image)
    device = linux.loop_device(image.path)
    profile = recorded(image, device)
    root = mount(device, NARROW)
    write(path(root, "profile_on_open"), profile)
    read(f"{root}/small-01")
    assert counter(root, "bytes_ahead") == 0
    for _ in range(2):
        before = counter(root, "bytes_ahead")
        os.close(os.open(f"{root}/bulk", os.O_RDONLY))
        wait_until(lambda: has_pieces(root, profile))
        work = wait_for_replay(root)
        assert counter(root, "bytes_ahead") > before
        os.close(os.open(f"{root}/bulk", os.O_RDONLY))
        assert wait_for_replay(root) == work, "the program is warm"
        drop_caches()


@on(DEBIAN, image=LIBRARIES[:1])
def test_late_profile_joins_its_program(image):
    image = Image(image)
    profile = recorded(image)
    root = mount(linux.loop_device(image.path), NARROW)
    os.read(image.open_bulk(root)[0], 1)
    write(path(root, "profile_on_open"), profile)
    wait_until(lambda: has_pieces(root, profile))


@on(DEBIAN, image=[SQUASHFS])
def test_each_file_gathers_its_own_profile(image):
    """udev may be writing to one while root writes to the other."""
    root = mount(linux.loop_device(Image(image).path), NARROW)
    profile = build(root, [(64 * KIB, 1, 0)] * 600)
    files = [os.open(path(root, name), os.O_WRONLY) for name in ("profile", "profile_on_open")]
    for offset in range(0, len(profile), 4096):
        piece = profile[offset : offset + 4096]
        assert [outcome(os.write, file, piece) for file in files] == [len(piece)] * 2
    wait_until(lambda: counter(root, "bytes_ahead"))


@on(DEBIAN, DEBIAN_LATEST, image=[SQUASHFS])
def test_udev_hears_of_a_mount(image):
    listener = socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, 15)
    listener.bind((0, 1))
    listener.settimeout(30)
    root = Image(image).mount()
    wanted = b"add@" + counters_folder(root).removeprefix("/sys").encode()
    while (event := listener.recv(4096).split(b"\0"))[0] != wanted:
        pass
    assert b"SUBSYSTEM=zrofs" in event


@everywhere(needs=LIBRARIES[:2])
def test_bad_profiles_are_refused_by_name():
    image, other = map(Image, LIBRARIES[:2])
    root, good = image.mount(), recorded(image)
    cases = [
        (recorded(other), "ESTALE", "the profile is of another image"),
        (b"#!/bin/sh\n", "EINVAL", "not a profile"),
        (build(root, version=2), "ENOTSUP", "unsupported profile of version 2"),
        (good[:-3] + b"?" + good[-2:], "EINVAL", "damaged profile: wrong checksum"),
        (good + b"\n", "EINVAL", "damaged profile"),
        (build(root, stored=[(0, 1, 0)] * 40000), "EFBIG", "limit exceeded"),
        (build(root, stored=[(2**64 - 1, 2, 0)]), "EINVAL", "damaged profile: an invalid range"),
        (build(root, pieces=[(0, 1, 1)], paths=b"/bulk"), "EINVAL", "damaged profile: an invalid"),
    ]
    log = watch_log()
    for profile, error, message in cases:
        assert outcome(write, path(root, "profile"), profile) == error, message
        (line,) = log()
        assert message in line
    write(path(root, "profile"), good[:-1])
    missing = build(root, paths=b"/missing\0", program=0)
    assert outcome(write, path(root, "profile_on_open"), missing) == "ENOENT"
    assert counter(root, "bytes_ahead") == counter(root, "errors") == 0
    image.verify(root)


@everywhere(image=LIBRARIES)
def test_wild_profile_changes_nothing(image):
    image, rng = Image(image), random.Random(1)
    root = mount(linux.loop_device(image.path))
    names = [f"/{image.bulk}", "/small-07", "/", "/..", "/bulk/x", "//bulk", "/" + "x" * 300]
    paths = "".join(f"{name}\0" for name in names).encode()

    def entry(owners):
        offset = rng.randrange(1 << rng.choice((12, 21, 23, 44, 63)))
        return offset, rng.randrange(1, 1 << rng.choice((1, 12, 18, 25))), rng.choice(owners)

    starts = [at for at, byte in enumerate(paths) if byte == ord("/")]
    stored, pieces = [entry((0, 0, 1, 9)) for _ in range(200)], [entry(starts) for _ in range(200)]
    log = watch_log()
    write(path(root, "profile"), build(root, stored, pieces, paths))
    image.verify(root)
    wait_for_replay(root)
    image.verify(root)
    assert not log()


def everything_of_stream(root):
    pieces = [(number * 32 * MIB, 32 * MIB, 0) for number in range(64)]
    return build(root, [(0, 32 * MIB, 0)], pieces * 400, b"/stream\0")


@on(DEBIAN, DEBIAN_LATEST, DEBUG, image=["system/zeros"], pieces=["whole", "scattered"])
def test_huge_profile_stays_within_the_cgroup(image, pieces):
    root = mount(linux.loop_device(Image(image).path))
    profile = everything_of_stream(root)
    if pieces == "scattered":
        profile = build(
            root, (), [(number * 128 * KIB, 1, 0) for number in range(1024)], b"/stream\0"
        )
    with Cgroup(32 * MIB) as cgroup:
        assert cgroup.start(write, path(root, "profile"), profile).end() == 0
        wait_until(lambda: counter(root, "bytes_decoded") > 7 * MIB)
        assert wait_for_replay(root)[2] <= 8 * MIB + 256 * KIB
        assert cgroup.memory("file") > 7 * MIB
        assert b"oom 0" in read(f"{cgroup.path}/memory.events")


@on(DEBIAN, DEBIAN_LATEST, image=LIBRARIES[:1])
def test_openers_set_off_one_replay_at_a_time(image):
    device = linux.loop_device(Image(image).path)
    root = mount(device, NARROW)
    ranges = [(number * 16 * KIB, 4 * KIB, 0) for number in range(100)]
    write(path(root, "profile_on_open"), build(root, ranges, (), b"/bulk\0", program=0))
    os.stat(f"{root}/bulk")

    def threads():
        return int(read("/proc/loadavg").split()[3].partition(b"/")[2])

    def open_often():
        for _ in range(100):
            os.close(os.open(f"{root}/bulk", os.O_RDONLY))
            time.sleep(0.005)

    with Cgroup() as cgroup:
        cgroup.throttle(device, 100)
        before = threads()
        assert cgroup.start(open_often).end() == 0
        assert counter(root, "bytes_ahead") > 0
        assert threads() - before < 20
        cgroup.throttle(device, "max")
        linux.umount(root)


@everywhere(image=["system/zeros"])
def test_unmount_ends_a_replay(image):
    image = Image(image)

    def replay_and_unmount():
        for pause in 0, 0.01, 0.1:
            root = mount(linux.loop_device(image.path))
            profile = everything_of_stream(root)
            for _ in range(2):
                write(path(root, "profile"), profile)
            late = os.open(path(root, "profile"), os.O_WRONLY)
            time.sleep(pause)
            linux.umount(root)
            assert outcome(os.write, late, profile) == "ENODEV"

    assert Task(replay_and_unmount).end() == 0
