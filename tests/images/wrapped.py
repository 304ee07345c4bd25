# SPDX-License-Identifier: GPL-2.0
"""Files that hold one filesystem."""

from dataclasses import dataclass

from . import downloads, flash
from .case import Case
from .tree import file
from .trees import KIB, TINY, noise
from .wrapping import (
    GPT,
    LOGICAL,
    appimage,
    avm,
    cramfs,
    erofs,
    ext2,
    firmware,
    in_cloop,
    in_lofi,
    nand_dump,
    partitioned,
    plain_erofs,
    saved,
    sif,
    simg,
    squashfs,
    super_partition,
    ubi,
    uimage,
    used_ubi,
)

# It spans several erase blocks.
TREE = TINY.plus(file("bulk", noise(300 * KIB, 9)))


@dataclass(frozen=True, kw_only=True)
class Wrapped(Case):
    format: str
    # As `zrofs scan` must name them.
    wrappers: list[str]


def case(name, filesystem, wrappers, *steps):
    def build(tree, image):
        data = filesystem(tree, image)
        saved(image, "filesystem", data)
        for wrap in steps:
            data = bytes(wrap(data, image))
        image.write_bytes(data)

    kind = "e2compr" if filesystem is ext2 else filesystem.__name__.removeprefix("plain_")
    return Wrapped(name, build, tree=TREE, format=kind, wrappers=wrappers)


ROOT = "UBI volume 1 (root)"
SYSTEM = "GPT partition 2 (système)"
SYSTEM_A = "super partition (system_a)"

CASES = [
    case("appimage", squashfs, ["AppImage"], appimage),
    case("sif", squashfs, ["SIF object 2 (primary system)"], sif),
    case("avm", ext2, ["AVM header"], avm),
    case("uimage", cramfs, ["uImage (router 1.0)"], uimage),
    case("firmware", squashfs, [], firmware),
    case("mbr", erofs, ["MBR partition 1"], partitioned("label: dos\n63\n", 512, 63)),
    case("mbr-logical", squashfs, ["MBR partition 7"], partitioned(LOGICAL, 512, 56)),
    case("mbr-4k", ext2, ["MBR partition 7"], partitioned(LOGICAL, 4096, 56)),
    case("gpt", ext2, [SYSTEM], partitioned(GPT, 512, 48)),
    case("gpt-4k", erofs, [SYSTEM], partitioned(GPT, 4096, 48)),
    case("gpt-in-firmware", squashfs, [SYSTEM], partitioned(GPT, 512, 48), firmware),
    case("ubi", erofs, [ROOT], ubi()),
    case("ubi-static", squashfs, [ROOT], ubi(kind="static"), firmware),
    case("ubi-nor", squashfs, [ROOT], ubi(block=64 * KIB, page=1)),
    case("ubi-used", squashfs, [ROOT], used_ubi),
    case("ubi-nand-dump", squashfs, [ROOT], nand_dump),
    case("simg", erofs, ["simg disk"], simg),
    case("simg-super", erofs, ["simg disk"], super_partition, simg),
    case("simg-gpt", ext2, ["simg disk", SYSTEM], partitioned(GPT, 512, 48), simg),
    case("cloop", ext2, ["cloop disk"], in_cloop),
    case("lofi", squashfs, ["lofi disk"], in_lofi),
    case("deep", squashfs, ["cloop disk", ROOT, "simg disk"], simg, ubi(), in_cloop, firmware),
]
DOWNLOADS = [
    case("zip", squashfs, ["zip member (fw/root.bin)"], firmware, downloads.zipped("zip")),
    case("zip-stored", plain_erofs, ["zip member (fw/root.bin)"], downloads.zipped("zip -0")),
    case(
        "tar-gzip",
        ext2,
        ["gzip stream", "tar member (fw/root.bin)", "MBR partition 1"],
        partitioned("label: dos\n63\n", 512, 63),
        downloads.tarred(),
        downloads.piped("gzip"),
    ),
    case("fit", squashfs, ["FIT node (rootfs)", "xz stream"], downloads.fit("xz")),
    case("super-extents", plain_erofs, ["simg disk", SYSTEM_A], flash.in_super, simg),
    case("nand", plain_erofs, ["NAND dump (2048+64)"], flash.behind_loader, flash.spared(2048, 64)),
    case(
        "swapped",
        squashfs,
        ["dump with swapped 4-byte words"],
        flash.behind_loader,
        flash.swapped(4),
    ),
    case("avm-gap", squashfs, ["AVM firmware with an NMI gap"], flash.nmi_gap),
]
CASES += DOWNLOADS
BAD = []
