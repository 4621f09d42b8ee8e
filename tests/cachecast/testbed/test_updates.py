import asyncio
import threading
import time

import numpy as np
import psutil
import pytest
from blake3 import blake3

import cachecast
from cachecast.fleet.client import Client
from controller.schemes.loaded import LoadedScheme
from tests.helpers import SMALL, eventually, make_library, on_disk, reversed_zipf

ZIPF, REVERSED = cachecast.zipf(40, 1.0), reversed_zipf(40, 1.0)


def copies_on_disk(bed, size):
    """By content hash, how many agents have each byte. Also checks capacity."""
    counts = {}
    for agent in bed.agents:
        pieces = on_disk(agent.store)
        assert sum(len(content) for _, _, content in pieces) <= 20 * size
        for digest, start, content in pieces:
            counts.setdefault(digest, np.zeros(size, int))[start : start + len(content)] += 1
    return counts


async def test_the_plan_ends_up_on_the_disks_of_separate_processes(tmp_path):
    contents = make_library(tmp_path, dict.fromkeys(ZIPF.names, 1000))
    async with cachecast.Testbed(SMALL, ZIPF, library=tmp_path) as bed:
        assert len({agent.pid for agent in (await bed.status()).agents}) == 4
        for popularity in ZIPF, REVERSED:
            await bed.update(popularity)
            plan, counts = cachecast.plan(SMALL, popularity), copies_on_disk(bed, 1000)
            found = [counts[blake3(contents[name]).digest()].mean() for name in plan.popularity.names]
            assert found == pytest.approx(plan.copies_by_rank(), abs=1e-3)
        by_hash = {blake3(content).digest(): content for content in contents.values()}
        assert all(by_hash[d][start:].startswith(part) for a in bed.agents for d, start, part in on_disk(a.store))


def test_moved_bytes_are_what_agents_really_fetch(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, in_process=True)
    before = sum(agent.fetched_bytes for agent in bed.status().agents)
    preview = bed.update(REVERSED, dry_run=True)
    assert preview.replaced is False
    assert bed.status().epoch == 1
    decision = bed.update(REVERSED)
    assert decision.moved_bytes == preview.moved_bytes
    assert decision.gain == preview.gain
    assert sum(agent.fetched_bytes for agent in bed.status().agents) - before == decision.moved_bytes
    assert 0 < decision.min_moved_bytes <= decision.moved_bytes <= 1.15 * decision.min_moved_bytes + 4 * 4096


@pytest.mark.parametrize("scheme", ["paper", "merged", "uniform"])
def test_the_same_estimate_twice_moves_nothing_even_forced(cachecast_testbed, scheme):
    bed = cachecast_testbed(SMALL, ZIPF, scheme=scheme, in_process=True)
    tied = {name: 50 if int(name) > 34 else 2 for name in ZIPF.names}
    bed.update(tied, force=True)
    again = bed.update(dict(reversed(tied.items())), force=True)
    assert again.replaced is False
    assert again.moved_bytes == 0


def test_threshold_and_cooldown_hold_back_and_force_overrides(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, cooldown=3600, in_process=True)
    slight = bed.update(cachecast.zipf(40, 0.95))
    assert not slight.replaced
    assert "threshold" in slight.reason
    assert bed.update(cachecast.zipf(40, 0.95), force=True).replaced
    early = bed.update(REVERSED, wait=False)
    assert early.deferred
    assert bed.status().decision.reason == early.reason
    assert bed.status().converged is False
    assert bed.update(REVERSED, force=True).epoch == 3


async def test_a_burst_of_updates_ends_at_the_last():
    async with cachecast.Testbed(SMALL, ZIPF, cooldown=0.5, max_rate=300_000, in_process=True) as bed:
        for hit in "40", "30", "20", "35":
            await bed.update(dict.fromkeys(ZIPF.names, 0.5) | {hit: 6.5}, wait=False)
        await bed.wait_converged()
        assert "already the best" in (await bed.update(dict.fromkeys(ZIPF.names, 0.5) | {"35": 6.5})).reason
        assert (await bed.verify()).ok


def hold_up_the_planner(monkeypatch):
    entered, release, place = threading.Event(), threading.Event(), LoadedScheme.place

    def held_up(scheme, task):
        if not task.roughly:
            entered.set()
            release.wait(60)
        return place(scheme, task)

    monkeypatch.setattr(LoadedScheme, "place", held_up)
    return entered, release


async def test_requests_reported_during_a_rescan_count_and_outlive_the_controller(monkeypatch, tmp_path):
    make_library(tmp_path, dict.fromkeys(ZIPF.names, 100))
    options = {"library": tmp_path, "threshold": 0.99, "half_life": 20, "in_process": True}
    async with cachecast.Testbed(SMALL, ZIPF, **options) as calm, cachecast.Testbed(SMALL, ZIPF, **options) as bed:
        await calm.report(["40"] * 600)
        expected = (await calm.update(dry_run=True)).gain
        await calm.wait_converged()
        entered, release = hold_up_the_planner(monkeypatch)
        update = asyncio.create_task(bed.update(rescan=True))
        await asyncio.to_thread(entered.wait)
        await bed.report(["40"] * 600)
        release.set()
        await update
        bed.controller.restart()
        await bed.wait_converged()
        assert (await bed.update(dry_run=True)).gain == pytest.approx(expected)
        assert expected > 0.1


