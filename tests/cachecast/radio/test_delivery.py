import math
import tracemalloc

import numpy as np
import pytest
from msgspec.structs import replace

import cachecast
from cachecast.fleet.client import Client
from cachecast.radio.caches.by_state import StateCaches, check_slots
from cachecast.radio.caches.interface import NotCached
from cachecast.radio.chunk import Chunk
from controller.delivery import schedule
from controller.scheduling.fading import Rayleigh
from controller.scheduling.pieces import SubfilePiece
from protocol.control import Radiate
from protocol.host import shared_memory
from protocol.subfiles import Layout, Slots
from tests.helpers import SMALL, make_library


@pytest.fixture(scope="module")
def uniform_bed():
    with cachecast.Testbed(SMALL, cachecast.zipf(40, 0.8), scheme="uniform", file_size=768, in_process=True) as bed:
        yield bed


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "merged", "uniform"])
def test_every_file_arrives_in_the_airtime_of_the_closed_form(cachecast_testbed, tmp_path, scheme):
    """Users do not divide among states, copies are fractional, and the top file is broadcast or near it."""
    network = cachecast.Network(users=43, transmitters=6, tx_cache=0.4, rx_cache=0.5, states=4)
    contents = make_library(tmp_path / "library", {str(n): 6 * 256 for n in range(1, 41)})
    popularity = cachecast.zipf(40, 1.1)
    bed = cachecast_testbed(network, popularity, scheme=scheme, library=tmp_path / "library", in_process=True)
    report = bed.deliver(rounds=8, seed=3, out=tmp_path / "out")
    assert report.requests == 344
    assert report.decoded == 344
    assert report.symbol_error_rate == 0
    assert report.airtime == pytest.approx(report.predicted_airtime, rel=0.02)
    planned = cachecast.plan(network, popularity, scheme=scheme).airtime
    assert abs(report.airtime - planned.mean) <= 4 * planned.std / math.sqrt(8) + 0.02 * planned.mean
    written = list((tmp_path / "out").glob("*/*/*"))
    assert len(written) == 344
    assert all(path.read_bytes() == contents[path.name] for path in written)


def test_uniform_delivery_meets_the_papers_formula(uniform_bed):
    report = uniform_bed.deliver(seed=1)
    assert report.airtime == 24 * (2 / 3) / (2 * 2)
    assert report.users_at_once == 2 * 2


def test_a_broadcast_file_is_sent_once_for_all(cachecast_testbed):
    plan = cachecast.plan(SMALL, cachecast.zipf(40, 0.8), boundaries=[2])
    report = cachecast_testbed(SMALL, plan, in_process=True).deliver(requests=["1"] * 20 + ["2"] * 4)
    assert report.decoded == 24
    assert report.airtime == 2
    assert report.users_at_once == 12


def test_files_of_any_size_arrive(cachecast_testbed, tmp_path):
    sizes = {
        "empty": 0,
        "one": 1,
        "two": 2,
        "sub/folder/é": 1000,
        "big": 2_500_001,
        **{f"f{n}": 90_000 + n for n in range(9)},
    }
    contents = make_library(tmp_path / "library", sizes)
    (tmp_path / "library/twin").write_bytes(contents["f0"])
    contents["twin"] = contents["f0"]
    bed = cachecast_testbed(SMALL, {"f1": 5, "big": 1}, library=tmp_path / "library", in_process=True)
    assert bed.deliver(requests=list(contents), out=tmp_path / "out").ok
    assert [(tmp_path / "out/0" / str(user) / name).read_bytes() for user, name in enumerate(contents)] == list(
        contents.values()
    )


def test_files_smaller_than_their_number_of_subfiles_arrive(cachecast_testbed):
    network = cachecast.Network(users=60, transmitters=4, tx_cache=0.5, rx_cache=0.1, states=30)
    assert cachecast_testbed(network, cachecast.zipf(30, 0.8), file_size=300, in_process=True).deliver().decoded == 60


