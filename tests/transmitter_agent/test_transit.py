from blake3 import blake3

from protocol.messages import MAX_TRANSIT_BYTES, TRANSIT_SECONDS, Piece
from protocol.ranges import CHUNK_BYTES
from transmitter_agent.transit import Transit

FILE = b"f" * 32


def piece(start, content):
    return Piece(FILE, start, blake3(content).digest(), memoryview(content))


def test_pieces_are_joined_and_a_gap_is_never_read_over():
    transit = Transit()
    assert transit.add("t", [piece(13, b"defg"), piece(10, b"abc"), piece(20, b"z")], now=0) == ""
    assert transit.read(FILE, 11, 16) == b"bcdef"
    assert transit.read(FILE, 10, 12) == b"ab"
    assert transit.read(FILE, 9, 12) is None
    assert transit.read(FILE, 15, 21) is None
    assert transit.read(b"g" * 32, 10, 12) is None


def test_nothing_is_taken_beside_a_piece_that_fails_its_hash():
    transit = Transit()
    spoiled = Piece(FILE, 3, blake3(b"def").digest(), memoryview(b"dXf"))
    assert "hash" in transit.add("t", [piece(0, b"abc"), spoiled], now=0)
    assert transit.size == 0


def test_the_bound_holds_over_all_tokens_and_forgetting_frees_it():
    transit = Transit()
    chunk = piece(0, bytes(CHUNK_BYTES))
    for token in range(MAX_TRANSIT_BYTES // CHUNK_BYTES):
        assert transit.add(str(token), [chunk], now=0) == ""
    assert "no room" in transit.add("more", [piece(0, b"x")], now=0)
    transit.forget("0")
    assert transit.add("more", [piece(0, b"x"), piece(0, b"x")], now=0) == ""
    assert transit.size == MAX_TRANSIT_BYTES - CHUNK_BYTES + 1


def test_what_no_order_uses_is_forgotten():
    transit = Transit()
    transit.add("t", [piece(0, b"abc")], now=0)
    transit.note_use([FILE], now=10)
    transit.note_use([b"g" * 32], now=20)
    assert not transit.forget_idle(TRANSIT_SECONDS + 9)
    assert transit.forget_idle(TRANSIT_SECONDS + 11)
    assert transit.read(FILE, 0, 3) is None
