"""Fleets whose caches leave files out, and fleets whose scheme chooses the holders."""

import csv
import dataclasses
import runpy
import urllib.request

import numpy as np
import pytest

import cachecast
from cachecast.dashboard.metrics import exposition
from controller.server import index
from tests.helpers import ROOT, SMALL, eventually, make_library, reversed_zipf
from tests.origins import WebServer
from transmitter_agent import state

pytestmark = pytest.mark.slow

TIGHT = dataclasses.replace(SMALL, tx_cache=0.1)
TIGHT_FLAGS = "--users 24 --transmitters 4 --tx-cache 0.1 --rx-cache 1/3 --states 3"
FILES = 40
SIZE = 3000
ZIPF = cachecast.zipf(FILES, 0.9)
LAST = ZIPF.names[-1]
FemtoCaching = runpy.run_path(str(ROOT / "examples/femtocaching.py"))["FemtoCaching"]


def fleet(popularity=ZIPF, network=TIGHT, **options):
    usual = {"scheme": "fastest", "min_copies": 0, "backhaul": 1e5, "snr_db": 15, "file_size": SIZE, "clock": "virtual"}
    return cachecast.Testbed(network, popularity, **usual | options)


def held_names(bed):
    return {name for files in bed.holdings().values() for name in files}


def test_a_miss_is_fetched_once_a_round_and_never_kept():
    with fleet() as bed:
        before = bed.status()
        report = bed.deliver(requests=[LAST, LAST, ZIPF.names[0], ZIPF.names[-2]] + [None] * 20 + [LAST])
        after = bed.status()
        assert report.ok
        assert report.hit_ratio == pytest.approx(1 / 5)
        assert report.backhaul_bytes == after.backhaul_bytes == 3 * SIZE
        assert report.backhaul_seconds == pytest.approx(SIZE / 1e5)
        assert after.agents == before.agents
        assert after.health == "converged"
        assert after.hit_ratio == pytest.approx(
            sum(w for name, w in ZIPF.top(FILES) if name in held_names(bed)) / ZIPF.total
        )
        assert f"cachecast_backhaul_bytes_total {3.0 * SIZE}".encode() in exposition(after)
        assert bed.verify().ok
        with pytest.raises(cachecast.FleetError, match="No live agent holds"):
            bed.get(LAST)


@pytest.mark.parametrize(("scheme", "side"), [("fastest", None), ("hybrid", 200), (FemtoCaching(), 300)])
def test_predicted_seconds_and_hits_are_those_of_real_bytes(scheme, side):
    place = {"topology": cachecast.Topology.standard(TIGHT, side, seed=5), "snr_db": None} if side else {}
    with fleet(scheme=scheme, backhaul=2e6, file_size=12_000, fec=True, **place) as bed:
        predicted = bed.status().plan
        report = bed.deliver(rounds=16, fec=True, snr_db=None if side else 15)
    assert report.ok
    assert predicted.seconds == pytest.approx(report.seconds, rel=0.1)
    assert predicted.hit_ratio == pytest.approx(report.hit_ratio, abs=0.05)
    assert predicted.backhaul_bytes == pytest.approx(report.backhaul_bytes / 16, rel=0.2)


def test_a_file_that_has_lost_its_holders_is_a_miss_until_it_is_mended():
    with fleet(grace=20) as bed:
        name = next(name for name in ZIPF.names if len(bed.where(name).holders) == 1)
        (holder,) = bed.where(name).holders
        whole = bed.status().hit_ratio
        bed.agents[holder].kill()
        lost = bed.wait_until(lambda status: status.problems)
        assert "fetched as misses" in lost.problems[0]
        assert lost.hit_ratio < whole
        report = bed.deliver(requests=[name])
        assert (report.ok, report.hit_ratio) == (True, 0)
        mended = bed.wait_until(lambda status: status.converged and status.epoch > 1)
        assert not mended.problems
        assert lost.hit_ratio < mended.hit_ratio < whole
        assert bed.deliver().ok


def test_a_file_that_becomes_popular_comes_in_for_few_bytes_whatever_the_threshold():
    popularity = cachecast.zipf(400, 0.8)
    with fleet(popularity, threshold=0.3, file_size=300) as bed:
        before = held_names(bed)
        weights = popularity.weights.copy()
        weights[-1] = weights[5]
        decision = bed.update(cachecast.Popularity(popularity.names, weights))
        assert decision.replaced
        assert held_names(bed) - before == {popularity.names[-1]}
        assert decision.moved_bytes == 300


