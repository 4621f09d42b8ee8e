"""The promises of docs/protocol.md, for the program that `--cachecast-agent` names."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import pytest
from blake3 import blake3

from cachecast.conformance.bench import FLEET, Bench
from cachecast.testbed.own_agent import words_of
from cachecast.testbed.pytest_plugin import TestbedFactory
from controller.network import Network
from controller.popularity.table import zipf
from protocol import ranges
from protocol.messages import Audit, Data, Fetch, Findings, Piece, Signal, Stream, Transmit
from protocol.ranges import CHUNK_BYTES, Holdings

SMALL = b"s" * 32
LARGE = b"l" * 32
FILES = {SMALL: blake3(b"small").digest(1000), LARGE: blake3(b"large").digest(CHUNK_BYTES + 5000)}
SOME: Holdings = {SMALL: ((0, 1000),), LARGE: ((0, 300), (CHUNK_BYTES - 200, CHUNK_BYTES + 400))}
OTHER: Holdings = {LARGE: ((100, 900),)}


@pytest.fixture
def command(request: pytest.FixtureRequest) -> list[str]:
    if not (given := request.config.getoption("cachecast_agent", None)):
        pytest.fail("Name the agent to test, as in --cachecast-agent './my-agent'.", pytrace=False)
    return words_of(given)


@pytest.fixture
def bench(command: list[str], tmp_path: Path) -> Iterator[Bench]:
    with contextlib.closing(Bench(command, tmp_path, FILES)) as bench_of_agent:
        yield bench_of_agent


def audit(bench: Bench) -> Holdings:
    """What the agent finds on its disk, which must be the library's bytes."""
    bench.send(Audit(7))
    found = bench.receive("findings", lambda message: isinstance(message, Findings))
    assert isinstance(found, Findings)
    assert (found.id, found.problems) == (7, [])
    assert all(blake3(FILES[digest][start:stop]).digest() == its_hash for digest, start, stop, its_hash in found.intact)
    return ranges.add({}, (row[:3] for row in found.intact))


def test_it_holds_exactly_each_manifest_and_fetches_only_what_it_lacks(bench: Bench) -> None:
    assert bench.start().name == "tx-0"
    report = bench.fill(SOME, epoch=1)
    assert (report.fleet, report.epoch, report.used, audit(bench)) == (FLEET, 1, 1900, SOME)
    bench.fetches.clear()
    assert (bench.fill(OTHER, epoch=2).used, audit(bench)) == (800, OTHER)
    assert ranges.add({}, (span for fetch in bench.fetches for span in fetch.spans)) == {LARGE: ((300, 900),)}


@pytest.mark.parametrize("own_capacity", [None, 1000], ids=["the manifest's", "its own"])
def test_it_refuses_a_manifest_over_capacity_and_keeps_its_cache(bench: Bench, own_capacity: int | None) -> None:
    assert bench.start(own_capacity).capacity == own_capacity
    bench.fill(OTHER, epoch=1)
    step = bench.offer(SOME, 2, capacity=1 << 30 if own_capacity else 1899)
    report = bench.wait_for("a refusal", lambda now: step in (now.refused_step, now.step))
    assert (report.refused_step, report.epoch, audit(bench)) == (step, 1, OTHER)


@pytest.mark.parametrize(("epoch", "fleet"), [(4, FLEET), (6, "another")], ids=["a stale epoch", "another fleet"])
def test_it_refuses_a_manifest_of(bench: Bench, epoch: int, fleet: str) -> None:
    bench.start()
    bench.fill(SOME, epoch=5)
    step = bench.offer(OTHER, epoch, fleet=fleet)
    report = bench.wait_for("a refusal", lambda now: step in (now.refused_step, now.step))
    assert (report.refused_step, report.epoch, audit(bench)) == (step, 5, SOME)


def test_it_ignores_a_manifest_under_another_ticket(bench: Bench) -> None:
    bench.start()
    bench.fill(SOME, epoch=1)
    bench.offer({}, 9, ticket=bench.ticket + 7)
    bench.fetches.clear()
    assert (bench.fill(SOME, epoch=2).epoch, bench.fetches) == (2, [])


def test_a_restart_remembers_everything_and_fetches_nothing(bench: Bench) -> None:
    session = bench.start().session
    bench.fill(SOME, epoch=3)
    bench.kill()
    bench.fetches.clear()
    report = bench.start()
    assert (report.fleet, report.epoch, report.previous_session, bench.held) == (FLEET, 3, session, SOME)
    assert report.session != session
    bench.fill(SOME, epoch=3)
    assert [fetch for fetch in bench.fetches if fetch.spans] == []


def test_a_piece_that_fails_its_hash_is_not_kept_and_is_asked_for_again(bench: Bench) -> None:
    def spoiled_once(fetch: Fetch) -> Data:
        bench.answer = bench.data_for
        data = bench.data_for(fetch)
        return Data(data.id, [Piece(p.digest, p.start, p.hash, memoryview(bytes(len(p.content)))) for p in data.pieces])

    bench.start()
    bench.answer = spoiled_once
    bench.fill(OTHER, epoch=1)
    assert (len(bench.fetches) > 1, audit(bench)) == (True, OTHER)


def test_a_fetch_that_is_lost_is_repeated(bench: Bench) -> None:
    bench.start()
    bench.answer = lambda fetch: None if len(bench.fetches) == 1 else bench.data_for(fetch)
    assert bench.fill(OTHER, epoch=1).used == 800


def test_it_sends_no_signal_for_bytes_that_it_does_not_hold(bench: Bench) -> None:
    bench.start()
    stream = Stream(SMALL, 0, 1000, 0, 0, 1.0, 0.0)
    bench.send(
        Transmit(id=3, states=1, states_per_subfile=0, first=0, last=1, length=9, modulation="qpsk", streams=[stream])
    )
    answer = bench.receive("a signal", lambda message: isinstance(message, Signal))
    assert isinstance(answer, Signal)
    assert (answer.id, len(answer.samples), bool(answer.problem)) == (3, 0, True)


def test_its_signal_decodes_in_a_real_fleet(command: list[str], cachecast_testbed: TestbedFactory) -> None:
    network = Network(users=12, transmitters=3, tx_cache=0.5, rx_cache=0.5, states=4)
    bed = cachecast_testbed(
        network, zipf(12, 0), scheme="uniform", file_size=100, agent_commands={"tx-0": command}, timeout=30
    )
    requests = list(map(str, range(1, 13)))
    healthy = bed.deliver(requests=requests)
    for modulation in "bpsk", "qpsk", "16qam", "256qam":
        report = bed.deliver(requests=requests, modulation=modulation)
        # Some bytes have no other holder, so an agent that stays silent loses files too.
        assert (report.decoded, report.airtime) == (12, healthy.airtime)
    if "fec" in bed.agents[0].status().features:
        assert bed.deliver(requests=requests, fec=True, snr_db=20).ok
    assert bed.verify().ok
