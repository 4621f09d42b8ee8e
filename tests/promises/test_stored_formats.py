"""What earlier releases stored must keep opening. The archives in `stored` are never made again.

For a new format, add one with `python -m tests.promises.test_stored_formats NAME`.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

import cachecast
from tests import origins

STORED = Path(__file__).with_name("stored")
NETWORK = cachecast.Network(users=12, transmitters=3, tx_cache=0.6, rx_cache=0.5, states=2)
SIZES = {"a": 30_000, "b": 20_000, "c": 500, "dé": 9_000, "e": 25_000, "f": 12_000}
FIRST, SECOND = (dict(zip(SIZES, counts, strict=True)) for counts in ([60, 30, 9, 8, 7, 6], [6, 7, 8, 9, 30, 60]))

STEERED_NETWORK = cachecast.Network(users=12, transmitters=3, tx_cache=0.7, rx_cache=0.5, states=2)
PIN = {"tx-0": ["a", "b", "c", "dé"], "tx-1": ["a", "e", "f", "grown"]}


def content_of(name):
    return (f"{name}: the quick brown fox ".encode() * SIZES[name])[: SIZES[name]]


def fleet_in(folder):
    options = {"library": folder / "library", "state": folder / "state", "threshold": 0.99, "in_process": True}
    return cachecast.Testbed(NETWORK, FIRST, **options)


def test_a_stored_fleet_and_plan_open_whole(tmp_path):
    shutil.unpack_archive(STORED / "journal1-store1-plan1.zip", tmp_path)
    with fleet_in(tmp_path) as bed:
        status = bed.status()
        assert status.epoch == 2
        assert status.served_bytes == 0
        assert status.decision.reason == (tmp_path / "reason.txt").read_text()
        assert bed.update(dry_run=True).gain == pytest.approx(float((tmp_path / "gain.txt").read_text()))
        assert bed.verify().ok
        assert bed.deliver(requests=list(SIZES), out=tmp_path / "out").ok
    for user, name in enumerate(SIZES):
        assert (tmp_path / f"out/0/{user}/{name}").read_bytes() == content_of(name)
    plan = cachecast.load_plan(tmp_path / "plan.json")
    assert plan.network == NETWORK
    assert dict(plan.popularity.top()) == FIRST
    assert plan.delay == pytest.approx(cachecast.plan(NETWORK, FIRST).delay)


def steered_fleet_in(folder):
    return cachecast.Testbed(STEERED_NETWORK, FIRST, state=folder / "state", file_size=600, in_process=True)


def test_a_stored_pin_drain_grown_library_and_sized_plan_open_whole(tmp_path):
    shutil.unpack_archive(STORED / "journal1-pinned-plan2.zip", tmp_path)
    with steered_fleet_in(tmp_path) as bed:
        status = bed.status()
        assert status.epoch == 4
        assert status.served_bytes == 0
        assert status.pinned
        assert status.drained == ["tx-2"]
        assert {agent: sorted(files) for agent, files in bed.holdings().items() if files} == PIN
        assert bed.where("grown").size == 900
        assert bed.where("b").rank == 1
        assert bed.verify().ok
    plan = cachecast.load_plan(tmp_path / "plan.json")
    assert dict(plan.popularity.sized(0)) == SIZES
    assert dict(plan.popularity.top()) == FIRST


def test_a_stored_topology_and_index_open_whole(tmp_path):
    shutil.unpack_archive(STORED / "journal1-topology1-index1.zip", tmp_path)
    town = cachecast.load_topology(tmp_path / "town.json")
    # User 0 stands 10 m below tx-0.
    assert town.loss_db[0, 0] == pytest.approx(30.5 + 36.7)
    with origins.WebServer(tmp_path / "library") as server:
        options = {"library": server.url, "state": tmp_path / "state", "scheme": "merged", "in_process": True}
        with cachecast.Testbed(NETWORK, FIRST, **options) as bed:
            status = bed.status()
            assert status.epoch == 1
            assert status.has_topology
            assert status.origin_bytes == 0
            assert json.loads(json.dumps(bed.holdings())) == json.loads((tmp_path / "holdings.json").read_text())
            assert bed.get("dé") == content_of("dé")


def store(name, folder):
    with steered_fleet_in(folder) as bed:
        bed.update(cachecast.Popularity([*FIRST, "grown"], [*FIRST.values(), 5], [600] * 6 + [900]), grow=True)
        bed.drain("tx-2")
        bed.pin(PIN)
        bed.report(["b"] * 400)
    shutil.rmtree(folder / "state/logs")
    (folder / "state/controller/address").unlink()
    sized = cachecast.Popularity(list(FIRST), list(FIRST.values()), list(SIZES.values()))
    cachecast.save_plan(cachecast.plan(NETWORK, sized), folder / "plan.json")
    shutil.make_archive(STORED / name, "zip", folder)


def test_a_stored_backup_and_a_plan_with_receiver_caches_open_whole(tmp_path):
    shutil.unpack_archive(STORED / "backup1-plan3.zip", tmp_path)
    cachecast.connect(tmp_path / "state").restore(tmp_path / "fleet.backup")
    plan = cachecast.load_plan(tmp_path / "plan.json")
    assert plan.scheme == "hybrid"
    assert plan.cached[0] == 1
    with cachecast.Testbed(NETWORK, FIRST, scheme="hybrid", state=tmp_path / "state", clock="virtual") as bed:
        assert [agent.name for agent in bed.status().agents] == ["tx-0", "tx-2", "tx-3"]
        assert [move.reason for move in bed.history().replacements][1:] == ["tx-3 is added", "tx-1 is retired"]
        assert bed.deliver().ok


@pytest.mark.slow
def test_a_stored_journal_with_history_and_members_and_its_backup_plan_and_experiment_open_whole(tmp_path):
    shutil.unpack_archive(STORED / "journal1-history-members-experiment1.zip", tmp_path)
    reasons = ["the first placement", "tx-3 is added", "tx-1 is retired"]
    cachecast.connect(tmp_path / "restored").restore(tmp_path / "fleet.backup")
    assert [move.reason for move in cachecast.connect(tmp_path / "restored").history().replacements] == reasons
    with cachecast.Testbed(NETWORK, FIRST, scheme="hybrid", state=tmp_path / "state", clock="virtual") as bed:
        status = bed.status()
        assert [agent.name for agent in status.agents] == ["tx-0", "tx-2", "tx-3"]
        assert status.epoch == 3
        assert status.served_bytes == 0
        assert status.tuning["cooldown"] == 77
        assert [move.reason for move in bed.history().replacements] == reasons
        assert bed.deliver().ok
    assert cachecast.load_plan(tmp_path / "plan.json").cached[0] == 1
    cachecast.run(tmp_path / "experiment.toml", out=tmp_path / "results")
    assert len((tmp_path / "results/rounds.csv").read_text().splitlines()) == 1 + 5


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        store(sys.argv[1], Path(scratch))
