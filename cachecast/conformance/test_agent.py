"""The promises of docs/protocol.md, for the program that `--cachecast-agent` names."""

import contextlib
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import pytest
from blake3 import blake3

from cachecast.conformance.bench import FLEET, HEARTBEAT, Bench
from cachecast.testbed.own_agent import words_of
from cachecast.testbed.pytest_plugin import TestbedFactory
from controller.network import Network
from controller.popularity.table import zipf
from protocol import keys, ranges
from protocol.host import clock
from protocol.messages import Ack, Data, Fetch, Findings, Piece, Refusal, Signal, Stream, Transmit
from protocol.ranges import CHUNK_BYTES, Holdings

SMALL = b"s" * 32
LARGE = b"l" * 32
FILES = {SMALL: blake3(b"small").digest(1000), LARGE: blake3(b"large").digest(CHUNK_BYTES + 5000)}
SOME: Holdings = {SMALL: ((0, 1000),), LARGE: ((0, 300), (CHUNK_BYTES - 200, CHUNK_BYTES + 400))}
OTHER: Holdings = {LARGE: ((100, 900),)}
LONG_HEARTBEAT = 3000
MOST_SPANS = 1024
# Four fetches, and one probe.
MOST_OPEN_FETCHES = 5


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
    found = bench.audit()
    assert found.problems == []
    for digest, start, stop, its_hash in found.intact:
        assert blake3(FILES[digest][start:stop]).digest() == its_hash
        assert start // CHUNK_BYTES == (stop - 1) // CHUNK_BYTES
    return ranges.add({}, (row[:3] for row in found.intact))


def signal_of_small_file(bench: Bench) -> Signal:
    stream = Stream(SMALL, 0, 1000, 0, 0, 1.0, 0.0)
    bench.send(
        Transmit(
            id=3, states=1, states_per_subfile=0, first=0, last=1, length=1000, modulation="qpsk", streams=[stream]
        )
    )
    answer = bench.receive("a signal", lambda message: isinstance(message, Signal))
    assert isinstance(answer, Signal)
    assert answer.id == 3
    return answer


def damage_small_file(bench: Bench) -> None:
    bench.start()
    bench.fill(SOME, epoch=1)
    if not bench.damage(FILES[SMALL][500:516]):
        pytest.skip("The agent does not store bytes as they are, so they cannot be damaged from outside.")
    bench.fetches.clear()
    if not bench.audit().problems:
        # Its database may still have the sound bytes in memory.
        bench.kill()
        bench.damage(FILES[SMALL][500:516])
        bench.start()


def test_it_holds_exactly_each_manifest_and_fetches_only_what_it_lacks(bench: Bench) -> None:
    assert bench.start().name == "tx-0"
    report = bench.fill(SOME, epoch=1)
    assert report.fleet == FLEET
    assert report.epoch == 1
    assert report.used == 1900
    assert audit(bench) == SOME
    bench.fetches.clear()
    assert bench.fill(OTHER, epoch=2).used == 800
    assert audit(bench) == OTHER
    assert ranges.add({}, (span for fetch in bench.fetches for span in fetch.spans)) == {LARGE: ((300, 900),)}


@pytest.mark.parametrize("own_capacity", [None, 1000], ids=["the manifest's", "its own"])
def test_it_refuses_a_manifest_over_capacity_and_keeps_its_cache(bench: Bench, own_capacity: int | None) -> None:
    assert bench.start(own_capacity).capacity == own_capacity
    bench.fill(OTHER, epoch=1)
    step = bench.offer(SOME, 2, capacity=1 << 30 if own_capacity else 1899)
    report = bench.wait_for("a refusal", lambda now: step in (now.refused_step, now.step))
    assert report.refused_step == step
    assert report.epoch == 1
    assert audit(bench) == OTHER


