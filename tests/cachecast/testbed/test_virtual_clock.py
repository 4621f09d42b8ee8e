import asyncio
import random
import sys
import time

import pytest
from freezegun import freeze_time

import cachecast
from protocol.host.clock import virtual
from tests.helpers import ROOT, SMALL, make_library, reversed_zipf
from tests.origins import WebServer

STEEP = cachecast.zipf(40, 1.2)
FLIPPED = reversed_zipf(40, 1.2)


def test_time_passes_only_when_asked_and_the_bytes_are_real(cachecast_testbed, tmp_path):
    contents = make_library(tmp_path, {"a": 5000, "b": 70_000, "c": 300})
    bed = cachecast_testbed(SMALL, {"a": 5, "b": 2, "c": 1}, library=tmp_path, clock="virtual")
    began = bed.now
    assert bed.verify().ok
    assert bed.deliver().ok
    assert {name: bed.get(name) for name in contents} == contents
    assert bed.now == began
    bed.advance(12.5)
    assert bed.now == pytest.approx(began + 12.5)


def test_a_migration_takes_as_long_as_its_link_allows_and_a_cooldown_costs_nothing(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual", cooldown=600, scheme="merged")
    before = bed.agents[3].status().fetched_bytes
    bed.agents[3].link(rate=200)
    bed.update(FLIPPED)
    # Manifests and hashes take their share of the link too.
    least = (bed.agents[3].status().fetched_bytes - before) / 200
    assert 10 < least < bed.now < 2 * least
    bed.agents[3].link()
    assert bed.update(STEEP).replaced
    assert 600 < bed.now < 620


def test_the_same_seed_gives_the_same_history_through_resets_and_crashes():
    def history():
        with cachecast.Testbed(SMALL, STEEP, clock="virtual", grace=5, seed=3) as bed:
            bed.agents[0].link(rate=5000, latency=0.1, reset_every=9000)
            bed.update(FLIPPED, wait=False)
            bed.advance(1)
            bed.controller.restart()
            bed.agents[1].pause()
            bed.advance(30)
            bed.agents[1].resume()
            bed.wait_converged()
            assert bed.verify().ok
            return bed.history(), bed.now, bed.holdings()

    first = history()
    assert "out" in [event.kind for event in first[0].events]
    assert history() == first


@pytest.mark.parametrize("options", [{"clock": "virtual", "grace": 200}, {"grace": 0.3, "heartbeat": 0.1}])
def test_a_full_disk_is_planned_around_and_taken_back_on_either_clock(cachecast_testbed, options):
    bed = cachecast_testbed(SMALL, STEEP, **options)
    bed.agents[1].fill_disk()
    bed.update(FLIPPED, wait=False)
    status = bed.wait_until(lambda status: status.agents[1].state == "full")
    assert "No space left" in status.agents[1].trouble
    assert bed.now > options["grace"]
    bed.agents[1].free_disk()
    bed.wait_until(lambda status: status.health == "converged")
    assert bed.verify().ok


def test_a_wait_that_can_never_end_says_why_and_a_time_out_is_virtual(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual")
    with pytest.raises(TimeoutError, match="after 50 s"):
        bed.wait_until(lambda status: status.epoch > 1, timeout=50)
    assert bed.now == pytest.approx(50, abs=0.1)
    for agent in bed.agents[1:]:
        agent.kill()
    with pytest.raises(TimeoutError, match=r"can never end.*cannot hold the library"):
        bed.wait_converged()
    bed.controller.kill()
    with pytest.raises(TimeoutError, match=r"can never end.*No controller"):
        bed.wait_converged()


async def test_asynchronous_code_has_the_virtual_clock_too_and_keeps_its_own():
    async with cachecast.Testbed(SMALL, STEEP, clock="virtual") as bed:
        began = asyncio.get_running_loop().time()
        bed.agents[0].kill()
        await bed.advance(100)
        assert (await bed.status()).agents[0].state == "out"
        assert bed.now > 100 > asyncio.get_running_loop().time() - began


async def test_gathered_tasks_wake_at_their_own_times():
    async def waking(*pauses):
        for seconds in pauses:
            await bed.advance(seconds)
        return bed.now - began

    async with cachecast.Testbed(SMALL, STEEP, clock="virtual") as bed:
        began = bed.now
        woken = await asyncio.gather(waking(100), waking(10), waking(50), waking(5, 20, 5))
        assert woken == pytest.approx([100, 10, 50, 30])
        endless = asyncio.create_task(bed.advance(1e9))
        await bed.advance(1)
        endless.cancel()
        assert (await bed.status()).converged


def test_time_goes_on_where_a_nanosecond_is_lost_in_rounding(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual", heartbeat=3600, scrub=0, scheme="merged")
    bed.advance(30 * 7 * 86_400)
    assert bed.update(FLIPPED).replaced


def test_an_origins_retry_after_passes_in_virtual_time(cli, cachecast_testbed, tmp_path):
    make_library(tmp_path / "library", {"a": 5000, "b": 300})
    cli.run("index library")
    with WebServer(tmp_path / "library") as server:
        server.retry_once_after = 300
        bed = cachecast_testbed(SMALL, {"a": 2, "b": 1}, library=server.url, clock="virtual", heartbeat=10)
        assert 300 < bed.now < 400


def test_logs_have_a_real_fleets_lines_in_virtual_time_and_nobody_has_a_process(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual", scheme="merged")
    bed.advance(125)
    bed.update(FLIPPED)
    assert "1970-01-01 00:02:05 replaced: epoch 2" in bed.logs()["controller"]
    assert "1970-01-01 00:02:05 accepted a manifest of epoch 2" in bed.logs()["tx-1"]
    status = bed.status()
    assert {member.pid for member in [bed.controller, *bed.agents, status, *status.agents]} == {None}


def test_nothing_on_the_virtual_clock_reads_real_time(monkeypatch, cachecast_testbed):
    readers = set()

    def watched(read):
        def reading(*arguments):
            caller = sys._getframe(1).f_code.co_filename
            if virtual.get() and caller.startswith(str(ROOT)) and ".venv" not in caller:
                readers.add(caller)
            return read(*arguments)

        return reading

    for name in "time", "monotonic", "perf_counter", "clock_gettime":
        monkeypatch.setattr(time, name, watched(getattr(time, name)))
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual", scheme="merged", grace=5)
    bed.agents["tx-0"].link(rate=5000, latency=0.1, reset_every=9000)
    bed.report(["1", "unknown"] * 30)
    bed.update(FLIPPED)
    bed.controller.restart()
    bed.wait_converged()
    assert bed.deliver().ok
    assert readers == set()


@pytest.mark.parametrize("options", [{}, {"in_process": True}, {"clock": "virtual"}], ids=str)
def test_a_testbed_and_its_time_outs_work_under_freezegun(options):
    with freeze_time("2020-01-01"), cachecast.Testbed(SMALL, STEEP, scheme="merged", **options) as bed:
        bed.agents["tx-0"].link(latency=0.01)
        assert bed.update(FLIPPED).replaced
        with pytest.raises(TimeoutError):
            bed.wait_until(lambda status: False, timeout=0.2)


def events_of_script(seed, clock):
    """Plays random faults and updates, each until the fleet is quiet. It gives the events of each step."""
    chance = random.Random(seed)
    steps = []
    with cachecast.Testbed(SMALL, STEEP, clock=clock, seed=seed, scheme="merged", in_process=True) as bed:
        # On the real clock, an agent's first link restarts it.
        bed.agents.link(latency=0.001)
        bed.wait_converged()
        tables = [FLIPPED, STEEP]
        for kind in chance.sample(["link", "reset", "down", "restart", "controller", "drain"], 4):
            agent = chance.choice(bed.agents)
            serial = bed.events()[-1].serial
            if kind == "link":
                agent.link(rate=chance.randint(50_000, 200_000), latency=chance.uniform(0.005, 0.03))
            elif kind == "reset":
                agent.link(reset_every=chance.randint(8000, 12_000))
            elif kind == "down":
                agent.link(down=True)
                agent.link(latency=0.001)
            elif kind == "drain":
                bed.drain(agent.name)
                bed.drain(agent.name, undo=True)
            else:
                (agent if kind == "restart" else bed.controller).restart()
            bed.wait_converged()
            bed.update(tables[len(steps) % 2], force=True)
            steps.append([(event.kind, event.agent) for event in bed.events(serial)])
            if kind == "controller":
                # Agents dial on their own, so they come back in any order.
                steps[-1][1:5] = sorted(steps[-1][1:5])
            if kind == "reset":
                # How often a link resets depends on the heartbeats that it carries meanwhile.
                steps[-1] = list(dict.fromkeys(steps[-1]))
                agent.link(latency=0.001)
    return steps


@pytest.mark.parametrize("seed", range(4))
def test_both_clocks_give_the_same_events_in_the_same_order(seed):
    assert events_of_script(seed, "real") == events_of_script(seed, "virtual")