async def test_requests_reported_while_a_plan_is_being_made_are_still_tested_for_noise(monkeypatch):
    async with cachecast.Testbed(SMALL, ZIPF, half_life=1, in_process=True) as bed:
        entered, release = hold_up_the_planner(monkeypatch)
        update = asyncio.create_task(bed.update(REVERSED))
        await asyncio.to_thread(entered.wait)
        await bed.report(np.random.default_rng(0).choice(REVERSED.names, 48, p=REVERSED.weights))
        release.set()
        assert (await update).epoch == 2
        assert "sampling noise" in (await bed.wait_converged()).decision.reason


async def test_status_and_heartbeats_go_on_while_a_plan_is_being_made(monkeypatch):
    async with cachecast.Testbed(SMALL, ZIPF, heartbeat=0.2, in_process=True) as bed:
        entered, release = hold_up_the_planner(monkeypatch)
        update = asyncio.create_task(bed.update(REVERSED))
        await asyncio.to_thread(entered.wait)
        bed.agents[0].restart()
        status = await bed.status()
        release.set()
        assert status.planning
        assert all(agent.online for agent in status.agents)
        assert (await update).replaced


def test_a_slow_migration_keeps_capacity_and_coverage_and_can_deliver(cachecast_testbed, tmp_path):
    with cachecast.Testbed(SMALL, ZIPF, file_size=1000, state=tmp_path, in_process=True):
        pass  # Filled without the cap.
    bed = cachecast_testbed(SMALL, ZIPF, file_size=1000, state=tmp_path, max_rate=8000)
    old, seen = copies_on_disk(bed, 1000), []
    bed.update(REVERSED, wait=False)
    while not bed.status().converged:
        # Frozen together, the disks show one instant. An agent caught in mid-commit is simply tried again.
        for agent in bed.agents:
            agent.pause()
        eventually(lambda: all(psutil.Process(agent.pid).status() == "stopped" for agent in bed.agents))
        if not any((agent.store / "store.sqlite-journal").stat().st_size for agent in bed.agents):
            seen.append(copies_on_disk(bed, 1000))
        for agent in bed.agents:
            agent.resume()
        assert len(seen) != 3 or bed.deliver(seed=1).ok
    new = copies_on_disk(bed, 1000)
    assert len(seen) > 2
    for counts in seen:
        assert all((counts[d] >= np.maximum(1, np.minimum(old[d], new[d]) - 1)).all() for d in new)


def test_the_rate_cap_is_never_outrun(cachecast_testbed):
    started = time.monotonic()
    bed = cachecast_testbed(SMALL, ZIPF, file_size=1000, max_rate=50_000, in_process=True, wait=False)
    while not (status := bed.status()).converged:
        assert status.served_bytes <= 50_000 * (time.monotonic() - started)
    assert status.served_bytes > 70_000


def test_reported_requests_move_the_placement_and_outlive_the_controller(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, threshold=0.99, half_life=20, in_process=True)
    assert bed.report(["/40"] * 300 + ["39"] * 300 + ["no such file"]) == 600
    gain = bed.update(dry_run=True).gain
    bed.controller.restart()
    bed.wait_converged()
    assert bed.update(dry_run=True).gain == pytest.approx(gain)
    assert gain > 0.1

    eager = cachecast_testbed(SMALL, ZIPF, half_life=20, in_process=True)
    eager.report(["40", "39"] * 300)
    assert eager.wait_converged().epoch == 2
    assert eager.wait_for_event("replaced").detail.startswith("epoch 2")


def test_a_fleet_that_is_being_fed_still_counts_as_converged(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, cooldown=3600, in_process=True)
    bed.update(REVERSED)
    with Client(bed.state) as feed:
        feed.observe(["40"] * 100, sync=False)
        assert bed.status().converged
        feed.observe([])
        assert not bed.status().converged


def test_rescan_picks_up_added_removed_and_edited_files(cachecast_testbed, tmp_path):
    make_library(tmp_path / "library", dict.fromkeys("abcdefgh", 1000))
    bed = cachecast_testbed(SMALL, {"a": 9, "new": 5, "b": 1}, library=tmp_path / "library", in_process=True)
    assert not bed.update(rescan=True).replaced
    for name in "cdef":
        (tmp_path / "library" / name).unlink()
    contents = make_library(tmp_path / "library", {"a": 700, "new": 1500})
    assert bed.update(rescan=True).replaced
    assert {name for held in bed.holdings().values() for name in held} == {"a", "b", "g", "h", "new"}
    assert {agent.capacity_bytes for agent in bed.status().agents} == {5200 // 2}
    assert bed.verify().ok
    assert bed.deliver(requests=["a", "new"], out=tmp_path / "out").ok
    assert (tmp_path / "out/0/0/a").read_bytes() == contents["a"]


def test_a_bad_update_changes_nothing_and_unknown_names_are_reported(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, in_process=True)
    with pytest.raises(cachecast.InputError, match="No name"):
        bed.update({"stranger": 5})
    assert "already the best" in bed.update(force=True).reason
    assert bed.update({"1": 5, "stranger": 5}).unknown_names == ["stranger"]
