# SPDX-License-Identifier: GPL-2.0
"""Android's partitions and sparse pieces, and dumps of flash: right bytes, or none."""

import pytest
from firmware import (
    BULK,
    PLAIN,
    SQUASHFS,
    assert_refused,
    assert_right,
    filesystem,
    flipped,
    saved,
    scan,
    wrap,
)
from images import downloads, flash, wrapping
from images.case import run
from images.flash import DATA_AT, SLOT, SLOTS_AT, behind_loader, spared, super_image
from images.trees import KIB, MIB, noise
from test_command import zrofs

plain = pytest.mark.parametrize("image", [PLAIN])
both = pytest.mark.parametrize("image", [PLAIN, SQUASHFS])

LAYOUTS = [
    (512, 16),
    (1024, 32),
    (2048, 64),
    (2048, 112),
    (2048, 128),
    (4096, 224),
    (8192, 436),
    flash.HUAWEI,
]
BLOCK = 16 * KIB


def text_of(layout):
    return "+".join(map(str, layout))


@plain
def test_a_partition_is_what_7zip_makes_of_it(image, tmp_path):
    path = wrap(tmp_path, filesystem(image), flash.in_super)
    run("7z", "x", "-tLP", f"-o{tmp_path}/7z", path)
    (theirs,) = tmp_path.glob("7z/system_a*")
    assert theirs.read_bytes().startswith(filesystem(image))
    assert zrofs("extract", "--raw", "--name=system_a", path, "-").stdout == filesystem(image)
    assert_right(path, f"--offset={DATA_AT}")


@plain
def test_super_on_a_partitioned_disk(image, tmp_path):
    path = wrap(
        tmp_path, filesystem(image), flash.in_super, wrapping.partitioned(wrapping.GPT, 512, 48)
    )
    (found,) = scan(path)
    assert_right(path, f"--offset={found['offset']}")


@plain
def test_the_copies_of_the_table_serve_until_all_are_damaged(image, tmp_path):
    data = flash.in_super(filesystem(image), None)
    for at in 4096 + 20, *range(SLOTS_AT + 130, DATA_AT - SLOT, SLOT):
        data = flipped(data, at)
        assert_right(saved(tmp_path, data))
    assert_refused(saved(tmp_path, flipped(data, DATA_AT - SLOT + 130)), "checksum mismatch")


@plain
def test_the_geometry_is_found_by_its_copy(image, tmp_path):
    assert_right(saved(tmp_path, flipped(flash.in_super(filesystem(image), None), 4096)))


@plain
def test_slots_that_contradict_each_other(image, tmp_path):
    data = filesystem(image)
    whole = [(len(data), DATA_AT)]
    grown = {"system_b": [*whole, (4096, None)]}
    assert_right(saved(tmp_path, super_image(data, {"system_a": whole}, grown)), "--name=system_b")
    other = {"vendor_b": [(4096, DATA_AT + 8192)]}
    assert_refused(saved(tmp_path, super_image(data, {"system_a": whole}, other)), "vendor_b")


def pieces_of(data, folder):
    run("simg2simg", wrap(folder, data, wrapping.simg), folder / "piece", 120 * KIB)
    pieces = sorted(folder.glob("piece.*"))
    assert len(pieces) > 2
    return pieces


@both
def test_the_pieces_of_a_sparse_image(image, tmp_path):
    first, *middle, last = pieces = pieces_of(filesystem(image), tmp_path)
    assert_right(first, *(f"--piece={it}" for it in pieces[1:]))
    assert_right(last, *(f"--piece={it}" for it in pieces[:-1]))
    assert_refused(first, "piece", f"--piece={last}")
    for alone in first, middle[0]:
        assert_refused(alone, "piece")
    other = wrap(tmp_path, noise(4096), wrapping.simg)
    assert b"another size" in zrofs("ls", f"--piece={other}", first, status=1).stderr
    assert (
        b"no sparse image"
        in zrofs("ls", f"--piece={last}", saved(tmp_path, filesystem(image)), status=1).stderr
    )


@both
def test_one_piece_is_not_taken_for_the_disk_or_the_filesystem(image, tmp_path):
    first, *_ = pieces_of(filesystem(image), tmp_path)
    for command, *rest in (
        ["check"],
        ["cat", "disk.img"],
        ["extract", "--raw", "-"],
        ["extract", "--raw", "--all", tmp_path / "all"],
    ):
        done = zrofs(command, first, *rest, status=1)
        assert (done.stdout, b"--piece" in done.stderr) == (b"", True)
    assert not list(tmp_path.glob("all/*"))
    run("simg2img", first, tmp_path / "disk")
    for option in "--disk", "--unverified":
        assert zrofs("cat", option, first, "disk.img").stdout == (tmp_path / "disk").read_bytes()


