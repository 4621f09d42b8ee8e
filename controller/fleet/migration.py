"""The next safe manifest on the way from what a transmitter holds to what it should.

A copy may go only while enough others are confirmed and staying: at least `least_copies`, and all but
one of those that the target has. What must stay meanwhile takes room, so some fetches wait their turn.

Every step costs a pass over all that the agent holds, and every part of a chunk costs an origin the whole chunk. So a
sliver of room is left unused. If all then wait on each other, the moves are dealt again from what is held.
"""

from controller.fleet.target import Target
from controller.fleet.transmitter import Transmitter
from controller.placement.holders import Assignment, Holders, segments
from protocol import ranges
from protocol.ranges import CHUNK_BYTES, Holdings, Ranges

# A step that is not the last takes at least this share of all that the agent has to fetch for the target.
LEAST_STEP = 1 / 64
# Where dealing again has not helped so many times, any room is used.
_STALLS_BEFORE_ANY_STEP = 3


def must_stay(leaving: Holdings, safe: Assignment, target: Target) -> Holdings:
    """The part of `leaving` that assigned files cannot spare yet. `safe` still counts the one that would drop it."""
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
    tx: Transmitter, staying: Holdings, promised: Holdings, room: int, *, safe: Assignment, target: Target
) -> Holdings:
    """The holdings that stay, and as much more as fits in `room`: what was promised, then the scarcest files."""

    def urgency(digest: bytes) -> tuple[int, int]:
        """Files that will have no copy to spare go first, while the spare copies of others still lend their room."""
        return _copies_of(lacking[digest], safe.get(digest)), len(target.assignment[digest])

    lacking = ranges.difference(tx.wanted, tx.safe)
    scarcest = sorted(lacking, key=urgency)
    if not staying:
        return {digest: tx.wanted[digest] for digest in scarcest} | tx.wanted

    kept = ranges.intersection(tx.wanted, tx.safe)
    room -= ranges.total(kept)
    lacking = {digest: lacking[digest] for digest in scarcest}
    manifest = _fitting(ranges.intersection(lacking, promised), room, splits=True)
    is_desperate = target.stalls >= _STALLS_BEFORE_ANY_STEP and not target.pinned
    rest = ranges.difference(lacking, promised)
    # A pin cannot be dealt again, so it uses part of a chunk before it gives up any copy.
    more = _fitting(rest, room - ranges.total(manifest), splits=target.pinned or is_desperate)
    if is_desperate or ranges.total(more) >= LEAST_STEP * tx.move_bytes or more == rest:
        ranges.add(manifest, ranges.spans(more))
    ranges.add(manifest, ranges.spans(kept))
    return ranges.add(manifest, ranges.spans(staying))


def _fitting(wanted: Holdings, room: int, *, splits: bool) -> Holdings:
    """As much of what is wanted as fits, in order. A range is cut only at the end of a chunk, unless it `splits`."""
    fitting: Holdings = {}
    for digest, start, stop in ranges.spans(wanted):
        end = start + room
        if end < stop and not splits:
            end -= end % CHUNK_BYTES
        end = min(end, stop)
        if start < end:
            ranges.add(fitting, [(digest, start, end)])
            room -= end - start
    return fitting


def _copies_of(part: Ranges, held_by: Holders | None) -> int:
    first = part[0][0]
    return sum(start <= first < stop for held in held_by.values() for start, stop in held) if held_by else 0
