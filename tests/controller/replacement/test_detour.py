"""Three full agents. The first two are to swap a file, so only the third can make room."""

import pytest

from controller.fleet.target import Target
from controller.placement.holders import by_file, by_tx
from controller.replacement.detour import next_target

WHOLE = ((0, 10),)


def holding(*names):
    return {tx: dict.fromkeys((name.encode() for name in its_names), WHOLE) for tx, its_names in enumerate(names)}


def step(held, goal, capacities, **fields):
    target = Target(2, by_file(goal), dict(enumerate(capacities)), 20, pinned=True, **fields)
    return next_target(target, by_file(goal), held)[0]


def test_bytes_are_parked_in_free_room_and_the_pin_then_goes_on():
    held = holding("a", "b", "c")
    goal = holding("b", "a", "c")
    detour = step(held, goal, [10, 10, 20])
    assert detour.is_detour
    assert by_tx(detour.assignment, range(3)) == holding("b", "a", "ca")
    assert next_target(detour, by_file(goal), held)[0].assignment == by_file(goal)


@pytest.mark.parametrize(("floor", "parks"), [(None, False), (1, True), (2, False)])
def test_a_spare_copy_gives_way_only_if_the_floor_holds_without_it(floor, parks):
    after = step(holding("as", "b", "s"), holding("bs", "a", "s"), [20, 10, 10], floor=floor)
    assert after.is_detour == parks
    assert (2 in after.assignment[b"s"]) != parks
    assert after.floor == 1


def test_an_agent_that_still_lacks_its_own_bytes_takes_no_others():
    assert not step(holding("a", "b", ""), holding("b", "a", "c"), [10, 10, 20]).is_detour


def test_an_agent_that_is_away_takes_no_bytes():
    assert not step(holding("a", "b"), holding("b", "a", "c"), [10, 10, 20]).is_detour
