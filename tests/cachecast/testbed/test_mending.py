"""An operator can always get back to a sound fleet."""

import contextlib
import math
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

import cachecast
from controller.replacement.actions import WriteJournal
from controller.server.journal import Journal
from protocol import control, keys
from tests.helpers import SMALL, SMALL_FLAGS, eventually, free_port

STEEP = cachecast.zipf(40, 1.2)


def virtual(network=SMALL, popularity=STEEP, **options):
    return cachecast.Testbed(network, popularity, clock="virtual", **options)


def lose_the_journal(bed):
    bed.controller.kill()
    shutil.rmtree(bed.state / "controller")
    bed.controller.restart()
    return bed.wait_until(lambda status: status.converged and all(agent.online for agent in status.agents))


def test_a_fleet_outlives_a_lost_journal_a_new_disk_and_another_lost_journal():
    with virtual() as bed:
        lose_the_journal(bed)
        bed.agents[2].kill()
        shutil.rmtree(bed.agents[2].store)
        bed.agents[2].restart()
        bed.wait_converged()
        status = lose_the_journal(bed)
        assert status.problems == []
        assert status.served_bytes == 0


def test_added_and_retired_agents_outlive_a_lost_journal():
    with virtual() as bed:
        bed.add()
        bed.retire("tx-1")
        status = lose_the_journal(bed)
        assert [agent.name for agent in status.agents] == ["tx-0", "tx-2", "tx-3", "tx-4"]
        assert status.served_bytes == 0


def test_the_agents_of_a_grown_library_are_adopted():
    with virtual() as bed:
        bed.update(cachecast.zipf(400, 0.5), grow=True)
        assert lose_the_journal(bed).problems == []
        assert bed.verify().ok


def test_two_added_agents_mend_a_fleet_that_one_cannot():
    network = cachecast.Network(users=24, transmitters=4, tx_cache=0.25, rx_cache=1 / 3, states=3)
    with virtual(network, grace=5) as bed:
        for agent in bed.agents[:2]:
            agent.kill()
        bed.advance(10)
        assert "add another" in bed.add().reason
        bed.controller.restart()
        bed.add()
        for name in "tx-0", "tx-1":
            bed.retire(name)
        assert bed.status().health == "converged"
        assert bed.verify().ok


def test_retiring_twice_succeeds():
    with virtual() as bed:
        first = bed.retire("tx-1")
        again = bed.retire("tx-1")
    assert again.agent == "tx-1"
    assert again.epoch == first.epoch


def test_an_empty_journal_never_takes_the_place_of_a_backup(tmp_path):
    (tmp_path / "state/controller").mkdir(parents=True)
    Journal(tmp_path / "state/controller").close()
    (tmp_path / "good").write_bytes(b"the good backup")
    with pytest.raises(cachecast.FleetError, match="nothing to back up"):
        cachecast.connect(tmp_path / "state").backup(tmp_path / "good")
    assert (tmp_path / "good").read_bytes() == b"the good backup"


def test_backups_at_the_same_time_are_each_of_their_own_fleet_and_are_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr("protocol.host.storage.sync_file", synced.append)
    with (
        cachecast.Testbed(SMALL, STEEP, in_process=True) as one,
        cachecast.Testbed(SMALL, STEEP, in_process=True) as two,
    ):
        two.drain("tx-0")
        beds = [one, two] * 6
        with ThreadPoolExecutor(len(beds)) as pool:
            list(pool.map(lambda number: beds[number].backup(tmp_path / f"{number}.backup"), range(len(beds))))
    assert synced.count(tmp_path) == len(beds)
    for number in range(len(beds)):
        restored = cachecast.connect(tmp_path / f"state-{number}")
        restored.restore(tmp_path / f"{number}.backup")
        assert len(restored.history().replacements) == 1 + number % 2


def test_a_backup_needs_no_serialize_of_sqlite(tmp_path, monkeypatch):
    class Plain(sqlite3.Connection):
        serialize = None

    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *given, **options: connect(*given, factory=Plain, **options))
    with virtual() as bed:
        bed.backup(tmp_path / "backup")
    assert (tmp_path / "backup").read_bytes().startswith(b"cachecast backup 1")


def test_a_restore_warns_of_the_members_that_it_changes(cli, tmp_path):
    with virtual(state=tmp_path / "state") as bed:
        bed.backup(tmp_path / "backup")
        bed.add()
        bed.retire("tx-1")
    warnings = cli.run("restore backup --force --state state").stderr
    assert "before tx-4 was added" in warnings
    assert "before tx-1 was retired" in warnings


def test_values_that_cannot_be_used_are_never_journalled_and_never_stop_a_start():
    with virtual() as bed:
        for request in control.Tune({"max_rate": math.inf}), control.Add(capacity=2**63):
            with pytest.raises(cachecast.InputError):
                bed._client.steer(request)
        with pytest.raises(cachecast.InputError, match="1 EiB"):
            bed.add(capacity=2**63)
        bed.controller.kill()
        with contextlib.closing(Journal(bed.state / "controller")) as journal:
            journal.commit(WriteJournal({"tuning": {"max_rate": (0, math.inf)}}))
        bed.controller.restart()
        assert bed.wait_converged().tuning["max_rate"] == 0


def test_a_key_that_add_brings_is_its_agents_alone_and_ends_with_it(cli, tmp_path):
    names = [f"tx-{tx}" for tx in range(4)]
    keys.create(tmp_path / "keys", ["controller", "operator", *names])
    keys.create(tmp_path / "own", ["tx-4"])
    shutil.copy(tmp_path / "keys/controller.key", tmp_path / "own")
    address = f"tcp://127.0.0.1:{free_port()}"
    cli.start(f"controller {SMALL_FLAGS} --files 20 --keys keys --listen {address} --heartbeat 0.2")
    for name in names:
        cli.start(f"agent --name {name} --keys keys --connect {address}")
    cli.converged()
    for owner in "operator", "controller", "tx-0":
        assert f"the key of {owner}" in cli.refuses(f"add --key keys/{owner}.key")
    cli.run("add --key own/tx-4.key")
    command = f"agent --name tx-4 --keys own --connect {address} --ready-file ready"
    added = cli.start(command)
    cli.converged()
    assert "the key of tx-4" in cli.refuses("add --key own/tx-4.key")

    cli.run("retire tx-4")
    eventually(lambda: "is retired, so it stays idle" in added.output())
    added.terminate()
    assert added.wait() == 0
    refused_before = cli.json("status")["refused_messages"]
    again = cli.start(command)
    eventually((tmp_path / "ready").exists)
    eventually(lambda: cli.json("status")["refused_messages"] > refused_before)
    assert again.poll() is None


def test_a_key_in_the_folder_is_revoked_by_its_removal_even_if_add_named_it(tmp_path):
    keys.create(tmp_path, ["controller", "operator", *(f"tx-{tx}" for tx in range(5))])
    with cachecast.Testbed(SMALL, STEEP, keys=tmp_path, heartbeat=0.2, in_process=True) as bed:
        bed.add(key=tmp_path / "tx-4.key")
        (tmp_path / "tx-4.key").unlink()
        assert not bed.wait_until(lambda status: not status.agents[4].online).agents[4].online
