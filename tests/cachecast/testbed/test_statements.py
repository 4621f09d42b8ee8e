"""What a test can say about a fleet: what always holds, what happens when, and to whom."""

import asyncio
import re

import pytest

import cachecast
from tests.helpers import SMALL, reversed_zipf

STEEP = cachecast.zipf(40, 1.2)
FLIPPED = reversed_zipf(40, 1.2)
CLOCKS = pytest.mark.parametrize("clock", ["real", "virtual"])


def all_online(status):
    return all(agent.online for agent in status.agents)


@CLOCKS
def test_a_break_that_is_over_before_anyone_looks_is_caught(cachecast_testbed, clock):
    bed = cachecast_testbed(SMALL, STEEP, clock=clock)
    began = bed.now
    with pytest.raises(AssertionError) as caught, bed.always(all_online):
        bed.agents["tx-2"].restart()
        bed.wait_converged()
    found = re.search(r"at ([\d.]+) s, after tx-2 offline", str(caught.value))
    assert began <= float(found[1]) + 0.001 <= bed.now + 0.002
    assert "tx-2 was offline" in str(caught.value)


@CLOCKS
def test_a_condition_sees_every_step_and_outlasts_the_controller(cachecast_testbed, clock):
    bed = cachecast_testbed(SMALL, STEEP, clock=clock, scheme="merged")
    seen = []
    with bed.always(lambda status: seen.append(status) or status.least_copies >= 1):
        bed.update(FLIPPED)
        bed.controller.restart()
        bed.wait_converged()
        bed.update(STEEP)
    assert {status.epoch for status in seen} == {1, 2, 3}
    assert any(agent.state == "filling" for status in seen for agent in status.agents)
    assert seen[-1].converged


def test_a_break_ends_a_long_wait_at_its_own_time(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual")
    bed.at(50, bed.agents["tx-1"].kill)
    with pytest.raises(AssertionError, match=r"at 50\.0\d+ s"), bed.always(all_online):
        bed.advance(1000)
    assert bed.now < 51


def test_a_condition_may_read_files_and_one_that_raises_is_a_break(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual", min_copies=2)
    bed.agents.link(rate=2000)
    versions = [bed.get("1")]
    with bed.always(lambda status: versions.append(bed.get("1")) or True):
        bed.edit("1")
    assert len(set(versions)) == 2
    with pytest.raises(AssertionError, match="no file named"), bed.always(lambda status: bed.get("absent")):
        pytest.fail("The condition is checked before the block begins.")


def test_an_edit_of_a_generated_file_outlasts_the_controller(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual")
    old = bed.get("3")
    assert bed.edit("3").library_changes["edited"] == ["3"]
    new = bed.get("3")
    bed.controller.restart()
    bed.wait_converged()
    assert bed.get("3") == new != old
    assert bed.verify().ok


@CLOCKS
def test_actions_run_in_order_of_time_and_a_failure_reaches_the_test(cachecast_testbed, clock):
    bed = cachecast_testbed(SMALL, STEEP, clock=clock)
    began = bed.now
    done = []
    bed.at(began + 0.6, lambda: done.append(("second", bed.now)))
    bed.at(began + 0.1, lambda: done.append(("first", bed.now)))
    bed.at(began + 1e6, lambda: done.append(("never", bed.now)))
    bed.wait_until(lambda status: len(done) == 2)
    assert [name for name, _ in done] == ["first", "second"]
    assert done[1][1] >= began + 0.599
    bed.at(0, lambda: bed.drain("tx-9"))
    with pytest.raises(cachecast.InputError, match="tx-9"):
        bed.advance(100)


def test_an_action_that_is_due_is_done_when_advance_returns(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual")
    bed.at(10, bed.agents["tx-3"].kill)
    bed.advance(10 - bed.now)
    assert not bed.agents["tx-3"].running


def test_a_wait_can_be_for_the_clock_or_for_a_far_action(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual", heartbeat=60, scrub=0)
    bed.wait_until(lambda status: bed.now >= 900)
    assert bed.now == 900
    bed.at(2000, bed.agents["tx-0"].kill)
    bed.wait_until(lambda status: not status.agents[0].online)
    with pytest.raises(TimeoutError, match="can never end"):
        bed.wait_until(lambda status: bed.now > 5 and status.epoch > 99)


def test_a_name_means_the_same_agent_after_a_retirement(cachecast_testbed):
    bed = cachecast_testbed(SMALL, STEEP, clock="virtual")
    bed.retire("tx-1")
    assert bed.agents["tx-2"].name == "tx-2"
    assert bed.agents[2].name == "tx-3"
    assert "tx-1" not in bed.agents
    with pytest.raises(KeyError, match="tx-0, tx-2, tx-3"):
        bed.agents["tx-1"]


@CLOCKS
def test_a_link_that_is_down_outlasts_the_controller(cachecast_testbed, clock):
    bed = cachecast_testbed(SMALL, STEEP, clock=clock)
    bed.agents["tx-1"].link(down=True)
    bed.controller.restart()
    bed.wait_until(lambda status: sum(agent.online for agent in status.agents) == 3)
    bed.advance(0.5)
    assert not bed.agents["tx-1"].status().online
    bed.agents["tx-1"].link()
    assert bed.agents["tx-1"].status().online


@CLOCKS
async def test_asynchronous_code_can_schedule_what_it_would_await(clock):
    async with cachecast.Testbed(SMALL, STEEP, clock=clock, scheme="merged") as bed:
        with bed.always(lambda status: status.least_copies >= 1):
            bed.at(bed.now + 0.1, lambda: bed.update(FLIPPED, wait=False))
            await asyncio.wait_for(bed.wait_until(lambda status: status.epoch == 2 and status.converged), 60)
        assert (await bed.verify()).ok
