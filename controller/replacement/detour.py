"""A way on for an assignment with chosen holders whose moves wait on each other, as when two full agents swap files.

The planner's own placements are simply dealt again, but a pin or a scheme may say who holds what. So the gentlest
step that helps is taken: park bytes in free room, keep fewer spare copies, or park bytes in place of spare
copies. Only where all caches are full of sole copies does a byte leave one before it reaches the next.
"""

import dataclasses

from controller.fleet.migration import LEAST_STEP
from controller.fleet.target import Target
from controller.placement.holders import Assignment, by_file, by_tx
from protocol import ranges
from protocol.ranges import Holdings


def next_target(target: Target, goal: Assignment, held: dict[int, Holdings]) -> tuple[Target, str]:
    """The target to try next, and the reason in words."""
    what = "the pin" if target.pinned else "the placement"
    if target.is_detour:
        return dataclasses.replace(target, assignment=goal, is_detour=False), f"{what} goes on after a detour"
    stalled = f"{what}'s moves waited on each other, so "
    if parked := _parked(target, goal, held, give_up_spares=target.floor is not None):
        return dataclasses.replace(target, assignment=parked, is_detour=True), stalled + "some bytes take a detour"
    floor = target.least_copies if target.floor is None else max(0, target.floor - 1)
    outcome = f"bytes keep {floor} copies on the way" if floor else "some bytes are uncovered until they are fetched"
    return dataclasses.replace(target, floor=floor), stalled + outcome


def _parked(target: Target, goal: Assignment, held: dict[int, Holdings], give_up_spares: bool) -> Assignment | None:
    """The goal, with one agent that has finished also holding bytes that another is waiting to drop."""
    wanted = by_tx(goal, {*target.capacities, *held})
    leaving = {
        tx: ranges.difference({d: part for d, part in its_bytes.items() if goal.get(d)}, wanted[tx])
        for tx, its_bytes in held.items()
    }
    # Only an agent that still lacks something is helped by room.
    blocking = {
        tx: its_bytes for tx, its_bytes in leaving.items() if its_bytes and ranges.difference(wanted[tx], held[tx])
    }
    best: tuple[int, int, Holdings] | None = None
    for helper, capacity in target.capacities.items():
        if helper not in held or leaving[helper] or ranges.difference(wanted[helper], held[helper]):
            continue
        spare = _spare(helper, wanted, held, target.floor or 1) if give_up_spares else {}
        kept = ranges.difference(wanted[helper], spare)
        for its_bytes in blocking.values():
            movable = ranges.difference(its_bytes, wanted[helper])
            room = capacity - ranges.total(kept)
            amount = min(room, ranges.total(movable))
            if amount > (best[0] if best else 0) and amount >= LEAST_STEP * ranges.total(movable):
                given_up = ranges.first(spare, amount - (capacity - ranges.total(wanted[helper])))
                after = ranges.add(
                    ranges.difference(wanted[helper], given_up), ranges.spans(ranges.first(movable, amount))
                )
                best = amount, helper, after
    return {digest: {} for digest in goal} | by_file(wanted | {best[1]: best[2]}) if best else None


def _spare(helper: int, wanted: dict[int, Holdings], held: dict[int, Holdings], floor: int) -> Holdings:
    """The helper's files that enough others hold, and are to keep."""
    keeping = by_file({tx: ranges.intersection(holdings, wanted[tx]) for tx, holdings in held.items() if tx != helper})
    return {
        digest: part
        for digest, part in wanted[helper].items()
        if sum(other == part for other in keeping.get(digest, {}).values()) >= floor
    }
