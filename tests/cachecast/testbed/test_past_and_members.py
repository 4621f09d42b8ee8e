"""A fleet remembers its past, grows and shrinks while it runs, and comes back from a backup."""

import contextlib
import csv
import shutil
import time

import numpy as np
import psutil
import pytest

import cachecast
from controller.server import history
from controller.server.journal import Journal
from protocol import keys
from protocol.control import GetHistory
from protocol.results import Event
from tests.helpers import SMALL, SMALL_FLAGS, eventually, reversed_zipf

STEEP = cachecast.zipf(40, 1.2)
FLIPPED = reversed_zipf(40, 1.2)


def virtual(network=SMALL, popularity=STEEP, **options):
    return cachecast.Testbed(network, popularity, clock="virtual", **options)


def names_in(status):
    return [agent.name for agent in status.agents]


def test_the_history_outlasts_restarts_and_a_flood_of_decisions_to_stay():
    with virtual(grace=10) as bed:
        bed.advance(100)
        moved = bed.update(FLIPPED)
        bed.agents[2].kill()
        bed.advance(20)
        bed.agents[2].restart()
        bed.wait_converged()
        bed.drain("tx-0")
        for _ in range(510):
            bed.unpin(wait=False)
        bed.controller.restart()
        assert [event.kind for event in bed.events()].count("restarted") == 1
        assert "out" in [event.kind for event in bed.events()]
        bed.controller.kill()

        past = bed.history()
        reasons = [move.reason for move in past.replacements]
        assert reasons == ["the first placement", moved.reason, "tx-2 is out", "tx-2 is back", "tx-0 is drained"]
        assert past.replacements[1].moved_bytes == moved.moved_bytes
        assert past.replacements[1].predicted_gain == moved.gain
        assert all(move.seconds is not None and move.realised_gain is None for move in past.replacements)
        of_one = bed.history(agent="tx-2", since=50)
        assert [event.kind for event in of_one.events][:3] == ["offline", "out", "online"]
        assert [move.reason for move in of_one.replacements] == reasons[2:4]


def test_the_realised_gain_is_the_saving_on_the_requests_that_followed():
    """With no caches at the users, four different files from one holder each take 4, and from two holders 2."""
    network = cachecast.Network(users=4, transmitters=2, tx_cache=1, rx_cache=0, states=1)
    files = list("abcd")
    with virtual(network, dict.fromkeys(files, 1), scheme="merged") as bed:
        bed.pin({"tx-0": files})
        bed.report(files)
        bed.controller.restart()
        bed.pin({"tx-0": files, "tx-1": files})
        bed.report(files)
        bed.report(files)
        judged = [(move.realised_gain, move.requests) for move in bed.history().replacements]
    assert judged == [(None, 0), (-1, 4), (0.5, 8)]


def test_routine_events_give_way_first(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "EVENTS_KEPT", 4)
    kinds = ["out", "kept", "kept", "online", "kept", "kept"]
    with contextlib.closing(Journal(tmp_path)) as journal:
        with journal.transaction() as database:
            history.add_events(database, [Event(number, number, kind, None, "") for number, kind in enumerate(kinds)])
        assert [event.serial for event in journal.history(GetHistory()).events] == [0, 3, 4, 5]


@pytest.mark.parametrize("has_topology", [False, True])
def test_members_come_and_go_for_nearly_the_fewest_bytes_and_stay_so_after_a_restart(tmp_path, has_topology):
    topology = cachecast.Topology.standard(SMALL, side=200) if has_topology else None
    options = {"scheme": "uniform", "state": tmp_path, "topology": topology}
    with virtual(**options) as bed:
        room = bed.status().agents[0].capacity_bytes
        if topology:
            with pytest.raises(cachecast.InputError, match="--losses to all 24 users"):
                bed.add(losses=[90])
        added = bed.add(losses=np.full(24, 90) if topology else None)
        assert added.agent == "tx-4"
        assert room <= added.moved_bytes + 40 <= 1.1 * room
        retired = bed.retire("tx-1")
        assert retired.moved_bytes <= 1.3 * room
        with pytest.raises(cachecast.InputError, match="tx-1 is retired"):
            bed.drain("tx-1")
        bed.set(cooldown=77, max_rate=10**6)
        epoch = bed.status().epoch
    with virtual(**options) as bed:
        bed.advance(100)
        status = bed.status()
        assert names_in(status) == [agent.name for agent in bed.agents] == ["tx-0", "tx-2", "tx-3", "tx-4"]
        assert status.epoch == epoch
        assert status.served_bytes == 0
        assert status.problems == []
        assert status.health == "converged"
        assert status.tuning["cooldown"] == 77
        assert status.tuning["max_rate"] == 10**6
        assert bed.verify().ok
        assert bed.deliver(fec=has_topology).ok
        assert len(bed.get("1")) == 4096
    with virtual(cooldown=3, **options) as bed:
        assert bed.status().tuning["cooldown"] == 3