@pytest.mark.parametrize(("epoch", "fleet"), [(4, FLEET), (6, "another")], ids=["a stale epoch", "another fleet"])
def test_it_refuses_a_manifest_of(bench: Bench, epoch: int, fleet: str) -> None:
    bench.start()
    bench.fill(SOME, epoch=5)
    step = bench.offer(OTHER, epoch, fleet=fleet)
    report = bench.wait_for("a refusal", lambda now: step in (now.refused_step, now.step))
    assert report.refused_step == step
    assert report.epoch == 5
    assert audit(bench) == SOME


def test_it_ignores_a_manifest_under_another_ticket(bench: Bench) -> None:
    bench.start()
    bench.fill(SOME, epoch=1)
    bench.offer({}, 9, ticket=bench.ticket + 7)
    bench.fetches.clear()
    assert bench.fill(SOME, epoch=2).epoch == 2
    assert bench.fetches == []


def test_a_restart_remembers_everything_and_fetches_nothing(bench: Bench) -> None:
    session = bench.start().session
    bench.fill(SOME, epoch=3)
    bench.kill()
    bench.fetches.clear()
    report = bench.start()
    assert report.fleet == FLEET
    assert report.epoch == 3
    assert report.previous_session == session
    assert bench.held == SOME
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
    assert len(bench.fetches) > 1
    assert audit(bench) == OTHER


def test_a_fetch_that_is_lost_is_repeated(bench: Bench) -> None:
    bench.start()
    bench.answer = lambda fetch: None if len(bench.fetches) == 1 else bench.data_for(fetch)
    assert bench.fill(OTHER, epoch=1).used == 800


def test_it_sends_no_signal_for_bytes_that_it_does_not_hold(bench: Bench) -> None:
    bench.start()
    answer = signal_of_small_file(bench)
    assert not answer.samples
    assert answer.problem


def test_it_sends_no_signal_for_bytes_that_fail_their_hash(bench: Bench) -> None:
    damage_small_file(bench)
    bench.kill()
    bench.start()
    answer = signal_of_small_file(bench)
    assert not answer.samples
    assert answer.problem


def test_an_audit_finds_damage_and_a_repair_fetches_it_again(bench: Bench) -> None:
    damage_small_file(bench)
    bench.fill(SOME, epoch=1)
    # An agent may check its disk as it starts, and have mended it by now.
    assert bench.audit().problems or any(fetch.spans for fetch in bench.fetches)
    bench.audit(repair=True)
    bench.fill(SOME, epoch=1)
    assert audit(bench) == SOME


def test_it_reports_at_every_heartbeat_with_rising_serials(bench: Bench) -> None:
    bench.start()
    began = clock.real()
    count = len(bench.reports)
    bench.wait_for("five heartbeats", lambda _: len(bench.reports) >= count + 5)
    # A busy machine is allowed for, but an agent that keeps to the usual 3 s is not.
    assert clock.real() - began < 5 * 10 * HEARTBEAT
    assert all(earlier.serial < later.serial for earlier, later in pairwise(bench.reports))


def test_it_reports_when_an_ack_has_no_ticket(bench: Bench) -> None:
    report = bench.start()
    bench.acknowledges = False
    bench.send(Ack(bench.ticket, report.revision, LONG_HEARTBEAT))
    for _ in range(4):
        bench.audit()
        bench.send(Ack(0, None, LONG_HEARTBEAT))
        bench.wait_for("a report in answer to ticket 0", lambda _: True)


def test_a_new_ticket_resets_its_steps_and_brings_its_holdings(bench: Bench) -> None:
    bench.start()
    bench.fill(SOME, epoch=1)
    bench.ticket += 1
    bench.send(Ack(bench.ticket, None, HEARTBEAT))
    report = bench.wait_for("a report under the new ticket", lambda _: True)
    assert report.step == 0
    assert report.held == SOME
    bench.step = 0
    bench.fill(OTHER, epoch=2)


def test_it_lists_its_holdings_until_they_are_acknowledged(bench: Bench) -> None:
    bench.start()
    bench.acknowledges = False
    serial = bench.fill(OTHER, epoch=1).serial
    bench.wait_for("`held` once more", lambda now: now.serial > serial + 1 and now.held == OTHER)


