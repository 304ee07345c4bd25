# SPDX-License-Identifier: GPL-2.0
"""Reads every test image through the zrofs command, against the tree that went in."""

import json
import os
import subprocess

import pytest
from images import catalog, expected
from images.case import device_path
from images.catalog import ZROFS
from images.expected import Row

FLAGS = {"fsoffset": "--offset", "format": "--format", "blocksize": "--block-size"}
CASES, BAD = catalog.cases(), catalog.bad_images()


def arguments(name):
    recipe, image = catalog.recipe(name), catalog.image(name)
    flags = [f"{FLAGS[key]}={value}" for key, value in recipe.options.items() if key in FLAGS]
    devices = [f"--device={device_path(image, n + 1)}" for n in range(recipe.devices)]
    return [*flags, *devices, image]


def zrofs(*words, status=0):
    done = subprocess.run([ZROFS, *words], capture_output=True, timeout=300, check=False)
    assert done.returncode == status, done.stderr.decode(errors="replace")
    return done


def text_of(record, key):
    if f"{key}_hex" in record:
        return os.fsdecode(bytes.fromhex(record[f"{key}_hex"]))
    return record.get(key)


def listed_rows(name, wanted):
    records = json.loads(zrofs("ls", "-R", "--json", *arguments(name)).stdout)
    by_path = {os.path.normpath(text_of(r, "path")).lstrip("/") or ".": r for r in records}
    assert len(by_path) == len(records)
    firsts = {row.path: row.link_to for row in wanted}
    for path, record in by_path.items():
        first = by_path.get(firsts.get(path))
        yield Row(
            path,
            *(record[key] for key in ("type", "permissions", "uid", "gid")),
            mtime=record["mtime"]["seconds"],
            nanoseconds=record["mtime"]["nanoseconds"],
            links=record["links"],
            link_to=firsts[path] if first and first["inode"] == record["inode"] else None,
            size=record["size"],
            detail=text_of(record, "target") or record.get("device"),
            xattrs={text_of(x, "name"): bytes.fromhex(x["value_hex"]) for x in record["xattrs"]},
        )


def assert_match(found, wanted, fields):
    found = {row.path: row for row in found}
    assert set(found) == {row.path for row in wanted}
    wrong = [
        f"{row.path!r}: {field} is {getattr(found[row.path], field)!r}, not {value!r}"
        for row in wanted
        for field in fields
        if (value := getattr(row, field)) not in (None, getattr(found[row.path], field))
    ]
    assert not wrong, "\n".join(wrong[:10])


def assert_streams(name, entry):
    step = 1 << 20
    command = [ZROFS, "cat", *arguments(name), entry.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, pipesize=step) as cat:
        for offset in range(0, entry.size + step, step):
            same = cat.stdout.read(step) == entry.read(offset, step)
            assert same, f"{entry.path} differs in the MiB at {offset}"
    assert cat.returncode == 0


@pytest.mark.parametrize("image", CASES)
def test_reads_back(image):
    case = CASES[image]
    wanted = expected.of_case(case, catalog.image(image))
    assert_match(listed_rows(image, wanted), wanted, set(Row._fields) - {"windows"})
    checked = zrofs("check", *arguments(image))
    assert bool(checked.stderr) == (image in WARNINGS), checked.stderr
    if not case.payload and any(entry.size > expected.WHOLE_FILE for entry in case.tree.entries):
        for entry in case.tree.entries:
            if entry.kind == "f":
                assert_streams(image, entry)
        return
    # Small chunks make every structure straddle two, as any may in the kernel's cache.
    for chunks in ([], ["--chunk-size=61"]):
        manifest = zrofs("ls", "--manifest", *chunks, *arguments(image)).stdout
        assert_match(expected.of_manifest(manifest), wanted, ["windows"])


@pytest.mark.parametrize("image", BAD)
def test_names_the_fault(image):
    bad = BAD[image]
    done = zrofs("check", *arguments(image), status=1)
    assert bad.cause in (done.stdout + done.stderr).decode(errors="replace")
    for path in bad.intact:
        assert_streams(image, bad.tree[path])


WARNINGS = {
    "squashfs/gzip-options-short": "the compressor options are cut short",
    "squashfs/gzip-options-invalid": "the compressor options are invalid",
    "squashfs/xz-dictionary-odd": "the compressor options are invalid",
    "squashfs/v2-size-before-the-tables": "the superblock gives a size of 200 bytes",
    "squashfs/v2-size-past-the-end": "the superblock gives a size of 2148335616 bytes",
    "squashfs/export-table-outside": "the export table does not fit",
    "squashfs/no-parents": "directories that name the wrong parent: 10",
    "squashfs/wrong-parents": "directories that name the wrong parent",
}


@pytest.mark.parametrize("image", WARNINGS)
def test_a_field_that_reading_does_not_need_is_a_warning(image):
    done = zrofs("check", "--json", *arguments(image))
    [warning] = json.loads(done.stdout)["warnings"]
    assert warning.startswith(WARNINGS[image])
    assert done.stderr.decode() == f"zrofs: warning: {warning}\n"


def test_public_image_matches_its_manifest(public_image):
    zrofs("check", public_image)
    manifest = zrofs("ls", "--manifest", public_image).stdout
    if public_image.suffix == ".lofi":
        sha256 = public_image.with_suffix(".raw.sha256").read_text().split()[0]
        _, disk = expected.of_manifest(manifest)
        assert (disk.path, disk.windows[0].sha256) == ("disk.img", sha256)
    else:
        assert manifest == public_image.with_suffix(".manifest").read_bytes()
