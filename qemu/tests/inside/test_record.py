# SPDX-License-Identifier: GPL-2.0
"""`zrofs record`, `zrofs profile` and `zrofs stat`."""

import fcntl
import json
import os
import signal
import subprocess

from . import linux
from .marks import DEBIAN, SQUASHFS, on
from .support import (
    NARROW,
    Image,
    counter,
    counters_folder,
    drop_caches,
    folder,
    mount,
    read,
    sh,
    wait_until,
    write,
)
from .test_profiles import build, has_pieces, identity, parse, wait_for_replay


def saved_folder():
    os.environ["ZROFS_PROFILES"] = f"{folder()}/profiles"
    return os.environ["ZROFS_PROFILES"]


@on(DEBIAN, image=[SQUASHFS])
def test_recorded_start_is_used_listed_and_deleted(image):
    image, saved = Image(image), saved_folder()
    root = image.mount(NARROW)
    image.check_bulk(root)
    assert sh("zrofs profile list") == ""
    said = sh(f"zrofs record {root}/data -- sh -c '{root}/capable-cat {root}/bulk >/dev/null'")
    name = identity(root).hex()
    assert f"saved {saved}/{name}: /capable-cat uses 2 files" in said
    assert os.stat(saved).st_mode & 0o77 == os.stat(f"{saved}/{name}").st_mode & 0o77 == 0
    profile = read(f"{saved}/{name}")
    assert sum(length for path, _, length in parse(profile)[2] if path == "/bulk") > 640 << 10
    (listed,) = json.loads(sh("zrofs profile list --json"))
    assert [listed[key] for key in ("identity", "program", "target")] == [
        name,
        "/capable-cat",
        root,
    ]
    assert sh("zrofs profile list").splitlines()[1].split()[-2:] == ["/capable-cat", root]

    by_command, by_rule = folder(), mount(linux.loop_device(image.path), NARROW)
    sh(f"zrofs mount -o {NARROW} {image.path} {by_command}")
    sh(f"zrofs profile load {os.path.basename(counters_folder(by_rule))}")
    drop_caches()
    for each in root, by_command, by_rule:
        sh(f"{each}/capable-cat </dev/null")
        wait_until(lambda each=each: has_pieces(each, profile))

    before = wait_for_replay(root)[1]
    sh(f"zrofs profile delete {by_rule}")
    assert os.listdir(saved) == []
    drop_caches()
    sh(f"{root}/capable-cat </dev/null")
    assert wait_for_replay(root)[1] - before < len(image.content("bulk"))
    assert "No such file" in sh(f"zrofs profile delete {name}", status=3)


@on(DEBIAN, image=[SQUASHFS])
def test_failed_recording_saves_nothing(image):
    root, saved = Image(image).mount(), saved_folder()
    for arguments, status, message in (
        (f"{root} -- {root}/capable-cat missing", 1, "failed (exit status: 1)"),
        (f"{root} -- true", 1, "opened no file there"),
        (f"{root} -- missing", 3, "missing: No such file"),
        ("/tmp -- true", 1, "does not serve this"),
        (f"{root}", 2, "required"),
    ):
        assert message in sh(f"zrofs record {arguments}", status)
        assert counter(root, "record") == 0
    assert not os.path.exists(saved)


@on(DEBIAN, image=[SQUASHFS], ending=["seconds", "signal"])
def test_program_that_stays_is_recorded(image, ending):
    root, output = Image(image).mount(), f"{folder()}/profile"
    limit = ["--seconds=3"] * (ending == "seconds")
    command = ["zrofs", "record", root, *limit, "-o", output, "--", f"{root}/capable-cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as it:
        it.stdin.write(b"started\n")
        assert it.stdout.readline() == b"started\n"
        if ending == "signal":
            it.send_signal(signal.SIGINT)
        assert it.wait() == 0
        if ending == "seconds":
            it.stdin.write(b"still there\n")
        assert it.stdout.readline() == b"still there\n" * (ending == "seconds")
    assert parse(read(output))[0] == "/capable-cat"


@on(DEBIAN, image=[SQUASHFS])
def test_output_replaces_no_device_or_link(image):
    root = Image(image).mount()
    sh("mknod null c 1 3; ln -s /proc/self/fd/1 stdout")
    for output in "null", "stdout":
        sh(f"zrofs record {root} -o {output} -- {root}/capable-cat </dev/null | cat >piped")
    sh("test -c null; test -L stdout")
    assert parse(read("piped"))[0] == "/capable-cat"


@on(DEBIAN, image=[SQUASHFS])
def test_damaged_profile_stops_no_mount(image):
    image, saved, target = Image(image), saved_folder(), folder()
    os.mkdir(saved)
    write(f"{saved}/{identity(image.mount()).hex()}", b"zrofsprf\1\0\0\0\xff")
    assert "warning" in sh(f"zrofs mount {image.path} {target}")
    image.check_bulk(target)
    for command in "list", "load":
        assert "damaged profile" in sh(f"zrofs profile {command}", status=1)
    sh("zrofs profile delete --all")
    assert os.listdir(saved) == []


@on(DEBIAN, image=[SQUASHFS])
def test_loaders_take_turns(image):
    """`zrofs mount` and udev both load a new mount's profile."""
    root, saved = Image(image).mount(), saved_folder()
    profile = build(root, [(0, 1, 0)] * 600, (), b"/bulk\0", program=0)
    os.mkdir(saved)
    write(f"{saved}/{identity(root).hex()}", profile)
    with open(f"{counters_folder(root)}/profile_on_open", "wb") as first:
        fcntl.flock(first, fcntl.LOCK_EX)
        taken = os.write(first.fileno(), profile)
        second = subprocess.Popen(["zrofs", "profile", "load", root])
        wait_until(lambda: second.poll() is not None or b"->" in read("/proc/locks"))
        first.write(profile[taken:])
    assert second.wait() == 0


@on(DEBIAN, image=[SQUASHFS])
def test_stat_shows_the_counters(image):
    image, root = Image(image), f"{folder()}/a b"
    os.mkdir(root)
    linux.mount(image.path, root, "zrofs", options="fetch_around=64k")
    other = image.mount()
    read(f"{root}/data/large")
    wait_for_replay(root)
    everything = {it.pop("target"): it for it in json.loads(sh("zrofs stat --json"))}
    assert {root, other} <= everything.keys()
    assert everything[root].pop("device") == os.path.basename(counters_folder(root))
    assert everything[root] == {name: counter(root, name) for name in everything[root]}
    assert len(everything[root]) == 11

    with subprocess.Popen(["zrofs", "stat", "--watch", root], stdout=subprocess.PIPE) as watcher:

        def decoded():
            headings, figures = (watcher.stdout.readline().decode().split() for _ in range(2))
            return figures[headings.index("decoded/MiB")]

        assert decoded() == f"{counter(root, 'bytes_decoded') / (1 << 20):.1f}" != "0.0"
        assert decoded() == "0.0"
        linux.umount(root)
        assert watcher.wait() == 1


@on(DEBIAN, image=[SQUASHFS])
def test_stat_passes_over_a_mount_that_is_being_made(image):
    whole, stage = counters_folder(Image(image).mount()), folder()
    os.mkdir(f"{stage}/0:999")
    os.mkdir(f"{stage}/0:998")
    sh(f"mount --bind {whole} {stage}/0:998; mount --rbind {stage} /sys/fs/zrofs")
    assert [it["device"] for it in json.loads(sh("zrofs stat --json"))] == ["0:998"]
