# SPDX-License-Identifier: GPL-2.0
"""The images of the guest's feature tests: one of each format, and a few for single tests."""

from dataclasses import replace
from pathlib import Path

from . import catalog, cramfs, e2compr, lofi
from .case import Case, Keeps, device_path, run
from .tree import Entry, Tree, directory, file
from .trees import CAPABILITY, KIB, STANDARD, TINY, noise, text

BULK = file("bulk", noise(640 * KIB + 123, 9))


def program(path, name):
    return file(path, Path("/usr/bin", name).read_bytes(), 0o755)


EXTRAS = (
    BULK,
    program("echo", "echo"),
    replace(program("capable-cat", "cat"), xattrs={"security.capability": CAPABILITY}),
)
SAMPLE = STANDARD.plus(*EXTRAS)

# An upper layer for SAMPLE: it removes `bulk`, replaces `wide` and adds to `data`.
LAYER = Tree(
    lambda: [
        directory("."),
        Entry("bulk", "c", 0),
        replace(directory("wide"), xattrs={"trusted.overlay.opaque": b"y"}),
        file("wide/only", b"only\n"),
        directory("data"),
        file("data/added", b"added\n"),
    ]
)
NOTE = Tree(lambda: [directory("."), file("note", text(200 * KIB))])


def squashfs(name, flags, tree=SAMPLE):
    def build(tree, image):
        run("mksquashfs", tree.path, image, "-quiet", *flags.split())

    return Case(name, build, tree=tree)


def erofs(name, flags, tree=SAMPLE, devices=0):
    def build(tree, image):
        words = [*flags.split(), "-Lsample", "-U01234567-89ab-cdef-0123-456789abcdef"]
        if devices:
            device_path(image, 1).touch()
            words.append(f"--blobdev={device_path(image, 1)}")
        run("mkfs.erofs", *words, image, tree.path)

    return Case(name, build, tree=tree, devices=devices, keeps=Keeps(acls=True))


def nested(tree, image):
    """Six images, each holding the next as `inner`."""
    for level in range(6):
        run(
            "mksquashfs",
            tree.path,
            image,
            "-quiet",
            "-noappend",
            "-comp",
            ("xz", "zstd")[level % 2],
        )
        tree = NOTE.plus(file("inner", image.read_bytes()))


def bulk_then_text(_tree, path):
    path.write_bytes(BULK.read(0, 640 * KIB) + text(20 * KIB + 512))


def tiny_versions(group):
    """Some of a format's own cases, made small enough for damage to hit what matters."""
    general = (STANDARD, TINY, cramfs.FITTED, e2compr.WITH_HOLES, lofi.ISO_TREE)
    plain = [
        case
        for case in catalog.recipes(group).values()
        if isinstance(case, Case) and case.tree in general and not case.devices and not case.options
    ]
    for case in plain[:: -max(1, len(plain) // 6)]:
        yield replace(case, name=f"tiny-{group}-{case.name}", tree=TINY)


CASES = [
    squashfs("squashfs", "-comp gzip"),
    *(squashfs(f"squashfs-{codec}", f"-comp {codec}") for codec in ("xz", "lzo", "lz4", "zstd")),
    squashfs("squashfs-layer", "", LAYER),
    Case("squashfs-nested", nested, tree=NOTE),
    erofs("erofs", "-zlz4hc -Eztailpacking"),
    *(erofs(f"erofs-{codec}", f"-z{codec} -C65536") for codec in ("deflate", "lz4", "zstd")),
    erofs("erofs-chunks", "--chunksize=4096"),
    erofs("erofs-devices", "--chunksize=65536", devices=1),
    erofs("erofs-layer", "", LAYER),
    cramfs.case("cramfs", cramfs.mkfs("-z", "-n", "sample"), tree=SAMPLE.changed(cramfs.fitted)),
    e2compr.case("e2compr", e2compr.compressed(4096, 8, "deflate"), SAMPLE),
    Case("lofi", lofi.compressed(bulk_then_text, "gzip", 64 * KIB), tree=NOTE, payload="raw"),
    *(case for group in catalog.FORMATS for case in tiny_versions(group)),
]
BAD = []