def test_steady_requests_move_nothing_and_another_popularity_does():
    popularity = cachecast.zipf(400, 0.8)
    random = np.random.default_rng(0)
    with fleet(popularity, file_size=300) as bed:
        for _ in range(40):
            bed.report(random.choice(popularity.names, 24, p=popularity.weights / popularity.total).tolist())
            assert bed.wait_converged().epoch == 1
        assert bed.update(reversed_zipf(400, 0.8)).replaced
        assert popularity.names[-1] in held_names(bed)
        assert popularity.names[0] not in held_names(bed)


def test_an_older_agent_is_never_asked_to_fetch(monkeypatch):
    monkeypatch.setattr(state, "MISS", "other")
    with fleet() as bed:
        report = bed.deliver(requests=[LAST, ZIPF.names[0]])
        assert [user.arrived for user in report.users] == [False, True]
        assert "no live agent can fetch" in report.users[0].reason
        assert "Upgrade the agents" in bed.status().problems[0]
        assert bed.status().refused_messages == 0


def test_misses_go_with_edits_members_a_pin_and_a_lost_journal(tmp_path):
    sizes = np.random.default_rng(1).integers(500, 6000, FILES)
    make_library(tmp_path / "library", dict(zip(ZIPF.names, sizes.tolist(), strict=True)))
    options = {"scheme": "hybrid", "state": tmp_path / "state", "library": tmp_path / "library"}

    def edit(name):
        (tmp_path / "library" / name).write_bytes(name.encode() * 1000)
        bed.update(rescan=True)

    with fleet(**options) as bed:
        steps = [
            lambda: edit(LAST),
            lambda: edit(min(held_names(bed))),
            bed.add,
            lambda: bed.retire("tx-0"),
            lambda: bed.drain("tx-1"),
            lambda: bed.pin({"tx-2": [LAST]}),
            bed.unpin,
        ]
        for step in steps:
            step()
            assert bed.deliver(requests=list(ZIPF.names)).ok
            assert bed.verify().ok
        held = bed.holdings()
    (tmp_path / "state/controller/journal.sqlite").unlink()
    with fleet(**options) as bed:
        assert bed.holdings() == held
        assert bed.deliver(requests=list(ZIPF.names)).ok


def test_a_miss_comes_from_the_origin_and_a_bad_one_fails_alone(tmp_path):
    contents = make_library(tmp_path, dict.fromkeys(ZIPF.names, SIZE))
    index.write(tmp_path)
    with WebServer(tmp_path) as origin, fleet(library=origin.url, clock="real", in_process=True) as bed:
        asked = [LAST, ZIPF.names[-2], ZIPF.names[0]]
        assert bed.deliver(requests=asked).ok
        fetched = origin.paths.count(f"/library/{LAST}")
        (tmp_path / ZIPF.names[-2]).write_bytes(contents[ZIPF.names[-2]][::-1])
        report = bed.deliver(requests=asked)
        assert origin.paths.count(f"/library/{LAST}") == fetched + 1
        assert [user.arrived for user in report.users] == [True, False, True]
        assert "the origin" in report.users[1].reason


def test_a_video_with_no_holder_plays_and_gains_a_copy_as_it_becomes_popular(tmp_path):
    contents = make_library(tmp_path, dict.fromkeys(ZIPF.names, 40_000))
    with fleet(library=tmp_path, backhaul=1e7, clock="real") as bed, bed.gateway(segment=15_000) as gateway:

        def has_a_copy_after_a_viewing():
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"{gateway.url}/files/{LAST}"
            ) as got:
                assert got.read() == contents[LAST]
            return bed.where(LAST).holders

        assert not has_a_copy_after_a_viewing()
        assert bed.status().backhaul_bytes == pytest.approx(40_000, abs=10)
        eventually(has_a_copy_after_a_viewing)


class Halves(cachecast.Scheme):
    """The top half on the first two transmitters and the rest on the last two, which fills all four."""

    def holders(self, network, popularity, topology):
        is_top = np.arange(len(popularity)) < len(popularity) // 2
        return is_top[:, None] == (np.arange(network.transmitters) < 2)


