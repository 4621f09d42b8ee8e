"""Who holds which bytes of each file."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TypeAlias

from protocol import ranges
from protocol.ranges import Holdings, Ranges

# One file's ranges, by the seat of the transmitter that holds them.
Spread: TypeAlias = dict[int, Ranges]
Assignment: TypeAlias = dict[bytes, Spread]


def segments(spread: Spread, cuts: Iterable[int] = ()) -> list[tuple[int, int, list[int]]]:
    """The stretches between all range ends and `cuts`, each with its holders."""
    edges = set(cuts)
    for held in spread.values():
        for pair in held:
            edges.update(pair)
    return [
        (start, stop, [seat for seat, held in spread.items() for low, high in held if low <= start < high])
        for start, stop in pairwise(sorted(edges))
    ]


def by_file(holdings: Mapping[int, Holdings]) -> Assignment:
    assignment: Assignment = {}
    for seat, held in holdings.items():
        for digest, part in held.items():
            assignment.setdefault(digest, {})[seat] = part
    return assignment


def by_seat(assignment: Assignment, seats: Iterable[int]) -> dict[int, Holdings]:
    holdings: dict[int, Holdings] = {seat: {} for seat in seats}
    for digest, spread in assignment.items():
        for seat, part in spread.items():
            holdings[seat][digest] = part
    return holdings


def stored_bytes(spread: Spread) -> int:
    return sum([stop - start for held in spread.values() for start, stop in held])


def movement(old: Assignment, new: Assignment) -> tuple[int, int]:
    """The bytes to fetch to get from one to the other, and the fewest that the change in copies needs."""
    moved = least = 0
    for digest, spread in new.items():
        if spread != (before := old.get(digest, {})):
            for seat, part in spread.items():
                if part != (had := before.get(seat, ())):
                    moved += ranges.length(ranges.without(part, had))
            least += max(0, stored_bytes(spread) - stored_bytes(before))
    return moved, least