@plain
def test_skipped_free_space_raises_no_alarm(image, tmp_path):
    zrofs("extract", saved(tmp_path, filesystem(image)), tmp_path / "tree", "bulk")
    disk, sparse = tmp_path / "disk", tmp_path / "sparse"
    run("mke2fs", "-qt", "ext2", "-b", 4096, "-d", tmp_path / "tree", disk, "8M")
    run("img2simg", "-s", disk, sparse)
    assert b"\xc3\xca\0\0" in sparse.read_bytes()
    zrofs("check", sparse)
    assert zrofs("cat", sparse, "disk.img").stdout == disk.read_bytes()
    assert zrofs("extract", "--raw", sparse, "-").stdout == disk.read_bytes()
    assert b"--inside reads" in zrofs("cat", sparse, "bulk", status=3).stderr


@plain
def test_skipped_bytes_are_zeros_only_when_asked(image, tmp_path):
    first, *_ = pieces_of(filesystem(image), tmp_path)
    got = zrofs("cat", "--inside", "--unverified", first, "bulk").stdout
    assert (got[:KIB], got[200 * KIB :][:KIB]) == (BULK[:KIB], bytes(KIB))


@plain
def test_pieces_in_an_archive_are_joined(image, tmp_path):
    pieces = pieces_of(flash.in_super(filesystem(image), None), tmp_path)
    members = {
        f"super.img_sparsechunk.{n}": it.read_bytes() for n, it in reversed(list(enumerate(pieces)))
    }
    assert_right(saved(tmp_path, downloads.archived("zip", "a.zip", members)), "--name=system_a")


@both
@pytest.mark.parametrize("layout", LAYOUTS, ids=text_of)
@pytest.mark.parametrize(
    "start", [behind_loader, lambda data, _: data + b"\xff" * (-len(data) % BLOCK)]
)
def test_spare_bytes_are_found_without_ubi(image, layout, start, tmp_path):
    path = wrap(tmp_path, filesystem(image), start, spared(*layout))
    assert_right(path)
    (found,) = scan(path)
    assert found["wrappers"] == [f"NAND dump ({text_of(layout)})"]
    assert_right(path, f"--offset={found['offset']}")


@both
@pytest.mark.parametrize("layout", [(2048, 64), (4096, 128)], ids=text_of)
@pytest.mark.parametrize("header", [16, 1000, 5000])
def test_a_dump_behind_a_header(image, layout, header, tmp_path):
    dump = spared(*layout)(behind_loader(filesystem(image), None), None)
    path = saved(tmp_path, noise(header) + dump)
    assert_right(path)
    (found,) = scan(path)
    assert path.read_bytes().startswith(filesystem(image)[:2048], found["offset"])


@plain
@pytest.mark.parametrize("layout", LAYOUTS, ids=text_of)
def test_spare_bytes_are_found_under_ubi(image, layout, tmp_path):
    page = max(sum(layout[::2]), 2048)
    assert_right(
        wrap(tmp_path, filesystem(image), wrapping.ubi(block=16 * page, page=page), spared(*layout))
    )


@plain
def test_a_layout_that_is_not_known_must_be_stated(image, tmp_path):
    layout = (1536, 30, 512, 34)
    path = wrap(
        tmp_path,
        filesystem(image),
        lambda data, _: data + bytes(-len(data) % BLOCK),
        spared(*layout),
    )
    assert_refused(path, "raw NAND dump")
    assert_right(path, f"--nand={text_of(layout)}")
    assert_right(
        wrap(tmp_path, path.read_bytes(), downloads.zipped("zip")), f"--nand={text_of(layout)}"
    )
    assert_right(wrap(tmp_path, filesystem(image), spared(512, 16)), "--nand", "4x(512+16)")
    assert b"as in 2048+64" in zrofs("ls", "--nand=2048", path, status=2).stderr


@plain
def test_a_dump_that_is_cut_or_has_a_bad_block(image, tmp_path):
    data = wrap(tmp_path, filesystem(image), behind_loader, spared(2048, 64)).read_bytes()
    assert_right(saved(tmp_path, data[:-1001]))
    for options in [], ["--nand=2048+64"]:
        assert_refused(
            saved(tmp_path, flipped(data, 64 * 2112 + 2048, 0xFF)), "marked bad", *options
        )


@pytest.mark.parametrize(
    ("content", "spare"),
    [
        (noise(80 * KIB), b"\xff"),
        (b"\xff" * 700_000 + noise(99_999), b"\xff"),
        (noise(99_999), b"\0"),
    ],
    ids=["small", "erased", "zeroed"],
)
def test_a_dump_in_which_the_superblock_is_whole(content, spare, tmp_path):
    data = holding_file(tmp_path, content)
    dump = b"".join(data[at : at + 4096] + spare * 128 for at in range(0, len(data), 4096))
    assert zrofs("cat", saved(tmp_path, dump), "file").stdout == content


