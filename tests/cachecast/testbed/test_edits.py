"""A reader gets a whole file, in its old version or its new one, through any move or edit."""

import threading

import pytest

import cachecast
from tests.helpers import SMALL, make_library, reversed_zipf

MIB = 1 << 20
TWO_COPIES = cachecast.Network(users=6, transmitters=4, tx_cache=0.5, rx_cache=1 / 3, states=3)
ONE_COPY = cachecast.Network(users=6, transmitters=2, tx_cache=0.5, rx_cache=1 / 3, states=3)


@pytest.fixture
def library(tmp_path):
    return tmp_path / "library"


def fleet(network, library, popularity, **options):
    return cachecast.Testbed(
        network, popularity, library=library, **{"clock": "virtual", "scheme": "uniform"} | options
    )


def equal(contents):
    return dict.fromkeys(contents, 1)


def statuses_of_an_edit(bed, library, name, content):
    """The status every half second from an edit until convergence, with the links slowed so that this takes a while."""
    bed.set(max_rate=100_000)
    (library / name).write_bytes(content)
    bed.update(rescan=True, wait=False)
    while not (status := bed.status()).converged:
        yield status
        bed.advance(0.5)


@pytest.mark.parametrize(("room", "least_copies"), [(10 * MIB, 2), (None, 1)], ids=["spare room", "full caches"])
def test_the_old_version_is_served_until_the_new_one_is_covered(library, tmp_path, room, least_copies):
    contents = make_library(library, dict.fromkeys("abcd", 300_000))
    versions = [contents["a"], contents["a"][::-1]]
    capacities = dict.fromkeys(range(4), room) if room else None
    got = []
    with fleet(TWO_COPIES, library, equal(contents), min_copies=2, capacities=capacities) as bed:
        for status in statuses_of_an_edit(bed, library, "a", versions[1]):
            assert status.least_copies >= least_copies
            assert bool(status.problems) == (status.least_copies < 2)
            got.append(versions.index(bed.get("a")))
            assert bed.deliver(requests=["a", "b", "a"], out=tmp_path / "out").ok
            assert (tmp_path / "out/0/2/a").read_bytes() in versions
        assert bed.get("a") == versions[1]
        assert bed.verify().ok
    assert got[:2] == [0, 0]
    assert got == sorted(got)


def test_a_file_that_is_edited_on_disk_is_delivered_as_the_caches_hold_it(library, tmp_path):
    contents = make_library(library, dict.fromkeys("abcd", 3000))
    with fleet(TWO_COPIES, library, equal(contents)) as bed:
        (library / "a").write_bytes(b"not rescanned yet")
        assert bed.deliver(requests=["a"], out=tmp_path / "out", fec=True, snr_db=20).ok
        assert (tmp_path / "out/0/0/a").read_bytes() == contents["a"]


@pytest.mark.parametrize(("at", "changed_bytes"), [(5 * MIB, 1), (2 * MIB + 7, MIB)], ids=["appended", "in the middle"])
def test_an_edit_moves_only_the_chunks_that_changed(library, at, changed_bytes):
    contents = make_library(library, dict.fromkeys("ab", 5 * MIB))
    edited = contents["a"][:at] + b"!" + contents["a"][at + 1 :]
    with fleet(TWO_COPIES, library, equal(contents)) as bed:
        before = bed.status().served_bytes
        (library / "a").write_bytes(edited)
        decision = bed.update(rescan=True)
        # Two copies of the change. A library that is a byte longer may shift a byte between agents too.
        assert 0 <= bed.status().served_bytes - before - 2 * changed_bytes <= 2
        assert 0 <= decision.moved_bytes - 2 * changed_bytes <= 2
        for agent in bed.agents:
            agent.restart()
        assert bed.get("a") == edited
        assert bed.verify().ok


def test_spare_copies_lend_their_room_to_the_new_version_of_a_sole_copy(library):
    contents = make_library(library, {"a": 300_000, "b": 100_000, "c": 300_000})
    network = cachecast.Network(users=6, transmitters=2, tx_cache=2 / 3, rx_cache=1 / 3, states=3)
    with fleet(network, library, equal(contents)) as bed:
        assert bed.where("b").copies < 2
        for status in statuses_of_an_edit(bed, library, "b", contents["b"][::-1]):
            assert status.least_copies == 1
        assert bed.get("b") == contents["b"][::-1]


def test_a_gap_that_full_caches_of_sole_copies_force_is_named(library):
    contents = make_library(library, dict.fromkeys("ab", 200_000))
    with fleet(ONE_COPY, library, equal(contents)) as bed:
        gaps = [status for status in statuses_of_an_edit(bed, library, "a", bytes(200_000)) if not status.least_copies]
        assert bed.get("a") == bytes(200_000)
    assert gaps
    for status in gaps:
        assert status.health == "degraded"
        assert "'a'" in status.problems[0]
        assert "the only copy gave way to its edited version" in status.problems[0]


def test_the_old_version_outlasts_a_restart_and_a_second_edit(library):
    contents = make_library(library, dict.fromkeys("abcd", 300_000))
    with fleet(TWO_COPIES, library, equal(contents)) as bed:
        bed.set(max_rate=1000)
        for content in bytes(300_000), bytes(300_001):
            (library / "a").write_bytes(content)
            bed.update(rescan=True, wait=False)
            bed.advance(5)
            bed.controller.restart()
            bed.advance(5)
            assert bed.where("a").is_outdated
            assert bed.get("a") == contents["a"]
        bed.set(max_rate=0)
        bed.wait_converged()
        assert bed.get("a") == bytes(300_001)


def test_twins_that_are_edited_apart_each_keep_their_own_bytes(library):
    contents = make_library(library, dict.fromkeys("abc", 200_000))
    (library / "twin").write_bytes(contents["a"])
    with fleet(TWO_COPIES, library, equal(contents)) as bed:
        bed.set(max_rate=1000)
        for name in "twin", "b":
            (library / name).write_bytes(bytes(200_000))
        bed.update(rescan=True, wait=False)
        bed.advance(1)
        assert bed.get("twin") == contents["a"]
        assert bed.get("b") == contents["b"]


def test_readers_on_the_real_clock_never_fail_through_moves_and_edits(library):
    contents = make_library(library, {str(rank): 60_000 for rank in range(1, 21)})
    versions = [contents["1"], bytes(70_000), contents["1"][::-1]]
    failures = []
    done = threading.Event()

    def keep_reading(read):
        while not done.is_set():
            try:
                assert read()
            except (AssertionError, cachecast.FleetError) as error:
                failures.append(error)

    with fleet(SMALL, library, cachecast.zipf(20, 1.2), clock="real", scheme="paper", in_process=True) as bed:
        reads = [
            lambda: bed.get("1") in versions and bed.get("20") == contents["20"],
            lambda: bed.deliver(requests=["1", "20", "2"]).ok,
        ]
        readers = [threading.Thread(target=keep_reading, args=[read]) for read in reads]
        for reader in readers:
            reader.start()
        try:
            for version in versions[1:]:
                (library / "1").write_bytes(version)
                bed.update(rescan=True)
                bed.update(reversed_zipf(20, 1.2), force=True)
                bed.update(cachecast.zipf(20, 1.2), force=True)
        finally:
            done.set()
            for reader in readers:
                reader.join()
    assert failures == []
