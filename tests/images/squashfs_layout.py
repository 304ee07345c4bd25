# SPDX-License-Identifier: GPL-2.0
"""The records of SquashFS 1 to 4 as `name:bits` lists, and the packing of bit fields."""

OLD_INODE = "type:4 mode:12 uid:8 gid:8"
OLD_SUPERBLOCK = (
    "inodes:32 {0}bytes_used:32 {0}ids_at:32 {0}gids_at:32 {0}inodes_at:32 {0}listings_at:32 "
    "major:16 minor:16 unused:16 block_log:16 flags:8 ids:8 gids:8 created:32 root:64 "
    "block_size:32 fragments:32 {0}fragments_at:32"
)

# `inode` starts every inode. The rest is under its type's number.
RECORDS = {
    1: {
        "superblock": "inodes:32 bytes_used:32 ids_at:32 gids_at:32 inodes_at:32 listings_at:32 "
        "major:16 minor:16 block_size:16 block_log:16 flags:8 ids:8 gids:8 created:32 root:64",
        # The stored type and `bank` tell which 16 of the uids `uid` counts in.
        "inode": "banked_type:4 mode:12 uid:4 gid:4",
        1: "size:19 offset:13 mtime:32 block:24",
        2: "mtime:32 start:32 size:32",
        3: "size:16",
        4: "device:16",
        6: "type:4 bank:4",
        "run": "count:8 block:24",
        "entry": "offset:13 type:3 name_len:8",
    },
    2: {
        "superblock": OLD_SUPERBLOCK.format(""),
        "inode": OLD_INODE,
        1: "size:19 offset:13 mtime:32 block:24",
        2: "mtime:32 start:32 fragment:32 offset:32 size:32",
        3: "size:16",
        4: "device:16",
        6: "",
        8: "size:27 offset:13 mtime:32 block:24 index_entries:16",
        "run": "count:8 block:24",
        "entry": "offset:13 type:3 name_len:8",
        "index": "position:27 block:29 name_len:8",
        "fragment": "start:32 size:32",
        "pointer": "value:32",
    },
    3: {
        "superblock": OLD_SUPERBLOCK.format("unused_")
        + " bytes_used:64 ids_at:64 gids_at:64 inodes_at:64 listings_at:64 fragments_at:64"
        + " exports_at:64",
        "inode": OLD_INODE + " mtime:32 number:32",
        1: "links:32 size:19 offset:13 block:32 parent:32",
        2: "start:64 fragment:32 offset:32 size:32",
        3: "links:32 size:16",
        4: "links:32 device:16",
        6: "links:32",
        8: "links:32 size:27 offset:13 block:32 index_entries:16 parent:32",
        9: "links:32 start:64 fragment:32 offset:32 size:64",
        "run": "count:8 block:32 number:32",
        "entry": "offset:13 type:3 name_len:8 difference:16",
        "index": "position:32 block:32 name_len:8",
        "fragment": "start:64 size:32 unused:32",
        "pointer": "value:64",
    },
    4: {
        "superblock": "inodes:32 created:32 block_size:32 fragments:32 compressor:16 block_log:16 "
        "flags:16 ids:16 major:16 minor:16 root:64 bytes_used:64 ids_at:64 xattrs_at:64 "
        "inodes_at:64 listings_at:64 fragments_at:64 exports_at:64",
        "inode": "type:16 mode:16 uid:16 gid:16 mtime:32 number:32",
        1: "block:32 links:32 size:16 offset:16 parent:32",
        2: "start:32 fragment:32 offset:32 size:32",
        3: "links:32 size:32",
        4: "links:32 device:32",
        6: "links:32",
        8: "links:32 size:32 block:32 parent:32 index_entries:16 offset:16 xattr:32",
        9: "start:64 size:64 sparse:64 links:32 fragment:32 offset:32 xattr:32",
        "run": "count:32 block:32 number:32",
        "entry": "offset:16 difference:16 type:16 name_len:16",
        "index": "position:32 block:32 name_len:32",
        "fragment": "start:64 size:32 unused:32",
        "pointer": "value:64",
        "xattr_key": "prefix:16 name_len:16",
        "xattr_value": "size:32",
        "xattr_id": "reference:64 count:32 size:32",
        "xattr_table": "pairs_at:64 count:32 unused:32",
    },
}
TYPES = {"d": 1, "f": 2, "l": 3, "b": 4, "c": 5, "p": 6, "s": 7}
EXTENDED = 7
# Types that have another's fields.
SAME_FIELDS = {5: 4, 7: 6, 10: 3, 11: 4, 12: 4, 13: 6, 14: 6}
XATTR_PREFIXES = ["user", "trusted", "security"]

METADATA = 8192
STORED_METADATA, STORED_BLOCK = 1 << 15, 1 << 24
CHECK_BYTES, EXPORTABLE, COMPRESSOR_OPTIONS = 1 << 2, 1 << 7, 1 << 10
# An absent table, fragment or xattr: all ones, at any width.
ABSENT = -1


def pack(spec: str, order: str, values: dict) -> bytes:
    """Packs fields as a C compiler of that byte order does."""
    packed = total = 0
    for field in spec.split():
        name, _, digits = field.partition(":")
        bits = int(digits)
        value = 0 if name.startswith("unused") else values[name]
        if value >= 1 << bits:
            raise ValueError(f"{value} does not fit {field}")
        value %= 1 << bits
        packed = packed << bits | value if order == "big" else packed | value << total
        total += bits
    return packed.to_bytes(total // 8, order)
