import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from blake3 import blake3

from protocol import ranges
from protocol.errors import InputError
from protocol.messages import Piece
from tests.helpers import on_disk
from transmitter_agent.store import Damaged, Store

A, B = b"a" * 32, b"b" * 32
CONTENT = np.random.default_rng(0).bytes(1 << 20)


def piece(digest, start, stop):
    return Piece(digest, start, blake3(CONTENT[start:stop]).digest(), CONTENT[start:stop])


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path, "first")) as store:
        store.open()
        store.commit("fleet", 7, {})
        store.write([piece(A, 0, 10_000), piece(B, 15_000, 20_000)])
        yield store


def test_a_reopened_store_has_what_was_kept(store, tmp_path):
    store.commit("fleet", 8, {A: ((5, 50), (70, 20_000))})
    store.close()
    with closing(Store(tmp_path, "second")) as again:
        stored = again.open()
        assert stored.fleet == "fleet"
        assert stored.epoch == 8
        assert stored.session == "first"
        assert stored.held == {A: ((5, 50), (70, 10_000))}
        assert again.read(A, 80, 900) == CONTENT[80:900]
        assert again.read(A, 40, 80) is None


def test_a_span_is_widened_to_its_pieces_only_if_all_of_it_is_held(store):
    store.write([piece(A, 10_000, 12_000), piece(A, 12_000, 13_000)])
    assert store.widened((A, 9000, 10_001)) == (A, 0, 12_000)
    assert store.widened((B, 14_000, 16_000)) == (B, 14_000, 16_000)


def test_a_piece_with_the_wrong_hash_is_not_stored(store, tmp_path):
    assert store.write([Piece(B, 0, bytes(32), b"lie")]) == []
    assert len(on_disk(tmp_path)) == 2


def test_many_small_extensions_do_not_pile_up(store, tmp_path):
    for start in range(10_000, 10_100):
        store.write([piece(A, start, start + 1)])
    assert len(on_disk(tmp_path)) <= 4
    assert store.read(A, 0, 10_100) == CONTENT[:10_100]


@pytest.mark.parametrize(
    ("file", "digest", "at", "left"),
    [("store.bulk", A, 9_000, {B: ((15_000, 20_000),)}), ("store.sqlite", B, 16_000, {A: ((0, 10_000),)})],
)
def test_bad_bytes_are_never_read_out(store, tmp_path, file, digest, at, left):
    data = bytearray((tmp_path / file).read_bytes())
    data[data.index(CONTENT[at : at + 32])] ^= 4
    (tmp_path / file).write_bytes(data)
    assert store.audit(repair=False)[1] == ["1 stored piece is damaged or gone"]
    with pytest.raises(Damaged):
        store.read(digest, at - 500, at - 490)
    store.audit(repair=True)
    assert store.holdings() == left


def test_no_flipped_bit_gives_wrong_bytes_or_a_store_that_cannot_be_used(store, tmp_path):
    store.close()
    path, bulk = tmp_path / "store.sqlite", (tmp_path / "store.bulk").read_bytes()
    sound = path.read_bytes()
    # The file's header, each page's header, and the rows at the ends of the pages.
    places = [
        *range(100),
        *(page + at for page in range(0, len(sound), 16384) for at in (0, 3, 5, 9, 16_300, 16_350, 16_383)),
    ]
    for place in places:
        (tmp_path / "store.bulk").write_bytes(bulk)
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 2]) + sound[place + 1 :])
        with closing(Store(tmp_path, "again")) as again:
            again.open()
            again.audit(repair=True)
            for digest, held in again.holdings().items():
                assert [again.read(digest, *part) for part in held] == [CONTENT[slice(*part)] for part in held]
            assert again.write([piece(B, 0, 5)])


@pytest.mark.parametrize("seed", range(4))
def test_churn_keeps_every_byte_right_and_reuses_the_bulk_file(tmp_path, seed):
    pick, store, peak = random.Random(seed), None, 0
    expected = {bytes([n]) * 32: np.zeros(len(CONTENT), bool) for n in range(4)}

    def runs(mask):
        return tuple(map(tuple, np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()))

    for step in range(60):
        if step % 20 == 0:
            store and store.close()
            (store := Store(tmp_path, "churn")).open()
        digest, start = pick.choice(list(expected)), pick.randrange(len(CONTENT))
        window = np.zeros(len(CONTENT), bool)
        window[start : start + pick.choice([100, 50_000, 600_000])] = True
        if pick.random() < 0.6:
            store.write([piece(digest, *part) for part in runs(window & ~expected[digest])])
            expected[digest] |= window
        else:
            expected[digest] &= ~window
            store.commit("fleet", step, {name: runs(mask) for name, mask in expected.items() if mask.any()})
        pieces = on_disk(tmp_path)
        assert all(content == CONTENT[at : at + len(content)] for _, at, content in pieces)
        held = ranges.add({}, ((name, at, at + len(content)) for name, at, content in pieces))
        assert held == {name: runs(mask) for name, mask in expected.items() if mask.any()}
        peak = max(peak, ranges.total(held))
        # Joining pieces needs room for one chunk twice.
        assert sum(path.stat().st_size for path in tmp_path.glob("*.bulk")) <= 1.25 * peak + len(CONTENT)
    store.commit("fleet", 60, {})
    store.close()
    assert (tmp_path / "store.bulk").stat().st_size == 0


def test_bytes_that_a_crash_left_outside_the_index_are_given_back(store, tmp_path):
    store.write([piece(A, 100_000, 200_000)])
    store.close()
    size = (bulk := tmp_path / "store.bulk").stat().st_size
    bulk.write_bytes(bulk.read_bytes() + bytes(50_000))
    with closing(Store(tmp_path, "second")) as again:
        again.open()
        assert bulk.stat().st_size == size
        assert again.read(A, 100_000, 200_000) == CONTENT[100_000:200_000]


def test_a_store_has_one_owner_and_a_newer_format_is_left_alone(store, tmp_path):
    with pytest.raises(InputError, match="already running"):
        Store(tmp_path, "second")
    store.close()
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as database:
        database.executescript("PRAGMA user_version=2; PRAGMA application_id=2")
    with closing(Store(tmp_path, "second")) as again, pytest.raises(InputError, match="format 2"):
        again.open()
    assert len(on_disk(tmp_path)) == 2