def test_a_fleet_holds_just_what_its_scheme_chose_through_a_swap_of_full_caches():
    with fleet(network=SMALL, scheme=Halves(), min_copies=1) as bed:
        assert set(bed.holdings()["tx-0"]) == set(bed.holdings()["tx-1"]) == set(ZIPF.names[:20])
        bed.pin(cachecast.plan(SMALL, reversed_zipf(FILES, 0.9), scheme=Halves(), rounds=0))
        assert set(bed.holdings()["tx-0"]) == set(ZIPF.names[20:])
        with bed.always(lambda status: status.least_copies >= 1):
            bed.unpin()
        assert set(bed.holdings()["tx-3"]) == set(ZIPF.names[20:])
        bed.drain("tx-0")
        assert [len(bed.holdings()[f"tx-{tx}"]) for tx in range(4)] == [0, 20, 20, 20]
        assert set(bed.holdings()["tx-2"]) == set(ZIPF.names[:20])


def test_a_pin_is_timed_on_its_very_holders():
    town = cachecast.Topology.standard(TIGHT, 400, seed=2)
    options = {"topology": town, "min_copies": 0, "backhaul": 1e6, "file_size": SIZE}
    plan = cachecast.plan(TIGHT, ZIPF, scheme=FemtoCaching(), **options)
    files = {f"tx-{tx}": [n for n, txs in zip(ZIPF.names, plan.holders, strict=True) if tx in txs] for tx in range(4)}
    with fleet(snr_db=None, **options) as bed:
        bed.pin(files)
        assert bed.status().plan.seconds == pytest.approx(plan.seconds.mean, rel=0.01)


def test_an_experiment_waits_for_the_backhaul_as_a_plan_predicts(tmp_path):
    top = 'users = 24\ntransmitters = 4\ntx-cache = 0.1\nrx-cache = "1/3"\nstates = 3\nfiles = 40\nzipf = 0.9\n'
    top += 'scheme = "uniform"\nmin-copies = 0\nsnr-db = 15\nfile-size = "50MB"\nbandwidth = "5MHz"\nhalf-life = 1e6\n'
    (tmp_path / "case.toml").write_text(top + '[experiment]\nduration = "5h"\nbackhaul = "1MB"\n')
    result = cachecast.run(tmp_path / "case.toml", out=tmp_path / "out")
    options = {"min_copies": 0, "snr_db": 15, "file_size": 50 * 10**6, "bandwidth": 5e6, "backhaul": 1e6}
    plan = cachecast.plan(TIGHT, ZIPF, scheme="uniform", **options)
    assert result["failed_requests"] == 0
    assert result["seconds"] == pytest.approx(plan.seconds.mean, rel=0.03)
    assert result["hit_ratio"] == pytest.approx(plan.hit_ratio, abs=0.02)
    with (tmp_path / "out/rounds.csv").open() as file:
        assert sum(int(row["backhaul_bytes"]) for row in csv.DictReader(file)) == result["backhaul_bytes"]
    assert result["backhaul_bytes"] == pytest.approx(300 * plan.backhaul_bytes, rel=0.06)


def test_the_commands_plan_compare_and_replay_small_caches(cli, tmp_path):
    line = f"{TIGHT_FLAGS} --min-copies 0 --backhaul 1MB --snr-db 15"
    assert "--min-copies 0" in cli.refuses(f"plan {TIGHT_FLAGS} --files 40")
    assert "left out" in cli.run(f"plan {line} --files 40 --scheme fastest --rounds 50").stdout
    slow, quick = cli.json(f"compare {line} --files 40 --rounds 50 --jobs 1 --vary backhaul=10kB,1GB")["rows"]
    assert slow["fastest_hit_ratio"] > quick["fastest_hit_ratio"]
    assert slow["hybrid_seconds"] < slow["top_everywhere_seconds"]
    requests = np.random.default_rng(0).choice(ZIPF.names, 24 * 60, p=ZIPF.weights / ZIPF.total)
    (tmp_path / "trace.txt").write_text("\n".join(f"file-{name}" for name in requests))
    replayed = cli.json(f"replay trace.txt {line} --scheme fastest")
    assert replayed["adaptive"]["hit_ratio"] > replayed["uniform"]["hit_ratio"] + 0.1
    assert replayed["adaptive"]["backhaul_bytes"] < replayed["uniform"]["backhaul_bytes"]
