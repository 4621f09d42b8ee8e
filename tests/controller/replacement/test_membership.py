import dataclasses

import numpy as np
import pytest

from cachecast import InputError, Topology
from controller.delivery.topology import record_of, topology_of
from controller.members import Members
from controller.replacement.membership import topology_for, with_added
from controller.settings import Settings
from protocol.control import Add
from protocol.messages import MAX_AGENTS
from tests.controller.replacement.bench import NETWORK

PLAIN = Settings(network=NETWORK, state="")
USERS = [(10.0 * user, 0.0) for user in range(12)]
TOWN = Topology.from_positions(users=USERS, transmitters=[(0, 5), (30, 5), (60, 5), (90, 5)])


def added_to(topology, **request):
    settings = dataclasses.replace(PLAIN, topology=record_of(topology))
    return topology_of(with_added(settings, Add(**request)).topology)


@pytest.mark.parametrize(
    ("request_", "cause"),
    [(Add(key="k" * 40), "--keys"), (Add(losses=[80.0] * 12), "no topology"), (Add(position=[1, 2]), "no topology")],
)
def test_what_a_plain_fleet_has_no_use_for_is_refused(request_, cause):
    with pytest.raises(InputError, match=cause):
        with_added(PLAIN, request_)


def test_names_run_out():
    with pytest.raises(InputError, match="at most"):
        with_added(dataclasses.replace(PLAIN, changed_members=Members(4, MAX_AGENTS)), Add())


def test_an_agent_beside_another_has_its_losses_unless_it_is_given_its_own():
    assert added_to(TOWN, position=[30, 5]).loss_db[:, 4] == pytest.approx(TOWN.loss_db[:, 1])
    own = added_to(TOWN, position=[30, 5], losses=[80.0] * 12)
    assert own.loss_db[:, 4].tolist() == [80] * 12
    assert own.transmitter_positions[4, :2].tolist() == [30, 5]


def test_an_agent_with_no_position_is_shown_beside_the_user_who_hears_it_best():
    losses = [60.0 if user == 7 else 90.0 for user in range(12)]
    assert added_to(TOWN, losses=losses).transmitter_positions[4, :2].tolist() == [70, 0]


@pytest.mark.parametrize("request_", [{}, {"losses": [80.0]}, {"position": [1, 2]}])
def test_a_topology_of_losses_needs_one_for_every_user(request_):
    with pytest.raises(InputError, match="--losses to all 12 users"):
        added_to(Topology(TOWN.loss_db, 100), **request_)


def columns(*losses, users=2):
    return record_of(Topology(np.tile(np.array(losses, dtype=float), (users, 1)), 100))


@pytest.mark.parametrize(
    ("members", "given", "kept", "expected"),
    [
        (Members(2, 3), [61, 62], [71, 72, 73], [61, 62, 73]),
        (Members(3, 3, retired=(0,)), [61, 62, 63], None, [61, 62, 63]),
        (Members(2, 3, retired=(0,)), [61, 62], None, [np.inf, 61, 62]),
        (Members(2, 3, retired=(0,)), [61, 62], [71, 72, 73], [71, 61, 62]),
        (Members(2, 3, retired=(0,)), [71, 72], [71, 72, 73], [71, 72, 73]),
    ],
    ids=["added", "retired", "for the members", "for the members, anew", "as it was configured"],
)
def test_a_restarts_topology_gets_a_column_for_every_number(members, given, kept, expected):
    found = topology_for(members, columns(*given), kept and columns(*kept))
    assert topology_of(found).loss_db[0].tolist() == expected


@pytest.mark.parametrize("kept", [None, columns(71, 72), columns(71, 72, 73, users=3)])
def test_an_added_agent_whose_losses_are_nowhere_is_named(kept):
    with pytest.raises(InputError, match="no losses for tx-2"):
        topology_for(Members(2, 3), columns(61, 62), kept)