def test_generated_names_cannot_lead_out_of_the_output_folder(cachecast_testbed, tmp_path):
    names = ["../../../escape", "/etc/x", "a" * 300, "."]
    bed = cachecast_testbed(SMALL, dict.fromkeys(names, 1), in_process=True)
    assert bed.deliver(requests=names, out=tmp_path / "deep/out").ok
    assert [path.parts[len(tmp_path.parts) :][:3] for path in tmp_path.rglob("*") if path.is_file()] == [
        ("deep", "out", "0")
    ] * 4


@pytest.mark.slow
def test_with_agents_down_it_is_slower_and_names_what_is_lost(cachecast_testbed):
    bed = cachecast_testbed(SMALL, cachecast.zipf(24, 0.8), scheme="uniform")
    names, held = [str(n) for n in range(1, 25)], bed.holdings()
    healthy = bed.deliver(requests=names)
    bed.agents[0].kill()
    degraded = bed.deliver(requests=names)
    assert degraded.ok
    assert degraded.airtime > healthy.airtime
    bed.agents[1].kill()
    lost = sorted(set(names) - held["tx-2"].keys() - held["tx-3"].keys())
    report = bed.deliver(requests=names)
    assert lost
    assert report.unavailable == lost
    assert report.decoded == 24 - len(lost)
    assert {user.file: user.reason for user in report.users if not user.arrived} == dict.fromkeys(
        lost, "some of its bytes have no live holder"
    )


def silence(samples):
    return bytes(len(samples))


def flip_a_byte(samples):
    return samples[:3] + bytes([samples[3] ^ 0x80]) + samples[4:]


@pytest.mark.parametrize("tamper", [silence, flip_a_byte])
def test_a_tampered_signal_breaks_decoding(uniform_bed, monkeypatch, tamper):
    honest_calls = Client.call_each

    def call_each(self, requests, *rest):
        answers = honest_calls(self, requests := list(requests), *rest)
        for request, answer in zip(requests, answers, strict=True):
            if isinstance(request, Radiate) and 0 in answer:
                answer[0] = replace(answer[0], samples=tamper(bytes(answer[0].samples)))
        return answers

    monkeypatch.setattr(shared_memory, "put", lambda samples, mailbox: False)
    assert uniform_bed.deliver(seed=1).ok
    monkeypatch.setattr(Client, "call_each", call_each)
    assert uniform_bed.deliver(seed=1).decoded < 24


@pytest.mark.parametrize("tamper", [silence, flip_a_byte])
def test_a_tampered_mailbox_breaks_decoding(uniform_bed, monkeypatch, tamper):
    honest_put = shared_memory.put
    monkeypatch.setattr(shared_memory, "put", lambda samples, mailbox: honest_put(tamper(bytes(samples)), mailbox))
    assert uniform_bed.deliver(seed=1).decoded < 24


def test_one_user_too_many_in_a_run_breaks_decoding(uniform_bed, monkeypatch):
    honest = schedule.lanes_of
    monkeypatch.setattr(schedule, "lanes_of", lambda job: honest(job) + 1)
    assert uniform_bed.deliver(seed=1).decoded == 0


def test_a_cache_refuses_a_subfile_that_its_state_does_not_hold():
    library = np.arange(9, dtype=np.uint8)
    chunk = Chunk(start=0, ends={b"": 9}, library=library, library_at={b"": 0}, received=None, received_at=None)
    part = schedule.Part(0, b"", 0, 9, ())
    assert StateCaches(SMALL).read(chunk, SubfilePiece(part, 3, 1, 3), 1, readers=[1, 4]).tolist() == [1, 4, 7]
    for offset, reader in (1, 2), (2, 1):
        with pytest.raises(NotCached):
            StateCaches(SMALL).read(chunk, SubfilePiece(part, 3, offset, 3), 1, readers=[reader])
    slots = Slots(Layout(3, 1), 0, 3)
    check_slots(slots)
    slots.subfiles[0] = slots.subfiles[0, ::-1].copy()
    with pytest.raises(NotCached):
        check_slots(slots)