def test_it_ignores_a_step_that_it_has_seen(bench: Bench) -> None:
    bench.start()
    step = bench.fill(SOME, epoch=1).step
    bench.offer({}, 1, step=step)
    bench.fetches.clear()
    bench.fill(SOME, epoch=1)
    assert bench.fetches == []


def test_it_ignores_unknown_messages_and_keys(bench: Bench) -> None:
    bench.start()
    bench.send({"type": "fromalaterrelease", "id": 1})
    bench.send({"type": "audit", "id": 99, "repair": False, "from_a_later_release": [1]})
    bench.receive("findings", lambda message: isinstance(message, Findings) and message.id == 99)


def test_it_keeps_its_store_when_the_controller_refuses_it(bench: Bench) -> None:
    bench.start()
    bench.fill(SOME, epoch=1)
    bench.send(Refusal("this is a test"))
    bench.send(Refusal("this is a test", retired=True))
    bench.kill()
    bench.start()
    assert audit(bench) == SOME


def test_it_comes_back_to_a_restarted_controller(bench: Bench) -> None:
    session = bench.start().session
    bench.fill(SOME, epoch=1)
    bench.reopen()
    report = bench.wait_for("a report on a new connection", lambda now: now.held == SOME)
    assert report.session == session


def test_its_fetches_keep_to_their_limits(bench: Bench) -> None:
    scattered = tuple((at, at + 2) for at in range(0, 4 * (MOST_SPANS + 50), 4))
    wanted: Holdings = {LARGE: (*scattered, (CHUNK_BYTES - 4000, CHUNK_BYTES + 4000))}
    bench.start()
    bench.answer = lambda fetch: None
    bench.offer(wanted, 1, fetch_bytes=3000)
    bench.receive("a fetch", lambda message: isinstance(message, Fetch))
    bench.audit()
    assert len({fetch.id for fetch in bench.fetches}) <= MOST_OPEN_FETCHES
    bench.answer = bench.data_for
    for fetch in bench.fetches:
        bench.send(bench.data_for(fetch))
    bench.wait_for("a report that it holds the manifest", lambda _: bench.held == wanted)
    for fetch in bench.fetches:
        assert len(fetch.spans) <= MOST_SPANS
        assert sum(stop - start for _, start, stop in fetch.spans) <= 3000
        assert all(start // CHUNK_BYTES == (stop - 1) // CHUNK_BYTES for _, start, stop in fetch.spans)
    assert all(earlier.id < later.id for earlier, later in pairwise(fetch for fetch in bench.fetches if fetch.spans))


def test_a_span_that_is_left_out_is_asked_for_again_after_a_pause(bench: Bench) -> None:
    bench.start()
    bench.answer = lambda fetch: Data(fetch.id, []) if len(bench.fetches) == 1 else bench.data_for(fetch)
    began = clock.real()
    bench.fill(OTHER, epoch=1)
    assert clock.real() - began > 1


def test_a_piece_that_is_not_wanted_is_not_kept(bench: Bench) -> None:
    unwanted = bench.data_for(Fetch(0, [(SMALL, 0, 1000)])).pieces
    bench.start()
    bench.answer = lambda fetch: Data(fetch.id, bench.data_for(fetch).pieces + unwanted)
    bench.fill(OTHER, epoch=1)
    assert audit(bench) == OTHER


def test_it_joins_a_fleet_with_keys(command: list[str], cachecast_testbed: TestbedFactory, tmp_path: Path) -> None:
    keys.create(tmp_path / "keys", ["controller", keys.OPERATOR, "tx-0"])
    network = Network(users=2, transmitters=1, tx_cache=1, rx_cache=0.5, states=2)
    options = {"agent_commands": {"tx-0": command}, "keys": tmp_path / "keys", "timeout": 30}
    assert cachecast_testbed(network, zipf(2, 0), scheme="uniform", **options).verify().ok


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
        assert report.decoded == 12
        assert report.airtime == healthy.airtime
    if "fec" in bed.agents["tx-0"].status().features:
        assert bed.deliver(requests=requests, fec=True, snr_db=20).ok
    assert bed.verify().ok
