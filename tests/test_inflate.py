# SPDX-License-Identifier: GPL-2.0
"""Our inflate against the kernel's zlib, built in user space: same verdict, same bytes."""

import ctypes
import random
import subprocess
import zlib
from collections.abc import Iterator
from pathlib import Path

import pytest

TOP = Path(__file__).resolve().parent.parent
ZLIB, DEFLATE = range(2)
STRATEGIES = [zlib.Z_DEFAULT_STRATEGY, zlib.Z_FIXED, zlib.Z_HUFFMAN_ONLY, zlib.Z_RLE]


@pytest.fixture(scope="module")
def library():
    path = subprocess.check_output([TOP / "tests/codec_bench/build"], text=True).strip()
    loaded = ctypes.CDLL(path)
    size, pointer = ctypes.c_size_t, ctypes.c_char_p
    for decode in (loaded.kernel_decode, loaded.our_decode):
        decode.argtypes = [ctypes.c_int, ctypes.c_bool, pointer, size, pointer, size]
        decode.restype = ctypes.c_long
    return loaded


def sample(rng: random.Random, size: int) -> bytes:
    """Text, short periods, noise, and bytes so skewed that some get 15-bit codewords."""
    text = (TOP / "LICENSE").read_bytes()
    makers = [
        lambda: text[rng.randrange(len(text)) :][: rng.randrange(600)],
        lambda: rng.randbytes(rng.randint(1, 20)) * rng.randrange(80),
        lambda: rng.randbytes(rng.randrange(100)),
        lambda: bytes(int(rng.expovariate(0.5)) for _ in range(300)),
    ]
    makers = rng.sample(makers, rng.randint(1, len(makers)))
    data = bytearray()
    while len(data) < size:
        data += rng.choice(makers)()
    return bytes(data[:size])


def streams(codec: int, sizes: list[int]) -> Iterator[tuple[random.Random, bytes, bytes]]:
    """Plain and compressed bytes, with every type of block, and often several blocks."""
    rng = random.Random(codec)
    for size in sizes:
        plain = sample(rng, size)
        level, memory = rng.choice([0, 1, 6, 6, 9, 9]), rng.choice([1, 9])
        bits = zlib.MAX_WBITS if codec == ZLIB else -zlib.MAX_WBITS
        encoder = zlib.compressobj(level, zlib.DEFLATED, bits, memory, rng.choice(STRATEGIES))
        cut = rng.randint(0, size)
        stream = encoder.compress(plain[:cut])
        stream += encoder.flush(rng.choice([zlib.Z_NO_FLUSH, zlib.Z_BLOCK, zlib.Z_SYNC_FLUSH]))
        yield rng, plain, stream + encoder.compress(plain[cut:]) + encoder.flush()


def agreed(library, codec: int, stream: bytes, room: int, *, partial: bool) -> bytes | None:
    """What both decode `stream` to, over different stale bytes; None if both refuse it."""
    results = []
    for decode, stale in ((library.kernel_decode, b"\x11"), (library.our_decode, b"\xee")):
        output = ctypes.create_string_buffer(stale * room, room)
        length = decode(codec, partial, stream, len(stream), output, room)
        results.append(output.raw[:length] if length >= 0 else None)
    assert results[0] == results[1], (stream.hex(), room, partial)
    return results[0]


@pytest.mark.parametrize("codec", [ZLIB, DEFLATE])
def test_valid_streams_give_their_bytes(library, codec):
    for rng, plain, stream in streams(codec, [*range(1, 300), *[4096] * 100, *[131072] * 20]):
        size, prefix = len(plain), rng.randint(1, len(plain))
        assert agreed(library, codec, stream, size, partial=False) == plain
        assert agreed(library, codec, stream + bytes(20), size + 50, partial=False) == plain
        assert agreed(library, codec, stream, size - 1, partial=False) is None
        assert agreed(library, codec, stream[:-1], size, partial=False) is None
        assert agreed(library, codec, stream, prefix, partial=True) == plain[:prefix]


@pytest.mark.parametrize("codec", [ZLIB, DEFLATE])
def test_damaged_streams_get_the_same_verdict(library, codec):
    verdicts = set()
    for rng, plain, stream in streams(codec, [60, 400, 3000] * 100):
        for _ in range(100):
            damaged = bytearray(stream)
            # Most rules are about a block's header, which comes first.
            at = rng.randrange(min(len(stream), rng.choice([10, 80, len(stream)])))
            damaged[at] ^= 1 << rng.randrange(8)
            if rng.random() < 0.2:
                del damaged[rng.randint(1, len(stream)) :]
            partial = rng.random() < 0.5
            room = rng.randint(1, len(plain)) if partial else len(plain) + 300
            verdicts.add(agreed(library, codec, bytes(damaged), room, partial=partial) is None)
    assert verdicts == {True, False}
