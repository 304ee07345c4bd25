# SPDX-License-Identifier: GPL-2.0
"""Times our decoders against the kernel's C ones, in user space, on the toolchain's files."""

import argparse
import ctypes
import lzma
import statistics
import time
import zlib
from pathlib import Path

ZLIB, DEFLATE, LZMA = range(3)
KIB = 1024
CORPUS_SIZE = 2048 * KIB
MICRO_LZMA_HEADER = bytes([0x5D ^ 0xFF])
ROWS = [("zlib", 128), ("zlib", 4), ("deflate", 128), ("deflate", 4), ("lzma", 128)]
CODECS = {"zlib": ZLIB, "deflate": DEFLATE, "lzma": LZMA}


def gather(paths: list[Path]) -> bytes:
    data = bytearray()
    for path in paths:
        data += path.read_bytes()
        if len(data) >= CORPUS_SIZE:
            return bytes(data[:CORPUS_SIZE])
    raise SystemExit("the toolchain has too few files for the corpus")


def corpora() -> dict[str, bytes]:
    return {
        "binaries": gather([Path("/usr/bin", name) for name in ("bash", "tar", "make", "git")]),
        "source": gather(sorted(Path("/usr/lib/python3.13").glob("*.py"))),
    }


def compress(codec: int, data: bytes) -> bytes:
    if codec == LZMA:
        filters = [{"id": lzma.FILTER_LZMA1, "preset": 6, "dict_size": len(data)}]
        return lzma.compress(data, lzma.FORMAT_RAW, filters=filters)
    return zlib.compress(data, 9, zlib.MAX_WBITS if codec == ZLIB else -zlib.MAX_WBITS)


def measure(library: ctypes.CDLL, codec: int, unit: int, data: bytes, rounds: int) -> list[float]:
    """The median speeds of the kernel's decoder and ours in MB/s, from alternating runs."""
    streams = [compress(codec, data[at : at + unit]) for at in range(0, len(data), unit)]
    lens = (ctypes.c_size_t * len(streams))(*map(len, streams))
    ours = theirs = b"".join(streams)
    if codec == LZMA:
        theirs = b"".join(MICRO_LZMA_HEADER + stream[1:] for stream in streams)
    count, size = ctypes.c_size_t(len(streams)), ctypes.c_size_t(unit)
    # Python ends LZMA with a mark that MicroLZMA lacks, so both sides stop before it.
    partial = codec == LZMA
    sides = [(library.kernel_decode, theirs), (library.our_decode, ours)]
    results: list[list[float]] = [[], []]
    for _ in range(rounds):
        for speeds, (decode, packed) in zip(results, sides, strict=True):
            output = ctypes.create_string_buffer(bytes(len(data)), len(data))
            start = time.thread_time()
            done = library.decode_units(decode, codec, partial, packed, lens, count, output, size)
            speeds.append(len(data) / (time.thread_time() - start) / 1e6)
            if not done or output.raw != data:
                raise SystemExit("a decoder gave the wrong bytes")
    return [statistics.median(speeds) for speeds in results]


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/codec_bench/run", description=__doc__)
    parser.add_argument("--library", required=True, help=argparse.SUPPRESS)
    parser.add_argument("--codec", action="append", choices=CODECS, help="default: all")
    parser.add_argument("--rounds", type=int, default=15)
    args = parser.parse_args()
    library = ctypes.CDLL(args.library)
    library.decode_units.restype = ctypes.c_bool
    print("| Codec | Unit | Corpus | Kernel, MB/s | zrofs, MB/s | Ratio |")
    print("|---|---|---|---|---|---|")
    for name, unit in ROWS:
        if args.codec and name not in args.codec:
            continue
        for corpus, data in corpora().items():
            kernel, ours = measure(library, CODECS[name], unit * KIB, data, args.rounds)
            figures = f"{kernel:.0f} | {ours:.0f} | {ours / kernel:.2f}"
            print(f"| {name} | {unit} KiB | {corpus} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