@pytest.mark.parametrize(("modulation", "snr_db"), [("bpsk", 4), ("qpsk", 8), ("16qam", 15), ("256qam", 27)])
@pytest.mark.parametrize("broadcast", [0, 1], ids=["coded", "broadcast"])
def test_error_rates_match_the_textbook_with_one_transmitter(cachecast_testbed, modulation, snr_db, broadcast):
    network = cachecast.Network(users=20, transmitters=1, tx_cache=1, rx_cache=0, states=1)
    plan = cachecast.plan(network, [1], boundaries=[broadcast])
    report = cachecast_testbed(network, plan, file_size=8000, in_process=True).deliver(
        snr_db=snr_db, modulation=modulation
    )

    def textbook(snr):
        if modulation == "bpsk":
            return math.erfc(math.sqrt(snr)) / 2
        points = {"qpsk": 4, "16qam": 16, "256qam": 256}[modulation]
        return 1 - (1 - (1 - points**-0.5) * math.erfc(math.sqrt(1.5 * snr / (points - 1)))) ** 2

    fading = np.abs(Rayleigh(1).draw(range(20), 0, np.random.default_rng([0, 0, 1]))[:, 0]) ** 2
    assert report.symbol_error_rate == pytest.approx(
        np.mean([textbook(10 ** (snr_db / 10) * f) for f in fading]), rel=0.03
    )
    assert report.file_error_rate > 0.3


def test_fading_is_rayleigh_with_unit_power():
    power = np.abs(Rayleigh(50).draw(range(2000), 0, np.random.default_rng(0))) ** 2
    assert [np.mean(power > level) for level in (0.1, 1, 3)] == pytest.approx(np.exp([-0.1, -1, -3]), abs=0.005)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file_size(cachecast_testbed, monkeypatch):
    monkeypatch.setattr("controller.scheduling.pieces._USUAL_BYTES", 1 << 19)
    network = cachecast.Network(users=4, transmitters=2, tx_cache=1, rx_cache=0.5, states=2)
    peaks = []
    for size in 300_000, 3_000_000:
        bed = cachecast_testbed(network, [1] * 4, scheme="uniform", file_size=size)
        tracemalloc.start()
        assert bed.deliver(requests=["1", "2", "3", "4"]).ok
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_users_who_ask_for_nothing_give_the_shared_cache_result(cachecast_testbed, cli):
    """Parrinello, Ünsal and Elia: states with 3, 2, 2 and 1 users take (3 · 3 + 2 · 1) / 6 files."""
    network = cachecast.Network(users=12, transmitters=1, tx_cache=1, rx_cache=0.5, states=4)
    bed = cachecast_testbed(network, cachecast.zipf(12, 0), scheme="uniform", file_size=600, in_process=True)
    requests = ["1", "2", "3", "4", "5", "6", "7", None, "9", None, None, None]
    report = bed.deliver(requests=requests)
    assert report.requests == 8
    assert report.decoded == 8
    assert report.airtime == pytest.approx(11 / 6)
    assert [(user.user, user.file, user.arrived) for user in report.users] == [
        (n, f, True) for n, f in enumerate(requests) if f
    ]
    typed = "".join(f"{name or 'idle'}\n" for name in requests)
    assert cli.json("deliver --requests - --idle idle --state", bed.state, input=typed)["airtime"] == report.airtime
    assert bed.deliver(requests=[None]).requests == 0


def test_merged_sends_a_crowds_file_once_and_the_papers_scheme_says_so(cachecast_testbed):
    requests = ["40"] * 21 + ["1", "2", "3"]
    merged, paper = (
        cachecast_testbed(SMALL, cachecast.zipf(40, 0.8), scheme=s, file_size=768, in_process=True)
        for s in ("merged", "paper")
    )
    report = merged.deliver(requests=requests)
    # One broadcast, and one pass in which each state has one user.
    assert report.decoded == 24
    assert report.airtime == 1 + 1
    assert report.notes == []
    assert "--scheme merged" in paper.deliver(requests=requests).notes[0]