def test_set_takes_effect_on_a_migration_that_is_under_way():
    with virtual() as bed:
        with pytest.raises(cachecast.InputError, match="--threshold"):
            bed.set(threshold=2, grace=1)
        assert bed.status().tuning["grace"] == 30
        bed.set(max_rate=100)
        moved = bed.update(FLIPPED, wait=False).moved_bytes
        bed.advance(100)
        assert moved - bed.status().missing_bytes == pytest.approx(100 * 100, rel=0.1)
        bed.set(max_rate=0)
        bed.wait_converged(timeout=5)


def test_agents_follow_a_restored_backup_and_a_damaged_one_changes_nothing(tmp_path):
    backup = tmp_path / "backup"
    with virtual() as bed:
        bed.update(FLIPPED)
        bed.retire("tx-3")
        bed.backup(backup)
        held = bed.holdings()
        bed.update(STEEP)
        bed.drain("tx-0")
        with pytest.raises(cachecast.InputError, match="already running"):
            bed.restore(backup, force=True)
        bed.controller.kill()
        with pytest.raises(cachecast.InputError, match="--force"):
            bed.restore(backup)
        whole = backup.read_bytes()
        before = bed.history()
        for damaged in whole[:-1], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:], b"":
            (tmp_path / "damaged").write_bytes(damaged)
            with pytest.raises(cachecast.InputError, match="backup"):
                bed.restore(tmp_path / "damaged", force=True)
        assert bed.history() == before

        bed.restore(backup, force=True)
        bed.controller.restart()
        bed.wait_converged()
        assert bed.holdings() == held
        assert bed.where("40").rank == 1
        assert [move.epoch for move in bed.history().replacements] == [1, 2, 3, 6]


def test_a_controller_without_its_journal_keeps_what_it_adopts_and_an_old_state_is_acted_on(tmp_path):
    with virtual(popularity=cachecast.zipf(40, 0), grace=5, state=tmp_path / "state") as bed:
        bed.update(FLIPPED)
        bed.drain("tx-3")
        bed.agents[3].kill()
        held = {name: files for name, files in bed.holdings().items() if name != "tx-3"}
        bed.controller.kill()
        (bed.state / "controller").rename(tmp_path / "old")
        bed.controller.restart()
        bed.advance(60)
        assert {name: bed.holdings()[name] for name in held} == held
        assert "journal was missing" in bed.status().plan.notes[0]
        assert "journal was missing" in bed.logs()["fleet"]

        assert bed.update(STEEP).replaced
        assert not any("journal" in note for note in bed.status().plan.notes)
        bed.controller.kill()
        shutil.rmtree(bed.state / "controller")
        (tmp_path / "old").rename(bed.state / "controller")
        bed.controller.restart()
        bed.advance(60)
        assert bed.update(dry_run=True).gain < 0.02
        assert bed.where("40").copies > bed.where("1").copies


def test_up_follows_its_members_and_keys_change_with_no_restart(cli, tmp_path):
    began = time.time()
    cli.run("keys --transmitters 4")
    cli.start(f"up {SMALL_FLAGS} --files 20 --keys keys --heartbeat 0.2")
    status = cli.converged()
    assert cli.json("add --capacity 30kB --wait 60")["agent"] == "tx-4"
    cli.run("retire tx-1")
    assert [(agent["name"], agent["capacity_bytes"]) for agent in cli.converged()["agents"]][-1] == ("tx-4", 30_000)
    eventually(lambda: not psutil.pid_exists(status["agents"][1]["pid"]))

    keys.create(tmp_path / "keys", ["operator-2"])
    shutil.copytree(tmp_path / "keys", tmp_path / "second")
    shutil.copy(tmp_path / "keys/operator-2.key_secret", tmp_path / "second/operator.key_secret")
    with cachecast.connect(status["address"], keys=tmp_path / "second") as remote:
        remote.backup(tmp_path / "backup")
        (tmp_path / "keys/operator-2.key").unlink()
        with pytest.raises(cachecast.InputError, match="revoked"):
            eventually(lambda: not remote.status())
    (tmp_path / "keys/tx-0.key").unlink()
    eventually(lambda: not cli.json("status")["agents"][0]["online"])
    assert cli.json("status")["pid"] == status["pid"]

    cli.end_all()
    past = cli.json("history --since 1h --out past.csv --plot past.png")
    assert began < past["replacements"][0]["time"] < time.time()
    with (tmp_path / "past.csv").open() as file:
        assert {"added", "retired", "offline", "replaced"} <= {row["kind"] for row in csv.DictReader(file)}
    assert (tmp_path / "past.png").stat().st_size > 5000
    assert "--since" in cli.refuses("history --since soon")
