import dataclasses

import pytest

from controller.fleet.identity import Identity
from controller.fleet.state import FleetState, ReplanReason
from controller.fleet.target import Target
from controller.members import Members
from protocol.messages import CANNOT_WRITE, Refusal, Report

FILE = bytes(32)
WHOLE = {FILE: ((0, 9),)}


def fleet_with_one_agent():
    target = Target(1, {bytes(32): {0: ((0, 9),)}}, {0: 9}, 9)
    fleet = FleetState(Members(1, 1), Identity("fleet"), target, 0, heartbeat=1, grace=30)
    ticket = fleet.on_report(Report(name="tx-0", session="s", serial=1), 0).ticket
    fleet.on_report(Report(name="tx-0", session="s", serial=2, ticket=ticket, held={}), 0)
    return fleet


def test_an_agent_is_offline_three_heartbeats_after_its_last_message_of_any_kind():
    fleet, online = fleet_with_one_agent(), []
    for second in range(1, 11):
        if second <= 5:
            fleet.on_heard(0, second)
        fleet.on_tick(second)
        online.append(fleet.transmitters[0].online)
    assert online == [True] * 8 + [False] * 2


def test_a_controller_that_was_frozen_does_not_blame_its_agents():
    fleet = fleet_with_one_agent()
    fleet.on_tick(1000)
    assert fleet.transmitters[0].online


class Agent:
    """Speaks for one transmitter, and obeys only when it is told to."""

    def __init__(self, fleet, /, number, held, session="s", **fields):
        self.fleet = fleet
        self.fields = {"name": f"tx-{number}", "session": session, "serial": 0, "held": held} | fields
        self.answer = self.report()
        if not isinstance(self.answer, Refusal):
            self.answer = self.report(ticket=self.answer.ticket)

    def report(self, now=0, **fields):
        self.fields |= fields
        self.fields["serial"] += 1
        return self.fleet.on_report(Report(revision=self.fields["serial"], **self.fields), now)

    def obey(self, manifest):
        self.report(step=manifest.step, epoch=manifest.epoch, held=manifest.holdings)


def on(holder, epoch=1):
    return Target(epoch, {FILE: {holder: ((0, 9),)}}, {0: 9, 1: 9}, 9)


def pair():
    return FleetState(Members(2, 2), Identity("fleet", may_inherit=False), on(0), 0, heartbeat=1, grace=3)


def settled_pair():
    fleet = pair()
    agents = [Agent(fleet, 0, WHOLE), Agent(fleet, 1, {})]
    for number, manifest in fleet.on_tick(0):
        agents[number].obey(manifest)
    assert fleet.converged
    return fleet, agents


def test_the_only_copy_goes_only_once_the_next_is_confirmed():
    fleet, agents = settled_pair()
    fleet.set_target(on(1, epoch=2))
    assert [tx.missing_bytes for tx in fleet.transmitters] == [0, 9]
    manifests = dict(fleet.on_tick(0))
    assert [manifests[tx].holdings for tx in (0, 1)] == [WHOLE, WHOLE]
    agents[0].obey(manifests[0])
    assert fleet.on_tick(0) == []
    assert [tx.state for tx in fleet.transmitters] == ["waiting", "filling"]
    agents[1].obey(manifests[1])
    ((number, last),) = fleet.on_tick(0)
    assert number == 0
    assert last.holdings == {}
    assert fleet.converged is False
    agents[0].obey(last)
    assert fleet.converged
    assert fleet.coverage.least() == 1
    assert fleet.reason_to_replace(0) is None


def test_a_manifest_is_repeated_after_a_heartbeat_until_it_is_answered():
    fleet = pair()
    agent = Agent(fleet, 0, {})
    first = fleet.on_tick(0)
    assert [fleet.on_tick(now) for now in (0.9, 1.1, 1.9)] == [[], first, []]
    agent.obey(first[0][1])
    assert fleet.on_tick(2.5) == []


