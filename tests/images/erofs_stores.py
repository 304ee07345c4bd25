# SPDX-License-Identifier: GPL-2.0
"""The ways in which `erofs_writer` lays out a file. All compression is DEFLATE."""

import itertools
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .erofs_writer import CHUNKS, DEFLATE, DEVICE_BLOCK, FULL_INDEX, Body, Store, Writer
from .tree import Entry

RECORDS, BIG, INLINE_TAIL, INTERLACED, FRAGMENT_TAIL = 0x01, 0x06, 0x08, 0x10, 0x20
PLAIN, FIRST_ALGORITHM, CONTINUATION, SECOND_ALGORITHM = range(4)
HOLE, BLOCK_COUNT = 1 << 14, 1 << 11
PARTIAL, DEFLATED = 1 << 27, (DEFLATE + 1) << 28


@dataclass
class Record:
    """An encoded extent."""

    offset: int
    # With its flags. For a fragment, the offset in the packed inode.
    stored_len: int
    address: int = 0


def deflate(data: bytes) -> bytes:
    return zlib.compress(data, 1, wbits=-15)


def map_header(low: int, advice: int, high: int = 0) -> tuple[int, bytes]:
    return 8, struct.pack("<IHH", low, advice, high)


def records_body(size: int, records: list[Record], advice: int = 0) -> Body:
    """With records of `size` bytes. The shorter two kinds each cover one block."""
    table = struct.pack("<Q", records[0].address) if size == 4 else b""
    for record in records:
        table += struct.pack("<IQQ12x", record.stored_len, record.address, record.offset)[:size]
    advice |= RECORDS | (size.bit_length() - 3) << 1
    header = map_header(len(records) if size > 8 else 0, advice)
    return Body(FULL_INDEX, parts=[header, (size, table)])


def uneven_spans(entry: Entry, block: int) -> Iterator[tuple[int, bytes]]:
    """Cuts a file by offset. A hole's bytes are empty, and a hole at the start is left out."""
    lengths = itertools.cycle([2 * block, 777, 9 * block + 1, 30_001])
    for offset, piece in entry.pieces:
        done = 0
        while done < len(piece):
            span = piece[done : done + next(lengths)]
            yield offset + done, span
            done += len(span)
        if offset + done < entry.size:
            yield offset + done, b""


def even_spans(entry: Entry, length: int) -> Iterator[tuple[int, bytes]]:
    return ((offset, entry.read(offset, length)) for offset in range(0, entry.size, length))


def add_record(writer: Writer, offset: int, data: bytes, aligned: bool) -> Record:
    if not any(data):
        return Record(offset, 0, len(writer.image))
    # Some streams go on past their extent, as those that dedupe refers to do.
    partial = offset % 3 == 1
    stream = deflate(data + b"unused" * partial)
    if len(stream) < len(data):
        return Record(offset, len(stream) | DEFLATED | PARTIAL * partial, writer.append(stream))
    if aligned and len(data) % writer.block == 0:
        first = writer.block - offset % writer.block
        return Record(offset, len(data), writer.append(data[first:] + data[:first], writer.block))
    return Record(offset, len(data), writer.append(data))


def records(size: int, fragments: bool = False) -> Store:
    """Encoded extents of `size` bytes, perhaps with each file's last in the packed inode."""

    def store(writer: Writer, entry: Entry) -> Body:
        uneven = size > 8
        spans = list((uneven_spans if uneven else even_spans)(entry, writer.block))
        tail = spans.pop() if fragments and spans[-1][1] else None
        table = [add_record(writer, offset, data, uneven) for offset, data in spans]
        if tail:
            table.append(Record(tail[0], len(writer.packed)))
            writer.packed += tail[1]
        return records_body(size, table, INTERLACED * uneven | FRAGMENT_TAIL * bool(tail))

    return store


def one_stream(change: Callable[[bytes], bytes], flags: int = DEFLATED) -> Store:
    """One extent, whose stored bytes `change` makes from the content."""

    def store(writer: Writer, entry: Entry) -> Body:
        stored = change(entry.content)
        return records_body(16, [Record(0, len(stored) | flags, writer.append(stored))])

    return store


def fragment_body(offset: int) -> Body:
    return Body(FULL_INDEX, parts=[(8, struct.pack("<Q", 1 << 63 | offset))])


def fragment(writer: Writer, entry: Entry) -> Body:
    """The whole file in the packed inode."""
    writer.packed += entry.content
    return fragment_body(len(writer.packed) - entry.size)


def head(kind: int, within: int, block: int) -> bytes:
    return struct.pack("<HHI", kind, within, block)


def continuation(back: int, ahead: int) -> bytes:
    return struct.pack("<4H", CONTINUATION, 0, back, ahead)


def index_body(entries: list[bytes], advice: int = BIG, low: int = 0) -> Body:
    header = map_header(low, advice, DEFLATE * 0x11)
    return Body(FULL_INDEX, parts=[header, (8, bytes(8) + b"".join(entries))])


def full_index(on_device: bool = False) -> Store:
    """Big pclusters under both kinds of head, and holes. They may be on the extra device."""

    def store(writer: Writer, entry: Entry) -> Body:
        block, entries = writer.block, []
        length = 3 * block + 100
        for number, (offset, data) in enumerate(even_spans(entry, length)):
            stream = deflate(data)
            stored = bytes(-len(stream) % block) + stream
            if not any(data):
                kind, address = PLAIN | HOLE, 0
            else:
                kind = SECOND_ALGORITHM if number % 2 else FIRST_ALGORITHM
                if len(stream) >= len(data):
                    kind, stored = PLAIN, data + bytes(-len(data) % block)
                if on_device:
                    address = DEVICE_BLOCK + writer.append_to_device(stored)
                else:
                    address = writer.append(stored, block) // block
            entries.append(head(kind, offset % block, address))
            end = offset + len(data)
            clusters = (end + (block - 1) * (end == entry.size)) // block - offset // block
            for back in range(1, clusters):
                counted = BLOCK_COUNT | len(stored) // block
                entries.append(continuation(back if back > 1 else counted, clusters - back))
        return index_body(entries)

    return store


def wide_chunks(writer: Writer, entry: Entry) -> Body:
    """Chunk indexes of 48 bits for two blocks each, on both devices."""
    table = b""
    for number, (_, data) in enumerate(even_spans(entry, 2 * writer.block)):
        if not any(data):
            table += b"\xff" * 8
        elif number % 5 < 3:
            table += struct.pack("<HHI", 0, 1, writer.append_to_device(data))
        else:
            table += struct.pack("<HHI", 0, 0, writer.append(data, writer.block) // writer.block)
    return Body(CHUNKS, 0x61, [(8, table)])
