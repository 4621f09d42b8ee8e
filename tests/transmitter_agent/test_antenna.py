"""The antenna's samples, beside a plain reading of docs/protocol.md."""

import random
import zlib
from itertools import combinations

import numpy as np
import pytest
from blake3 import blake3

from protocol.ldpc import wimax
from protocol.messages import CodeBlock, CodeBurst, Stream, Transmit, TransmitCoded
from transmitter_agent.antenna import Antenna

DIGEST = bytes(32)
FILE = random.Random(0).randbytes(500)
BITS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "256qam": 8}


def signal(order):
    return np.frombuffer(Antenna(lambda digest, start, stop: FILE[start:stop]).signal(order), "<c8")


def bits_of(content):
    return "".join(f"{byte:08b}" for byte in content)


def level(gray_code):
    count = 2 ** len(gray_code)
    place = next(place for place in range(count) if place ^ place >> 1 == int(gray_code, 2))
    return 2 * place - (count - 1)


def symbols_of(bits, size):
    if size == 1:
        return [level(bit) for bit in bits]
    labels = [bits[at : at + size].ljust(size, "0") for at in range(0, len(bits), size)]
    scale = (2 * (2**size - 1) / 3) ** 0.5
    return [complex(level(label[: size // 2]), level(label[size // 2 :])) / scale for label in labels]


def expected_slots(order):
    sets = sorted(combinations(range(order.states), order.states_per_subfile), key=lambda found: found[::-1])
    size = BITS[order.modulation]
    for leader in sets[order.first : order.last]:
        for added in range(max(leader, default=-1) + 1, order.states):
            slot = (*leader, added)
            samples = np.zeros(order.length * 8 // size, dtype=complex)
            for stream in (stream for stream in order.streams if stream.state in slot):
                subfile = sets.index(tuple(state for state in slot if state != stream.state))
                first = stream.start + (subfile - stream.start) % len(sets) + stream.offset * len(sets)
                symbols = symbols_of(bits_of(FILE[first : stream.stop : len(sets)][: order.length]), size)
                samples[: len(symbols)] += complex(stream.real, stream.imaginary) * np.array(symbols)
            yield samples


@pytest.mark.parametrize("modulation", BITS)
@pytest.mark.parametrize(("states", "per_subfile"), [(1, 0), (3, 0), (4, 1), (6, 2), (8, 4), (5, 4)])
def test_each_slot_carries_what_the_protocol_says(states, per_subfile, modulation):
    draw = random.Random(0)
    subfiles = len(list(combinations(range(states), per_subfile)))
    for _ in range(10):
        streams = []
        for _ in range(draw.randrange(12)):
            start, stop = sorted(draw.sample(range(len(FILE)), 2))
            offset = draw.randrange(-(-(stop - start) // subfiles))
            streams.append(Stream(DIGEST, start, stop, draw.randrange(states), offset, draw.random(), draw.random()))
        first, last = sorted(draw.sample(range(subfiles + 1), 2))
        fields = {"states": states, "states_per_subfile": per_subfile, "first": first, "last": last}
        fields |= {"length": draw.choice([1, 1, 3]), "modulation": modulation, "streams": streams}
        slots = list(expected_slots(Transmit(**fields)))
        assert signal(Transmit(**fields)) == pytest.approx(np.ravel(slots), abs=1e-5)

        is_sent = np.array([draw.random() < 0.5 for _ in slots], dtype=bool)
        some = signal(Transmit(**fields, only=np.packbits(is_sent).tobytes()))
        assert some == pytest.approx(np.array(slots)[is_sent].ravel(), abs=1e-5)


@pytest.mark.parametrize("size", [2, 4, 6, 8])
def test_bursts_of_a_codeword_add_up_as_the_protocol_says(size):
    frame = FILE[7:100:3].ljust(32, b"\0")
    frame += zlib.crc32(frame).to_bytes(4, "big")
    message = np.frombuffer(frame, np.uint8) ^ np.frombuffer(blake3(b"cachecast").digest(36), np.uint8)
    word = bits_of(wimax("1/2", 576).encode(message[None])[0])
    assert word.startswith(bits_of(message))
    bursts = [CodeBurst(0, 0, 576, size, 1, 0, 1, 0), CodeBurst(0, 283, 576, size, 3, 5, 0.5, -2)]
    bursts += [CodeBurst(0, start, start + 57 + start, size, 2, start, 0, 1) for start in range(8)]
    expected = np.zeros(500, dtype=complex)
    for burst in bursts:
        symbols = np.repeat(symbols_of(word[burst.start : burst.stop], size), burst.repeat)
        expected[burst.at : burst.at + len(symbols)] += complex(burst.real, burst.imaginary) * symbols
    order = TransmitCoded(length=500, blocks=[CodeBlock(DIGEST, 0, 100, 7, 3, 31, "1/2", 576)], bursts=bursts)
    assert signal(order) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("block", "start", "stop", "repeat", "at"),
    [(1, 0, 8, 1, 0), (0, 570, 577, 1, 0), (0, 8, 8, 1, 0), (0, 0, 7, 1, 7), (0, 0, 8, 3, 0), (0, 0, 8, 1, 1 << 62)],
)
def test_a_burst_outside_its_codeword_or_its_order_is_refused(block, start, stop, repeat, at):
    blocks = [CodeBlock(DIGEST, 0, 100, 0, 1, 20, "1/2", 576)]
    with pytest.raises(ValueError, match="outside"):
        signal(TransmitCoded(length=10, blocks=blocks, bursts=[CodeBurst(block, start, stop, 2, repeat, at, 1, 0)]))


def test_a_train_is_its_codewords_one_after_another():
    """A codeword of this code has 140 bytes, and 384 symbols of 6 bits."""
    content = np.random.default_rng(0).bytes(900)
    antenna = Antenna(lambda digest, start, stop: content[start:stop])
    singles = TransmitCoded(
        length=1200,
        blocks=[CodeBlock(DIGEST, 0, 900, 1 + 280 * at, 2, 140, "1/2", 2304) for at in range(3)],
        bursts=[CodeBurst(at, 0, 2304, 6, 1, 7 + 384 * at, 1, -2) for at in range(3)],
    )
    train = CodeBlock(DIGEST, 0, 900, 1, 2, 420, "1/2", 2304)
    whole = TransmitCoded(length=1200, blocks=[train], bursts=[CodeBurst(0, 0, 6912, 6, 1, 7, 1, -2)])
    assert antenna.signal(whole) == antenna.signal(singles)
    with pytest.raises(ValueError, match="outside"):
        antenna.signal(TransmitCoded(length=1200, blocks=[train], bursts=[CodeBurst(0, 0, 6913, 6, 1, 0, 1, 0)]))


@pytest.mark.parametrize(("state", "offset"), [(3, 0), (0, 4), (0, 1 << 62)])
def test_a_stream_outside_its_file_or_its_network_is_refused(state, offset):
    streams = [Stream(DIGEST, 0, 12, state, offset, 1, 0)]
    with pytest.raises(ValueError, match="outside"):
        signal(Transmit(states=3, states_per_subfile=1, first=0, last=3, length=1, modulation="qpsk", streams=streams))


def test_the_segments_of_one_stored_piece_cost_one_read():
    piece_bytes = 1 << 20
    segment_bytes = piece_bytes // 4
    content = np.random.default_rng(0).bytes(2 * piece_bytes)
    reads = []

    def read(digest, start, stop):
        reads.append((start, stop))
        return content[start:stop]

    antenna = Antenna(read, lambda span: (DIGEST, piece_bytes, 2 * piece_bytes))
    plain = Antenna(lambda digest, start, stop: content[start:stop])
    for start in range(piece_bytes, 2 * piece_bytes, segment_bytes):
        block = CodeBlock(DIGEST, start, start + segment_bytes, start + 1, 2, 140, "1/2", 2304)
        order = TransmitCoded(length=384, blocks=[block], bursts=[CodeBurst(0, 0, 2304, 6, 1, 0, 1, 0)])
        assert antenna.signal(order) == plain.signal(order)
    assert reads == [(piece_bytes, 2 * piece_bytes)]
