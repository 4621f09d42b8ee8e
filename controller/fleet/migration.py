"""The next safe manifest on the way from what a transmitter holds to what it should.

A copy may go only while enough others are confirmed and staying: at least `least_copies`, and all but
one of those that the target has. What must stay meanwhile takes room, so some fetches wait their turn.
"""

from controller.fleet.target import Target
from controller.placement.holders import Assignment, Holders, segments
from protocol import ranges
from protocol.ranges import Holdings, Ranges


def must_stay(leaving: Holdings, safe: Assignment, target: Target) -> Holdings:
    """The part of `leaving` that cannot be spared yet. `safe` still counts the one that wants to drop it."""
    return {
        digest: kept
        for digest, part in leaving.items()
        if digest in target.assignment and (kept := _needed(part, safe[digest], target.assignment[digest], target))
    }


def copies_to_keep(planned: int, target: Target) -> int:
    usual = min(planned, max(target.least_copies, planned - 1))
    return usual if target.floor is None else min(usual, target.floor)


def _needed(part: Ranges, safe: Holders, wanted: Holders, target: Target) -> Ranges:
    needed = []
    # Negative numbers stand for the target's holders, so that one sweep counts both.
    for start, stop, txs in segments(safe | {~tx: held for tx, held in wanted.items()}):
        planned = sum(tx < 0 for tx in txs)
        if len(txs) - planned - 1 < copies_to_keep(planned, target):
            needed.append((start, stop))
    return ranges.within(part, ranges.merged(needed))


def next_manifest(
    wanted: Holdings, held: Holdings, staying: Holdings, promised: Holdings, capacity: int, safe: Assignment
) -> Holdings:
    """As much of `wanted` as fits beside `staying`: what was already promised, then the scarcest files."""
    lacking = ranges.difference(wanted, held)
    scarcest = sorted(lacking, key=lambda digest: _copies_of(lacking[digest], safe.get(digest)))
    if not staying:
        return {digest: wanted[digest] for digest in scarcest} | wanted
    kept = ranges.add(ranges.intersection(wanted, held), ranges.spans(staying))
    lacking = {digest: lacking[digest] for digest in scarcest}
    room = capacity - ranges.total(kept)
    manifest: Holdings = {}
    for queue in ranges.intersection(lacking, promised), ranges.difference(lacking, promised):
        for digest, start, stop in ranges.spans(queue):
            if room > 0:
                ranges.add(manifest, [(digest, start, min(stop, start + room))])
                room -= stop - start
    return ranges.add(manifest, ranges.spans(kept))


def _copies_of(part: Ranges, held_by: Holders | None) -> int:
    first = part[0][0]
    return sum(start <= first < stop for held in held_by.values() for start, stop in held) if held_by else 0
