"""Sets of bytes: ranges within a file, and holdings across files."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import TypeAlias

# Half-open, rising, and never touching.
Ranges: TypeAlias = tuple[tuple[int, int], ...]
# By content hash. A file of which nothing is held has no entry.
Holdings: TypeAlias = dict[bytes, Ranges]
Span: TypeAlias = tuple[bytes, int, int]

# Files are hashed, sent and stored in parts that never cross a multiple of this.
CHUNK_BYTES = 1 << 20


def merged(ranges: Iterable[tuple[int, int]]) -> Ranges:
    result: list[tuple[int, int]] = []
    for start, stop in sorted(ranges):
        if result and start <= result[-1][1]:
            result[-1] = (result[-1][0], max(stop, result[-1][1]))
        elif start < stop:
            result.append((start, stop))
    return tuple(result)


def without(ranges: Ranges, removed: Ranges) -> Ranges:
    if not removed or ranges == removed:
        return () if removed else ranges
    result = []
    for start, stop in ranges:
        for low, high in removed:
            if low < stop and start < high:
                if start < low:
                    result.append((start, low))
                start = high
        if start < stop:
            result.append((start, stop))
    return tuple(result)


def within(ranges: Ranges, kept: Ranges) -> Ranges:
    if ranges == kept:
        return ranges
    return tuple([(max(a, low), min(b, high)) for a, b in ranges for low, high in kept if low < b and a < high])


def length(ranges: Ranges) -> int:
    return ranges[0][1] - ranges[0][0] if len(ranges) == 1 else sum(stop - start for start, stop in ranges)


def total(holdings: Holdings) -> int:
    return sum([stop - start for ranges in holdings.values() for start, stop in ranges])


def difference(holdings: Holdings, removed: Holdings) -> Holdings:
    return {
        digest: rest
        for digest, ranges in holdings.items()
        if (gone := removed.get(digest, ())) != ranges and (rest := without(ranges, gone))
    }


def intersection(holdings: Holdings, kept: Holdings) -> Holdings:
    return {digest: both for digest, ranges in holdings.items() if (both := within(kept.get(digest, ()), ranges))}


def add(holdings: Holdings, added: Iterable[Span]) -> Holdings:
    """Adds in place, and returns `holdings`."""
    for digest, start, stop in added:
        old = holdings.get(digest)
        holdings[digest] = merged([*old, (start, stop)]) if old else ((start, stop),)
    return holdings


def spans(holdings: Holdings) -> Iterator[Span]:
    return ((digest, start, stop) for digest, ranges in holdings.items() for start, stop in ranges)


def first(holdings: Holdings, amount: int) -> Holdings:
    """The first `amount` bytes of the holdings."""
    found: Holdings = {}
    for digest, start, stop in spans(holdings):
        if amount > 0:
            add(found, [(digest, start, min(stop, start + amount))])
            amount -= stop - start
    return found


def batches(whole: Iterable[Span], most_bytes: int) -> Iterator[list[Span]]:
    waiting = deque(whole)
    while batch := next_batch(waiting, most_bytes):
        yield batch


def next_batch(
    waiting: deque[Span], most_bytes: int, most_spans: int = 1 << 20, *, splits_chunks: bool = True
) -> list[Span]:
    """Takes bytes off the front, cut at chunk ends, within both limits.

    Unless it `splits_chunks`, a span that is over `most_bytes` is a batch by itself.
    """
    longest = most_bytes if splits_chunks else CHUNK_BYTES
    batch: list[Span] = []
    room = most_bytes
    while waiting and len(batch) < most_spans:
        digest, start, stop = waiting[0]
        end = min(stop, start + longest, (start // CHUNK_BYTES + 1) * CHUNK_BYTES)
        if batch and end - start > room:
            break
        if end < stop:
            waiting[0] = (digest, end, stop)
        else:
            waiting.popleft()
        if start < end:
            batch.append((digest, start, end))
            room -= end - start
    return batch


def check(holdings: Holdings) -> None:
    """Raises ValueError unless holdings from the wire are in the one proper form."""
    for digest, ranges in holdings.items():
        if len(digest) != 32 or not 0 < len(ranges) <= 10_000:
            raise ValueError("each file needs a 32-byte hash and from 1 to 10,000 ranges")
        previous = -1
        for start, stop in ranges:
            if not previous < start < stop < 1 << 50:
                raise ValueError("ranges must rise and not touch")
            previous = stop
