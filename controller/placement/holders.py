"""Who holds which bytes of each file."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TypeAlias

from protocol import ranges
from protocol.ranges import Holdings, Ranges

# One file's ranges, by the number of the transmitter that holds them.
Holders: TypeAlias = dict[int, Ranges]
Assignment: TypeAlias = dict[bytes, Holders]


def segments(held_by: Holders, cuts: Iterable[int] = ()) -> list[tuple[int, int, list[int]]]:
    """The stretches between all range ends and `cuts`, each with its holders."""
    edges = set(cuts)
    for held in held_by.values():
        for pair in held:
            edges.update(pair)
    return [
        (start, stop, [tx for tx, held in held_by.items() for low, high in held if low <= start < high])
        for start, stop in pairwise(sorted(edges))
    ]


def least_copies(held_by: Holders, size: int) -> int:
    """The holders of the scarcest byte."""
    whole = ((0, size),)
    parts = {tx: held for tx, held in held_by.items() if held != whole}
    if len(parts) < 2:
        return len(held_by) - len(parts)
    return len(held_by) - len(parts) + min(len(holders) for _, _, holders in segments(parts, (0, size)))


def by_file(holdings: Mapping[int, Holdings]) -> Assignment:
    assignment: Assignment = {}
    for tx, held in holdings.items():
        for digest, part in held.items():
            assignment.setdefault(digest, {})[tx] = part
    return assignment


def by_tx(assignment: Assignment, txs: Iterable[int]) -> dict[int, Holdings]:
    holdings: dict[int, Holdings] = {tx: {} for tx in txs}
    for digest, held_by in assignment.items():
        for tx, part in held_by.items():
            holdings[tx][digest] = part
    return holdings


def stored_bytes(held_by: Holders) -> int:
    return sum([stop - start for held in held_by.values() for start, stop in held])


def topped_up(
    held: Assignment, sizes: Mapping[bytes, int], least: int, capacities: Mapping[int, int]
) -> Assignment | None:
    """What is held, and in the room that is free the copies that bytes lack of `least`. None if those do not fit.

    A file of which anything is held gets at least one whole copy. Bytes past a file's end fit nowhere.
    """
    free = {tx: capacities[tx] - ranges.total(holdings) for tx, holdings in by_tx(held, capacities).items()}
    found = {digest: dict(held_by) for digest, held_by in held.items()}
    for digest, held_by in found.items():
        wanted = max(least, bool(held_by))
        for start, stop, holders in segments(held_by, (0, sizes[digest])):
            if stop > sizes[digest]:
                return None
            lacking = wanted - len(holders)
            if lacking <= 0:
                continue
            roomiest = sorted(free.keys() - holders, key=lambda tx: (-free[tx], tx))[:lacking]
            if len(roomiest) < lacking or free[roomiest[-1]] < stop - start:
                return None
            for tx in roomiest:
                held_by[tx] = ranges.merged([*held_by.get(tx, ()), (start, stop)])
                free[tx] -= stop - start
    return found if min(free.values()) >= 0 else None


def movement(old: Assignment, new: Assignment) -> tuple[int, int]:
    """The bytes to fetch to get from one to the other, and the fewest that the change in copies needs."""
    moved = 0
    least = 0
    for digest, held_by in new.items():
        before = old.get(digest, {})
        if held_by == before:
            continue
        for tx, part in held_by.items():
            had = before.get(tx, ())
            if part != had:
                moved += ranges.length(ranges.without(part, had))
        least += max(0, stored_bytes(held_by) - stored_bytes(before))
    return moved, least
