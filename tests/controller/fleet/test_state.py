from controller.fleet.state import Fleet
from controller.fleet.target import Identity, Target
from protocol.messages import Report


def fleet_with_one_agent():
    target = Target(1, {bytes(32): {0: ((0, 9),)}}, {0: 9}, 9)
    fleet = Fleet(1, Identity("fleet"), target, 0, heartbeat=1, grace=30)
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