def test_a_small_dump_in_which_only_the_marker_is_erased(tmp_path):
    data = holding_file(tmp_path, noise(13_000))
    pages = (
        data[at : at + 4096] + b"\xff\xff" + noise(126, at) for at in range(0, len(data), 4096)
    )
    assert zrofs("cat", saved(tmp_path, b"".join(pages)), "file").stdout == noise(13_000)


def holding_file(folder, content):
    (folder / "tree").mkdir()
    saved(folder / "tree", content)
    run("mkfs.erofs", folder / "erofs", folder / "tree")
    return (folder / "erofs").read_bytes()


@pytest.mark.parametrize(
    "dump",
    [
        spared(2048, 64)(noise(MIB), None),
        spared(512, 16)(noise(MIB), None),
        (b"x" * 65 + b"\xff") * 9999,
    ],
    ids=["large-pages", "small-pages", "records"],
)
def test_a_dump_that_is_only_a_file_changes_nothing(dump, tmp_path):
    data = holding_file(tmp_path, dump)
    # At one of these the pages fall where a dump would have them.
    for lead in range(0, 2112, 64):
        flash = bytes(lead) + data
        assert (
            zrofs("cat", saved(tmp_path, flash + bytes(16896 - len(flash) % 16896)), "file").stdout
            == dump
        )


@plain
def test_a_damaged_header_of_ubi(image, tmp_path):
    data, header = wrapping.ubi()(filesystem(image), tmp_path / "image"), 9 * BLOCK + 512
    for at in 0, 15, 63:
        path = saved(tmp_path, flipped(data, header + at))
        assert_right(path)
        assert b"one bad bit" in zrofs("scan", path).stderr
    assert_refused(saved(tmp_path, flipped(data, header + 15, 0x33)), "at offset 147456: UBI")
    gone = data[: 9 * BLOCK] + data[10 * BLOCK :]
    assert_refused(saved(tmp_path, gone), "a UBI block is missing")


@plain
def test_used_flash_that_lacks_a_block(image, tmp_path):
    fresh = wrapping.ubi()(filesystem(image), tmp_path / "image")
    blocks = [
        wrapping.rewritten(fresh[at : at + BLOCK], 1 + at) for at in range(0, len(fresh), BLOCK)
    ]
    for wreck in bytes(KIB) + blocks[9][KIB:], noise(BLOCK), bytes(BLOCK), b"\xff" * BLOCK, b"":
        data = b"".join([*blocks[:9], wreck, *blocks[10:]])
        assert_refused(saved(tmp_path, data), "a UBI block is missing")
    # The first erase block has the superblock, and then the middle of a file.
    for first in 3, 9:
        data = b"".join([flipped(blocks[first], 9), *blocks[:first], *blocks[first + 1 :]])
        assert_right(saved(tmp_path, data))


@plain
@pytest.mark.parametrize("step", [wrapping.ubi(), wrapping.simg])
def test_the_offset_of_a_superblock_does_not_bypass_its_wrapper(image, step, tmp_path):
    path = wrap(tmp_path, filesystem(image), step)
    assert_right(path, f"--offset={path.read_bytes().index(filesystem(image)[:2048])}")


@plain
def test_a_stale_block_does_not_stand_in_for_a_lost_one(image, tmp_path):
    data = wrapping.ubi()(filesystem(image), tmp_path / "image")
    block = data[9 * BLOCK : 10 * BLOCK]
    stale, new = wrapping.rewritten(block, 5, noise(15 * KIB)), wrapping.rewritten(block, 6)
    path = saved(tmp_path, data.replace(block, stale) + flipped(new, 512 + 63, 0x33))
    assert_refused(path, "a UBI block is missing")


@plain
def test_ubi_without_its_last_erased_bytes_raises_no_alarm(image, tmp_path):
    data = wrapping.ubi()(filesystem(image), tmp_path / "image")
    path = saved(tmp_path, data.rstrip(b"\xff"))
    assert len(data) > path.stat().st_size
    assert zrofs("scan", path).stderr == b""
    assert_right(path)


@both
@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("start", [behind_loader, wrapping.ubi(), lambda data, _: data])
def test_swapped_words(image, width, start, tmp_path):
    assert_right(wrap(tmp_path, filesystem(image), start, flash.swapped(width)))


@pytest.mark.parametrize("image", [SQUASHFS])
@pytest.mark.parametrize("size", [256, 4096])
def test_an_nmi_gap_in_an_image_that_starts_its_file(image, size, tmp_path):
    assert_right(saved(tmp_path, flash.nmi_gap(filesystem(image), None, size)[768:]))