def test_a_full_agent_gets_its_one_manifest_again_until_it_is_answered():
    """Only by trying that does it learn that its disk has room again."""
    target = Target(1, {FILE: {0: ((0, 9),), 1: ((0, 9),)}}, {1: 9}, 9, full=(0,))
    fleet = FleetState(Members(2, 2), Identity("fleet"), target, 0, heartbeat=1, grace=30)
    Agent(fleet, 0, WHOLE, problem=CANNOT_WRITE)
    lost = fleet.on_tick(0)
    assert [number for number, _ in lost] == [0]
    fleet.set_target(dataclasses.replace(target, epoch=2))
    assert fleet.on_tick(1.1) == lost


def test_a_rival_is_refused_but_the_agents_next_session_is_not():
    fleet, _ = settled_pair()
    assert "another live agent" in Agent(fleet, 0, {}, session="rival").answer.reason
    assert Agent(fleet, 0, WHOLE, session="next", previous_session="s").answer.ticket == fleet.transmitters[0].ticket


def test_another_fleets_store_and_an_unknown_name_are_refused():
    fleet = pair()
    assert "another fleet" in Agent(fleet, 0, WHOLE, fleet="theirs").answer.reason
    assert "tx-0 to tx-1" in Agent(fleet, 2, {}).answer.reason


def test_an_agent_is_planned_around_only_after_the_grace():
    fleet, agents = settled_pair()
    fleet.on_lost(0)
    seen = []
    for now in range(1, 5):
        agents[1].report(now)
        fleet.on_tick(now)
        seen.append(fleet.transmitters[0].state)
    assert seen == ["offline"] * 3 + ["out"]
    assert fleet.reason_to_replace(4) == ReplanReason.MEMBERSHIP
    assert fleet.coverage.below(1) == {FILE: 0}


def test_an_agent_from_a_later_epoch_stops_all_manifests_until_everyone_is_heard():
    fleet = pair()
    Agent(fleet, 0, WHOLE, epoch=7)
    assert fleet.on_tick(0) == []
    assert fleet.reason_to_replace(0) is None
    Agent(fleet, 1, {})
    assert fleet.reason_to_replace(0) == ReplanReason.ADOPT
    assert fleet.highest_epoch == 7


@pytest.mark.parametrize(("growth", "state"), [(0, "full"), (1, "filling")])
def test_a_disk_is_full_only_if_it_takes_nothing_for_the_grace(growth, state):
    fleet = pair()
    agent = Agent(fleet, 0, {})
    for now in range(6):
        agent.report(now, problem=CANNOT_WRITE, used=growth * now)
        fleet.on_tick(now)
    assert fleet.transmitters[0].state == state


@pytest.mark.parametrize("was_heard", [False, True])
def test_a_start_waits_a_moment_for_an_agent_that_was_out(was_heard):
    fleet = FleetState(
        Members(2, 2), Identity("fleet"), Target(1, {FILE: {0: ((0, 9),)}}, {0: 9}, 9), 0, heartbeat=1, grace=30
    )
    agent = Agent(fleet, 0, WHOLE)
    agent.obey(fleet.on_tick(0)[0][1])
    if was_heard:
        fleet.on_report(Report(name="tx-1", session="s", serial=1), 0)
    converged = []
    for now in range(1, 5):
        agent.report(now)
        fleet.on_tick(now)
        converged.append(fleet.converged)
    assert converged == [was_heard, was_heard, True, True]


def test_a_stalled_agent_that_finishes_is_cleared_by_its_report_and_not_only_by_the_next_tick():
    fleet = FleetState(Members(2, 2), Identity("fleet"), on(0), 0, heartbeat=1, grace=3)
    slow = Agent(fleet, 0, {})
    idle = Agent(fleet, 1, {})
    holder = fleet.transmitters[0]
    for second in range(1, 10):
        slow.report(second, missing=9)
        idle.report(second)
        fleet.on_tick(second)
    assert holder.is_stalled
    slow.report(9, step=holder.manifest.step, epoch=1, held=WHOLE, missing=0, used=9)
    assert holder.is_done
    assert not holder.is_stalled
