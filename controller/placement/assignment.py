"""Deals copies to transmitters, keeping in place whatever it can.

On empty caches of equal size, giving each copy to the transmitter with the most room is the paper's
cyclic deal (Appendix A). Whole copies are dealt even where they overflow. The overflow then flows to
those with room, which is the only time that a copy is split.
"""

import heapq
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.placement.holders import Assignment, segments
from protocol import ranges
from protocol.arrays import FloatArray, IntArray

# Split copies, per transmitter: left alone up to the first, and rejoined at any cost above the second.
_SPLITS_TOLERATED, _SPLITS_AT_MOST = 2, 8


class Want(NamedTuple):
    """`whole` copies of a file, and one more of its bytes before `cut`: memory sharing."""

    digest: bytes
    size: int
    whole: int
    cut: int


def wants(digests: Sequence[bytes], sizes: IntArray, copies: FloatArray, capacities: Sequence[int]) -> list[Want]:
    """The copies in bytes. Where they cannot be dealt, fractions give way first, then whole copies."""
    copies = copies.round(9).clip(max=len(capacities))
    for fallback in np.floor(copies), np.full(len(copies), np.floor(copies.min())), np.ones(len(copies)):
        if _can_be_dealt(sizes, copies, capacities):
            break
        if _can_be_dealt(sizes, fallback, capacities):
            low, high = 0.0, 1.0
            for _ in range(30):
                middle = (low + high) / 2
                fits = _can_be_dealt(sizes, fallback + middle * (copies - fallback), capacities)
                low, high = (middle, high) if fits else (low, middle)
            copies = fallback + low * (copies - fallback)
    whole, cut = _in_bytes(sizes, copies)
    return list(map(Want, digests, sizes.tolist(), whole.tolist(), cut.tolist()))


def _in_bytes(sizes: IntArray, copies: FloatArray) -> tuple[IntArray, IntArray]:
    return np.divmod(np.floor(sizes * copies + 1e-6).astype(np.int64), sizes)


def _can_be_dealt(sizes: IntArray, copies: FloatArray, capacities: Sequence[int]) -> bool:
    """Gale and Ryser: the most copied bytes must fit, with no transmitter taking a byte twice."""
    whole, cut = _in_bytes(sizes, copies)
    amounts = np.zeros(int(whole.max()) + 2, dtype=np.int64)
    np.add.at(amounts, np.concatenate([whole, whole + 1]), np.concatenate([sizes - cut, cut]))
    counts = np.flatnonzero(amounts)[::-1]
    distinct, stored = amounts[counts].cumsum(), (amounts[counts] * counts).cumsum()
    return bool((stored <= np.minimum(distinct[:, None], np.array(capacities)).sum(axis=1)).all())


def assign(
    wanted: Sequence[Want], capacities: Mapping[int, int], current: Assignment, *, tidy: bool = True
) -> Assignment:
    """Give every file exactly its copies. `tidy` allows a few extra moves to rejoin split ones."""
    dealer = _Dealer(wanted, capacities, current)
    short, surplus = dealer.survey()
    if tidy and (short or surplus):
        short = {*short, *dealer.dissolve_splits()}
    ordered = sorted((want for want in wanted if want in short), key=lambda want: -want.size)
    # Changes that leave no choice come first, so that the others can even out the load.
    ordered = [want for want in ordered if not dealer.extend(want)]
    for want in sorted(surplus, key=lambda want: len(dealer.assignment[want.digest]) > want.whole + 1):
        dealer.trim(want)
    dealer.deal(ordered)
    for tx in capacities:
        dealer.relieve(tx)
    return dealer.assignment


class _Dealer:
    def __init__(self, wanted: Sequence[Want], capacities: Mapping[int, int], current: Assignment) -> None:
        self.wanted, self.current = {want.digest: want for want in wanted}, current
        self.room = dict(capacities)
        self.files: dict[int, dict[bytes, None]] = {tx: {} for tx in capacities}
        self.assignment: Assignment = {want.digest: {} for want in wanted}
        for digest, size, _, _ in wanted:
            for tx, held in current.get(digest, {}).items():
                if tx in capacities and held[-1][1] <= size:
                    self.assignment[digest][tx], self.files[tx][digest] = held, None
                    self.room[tx] -= ranges.length(held)

    def survey(self) -> tuple[set[Want], list[Want]]:
        """The files with too few copies of some byte, and those with too many."""
        short, surplus = set(), []
        known: dict[object, list[int]] = {}
        for want in self.wanted.values():
            # Files of one size and sub-library mostly lie alike, whoever holds them.
            shape = want[1:], *self.assignment[want.digest].values()
            if (lacks := known.get(shape)) is None:
                lacks = known[shape] = [lack for _, _, _, lack in self._lacks(want, want.cut)]
            if max(lacks) > 0:
                short.add(want)
            if min(lacks) < 0:
                surplus.append(want)
        return short, surplus

    def dissolve_splits(self) -> Iterator[Want]:
        """Drop the smallest strays, so that the rest of their copy grows back whole."""
        strays = []
        for want in self.wanted.values():
            if extra := _splits(self.assignment[want.digest]):
                held = self.assignment[want.digest].items()
                parts = sorted((b - a, tx, a, b) for tx, part in held for a, b in part if b - a < want.size)
                strays += [(*part, want) for part in parts[:extra]]
        txs = len(self.room)
        allowance = txs * sum(want.size for want in self.wanted.values()) / len(self.wanted) / 8
        for done, (size, tx, start, stop, want) in enumerate(sorted(strays)):
            allowance -= size
            if len(strays) - done <= txs * (_SPLITS_TOLERATED if allowance >= 0 else _SPLITS_AT_MOST):
                return
            self._take(want.digest, tx, start, stop)
            yield want

    def extend(self, want: Want) -> bool:
        """Fill gaps from transmitters that already hold another part of the file. True if none is left."""
        filled = bool(self.assignment[want.digest])
        for cut in dict.fromkeys((0, want.cut)) if filled else ():
            for start, stop, holders, lack in self._lacks(want, cut):
                txs = self._neighbours(want, start, stop, holders)[:lack] if lack > 0 else []
                filled &= len(txs) >= lack
                for tx in txs:
                    self._give(want.digest, tx, start, stop)
        return filled

    def trim(self, want: Want) -> None:
        """From the end back, so that the copy which loses its tail is the one that is cut further."""
        held_by = self.assignment[want.digest]
        for start, stop, holders, lack in reversed(self._lacks(want, want.cut)):
            if lack < 0:
                holders.sort(key=lambda tx: (ranges.length(held_by[tx]), self.room[tx]))
                for tx in holders[:-lack]:
                    self._take(want.digest, tx, start, stop)

    def deal(self, wanted: Sequence[Want]) -> None:
        """All whole copies first, so that the partial ones are spread evenly too."""
        roomiest = sorted((-room, tx) for tx, room in self.room.items())
        for want, cut in [(want, 0) for want in wanted] + [(want, want.cut) for want in wanted if want.cut]:
            for start, stop, holders, lack in self._lacks(want, cut):
                if lack <= 0:
                    continue
                chosen, passed = self._neighbours(want, start, stop, holders)[:lack], set()
                while len(chosen) < lack:
                    room, tx = heapq.heappop(roomiest)
                    if -room == self.room[tx]:
                        passed.add(tx)
                        chosen += [] if tx in holders or tx in chosen else [tx]
                for tx in chosen:
                    self._give(want.digest, tx, start, stop)
                for tx in passed.union(chosen):
                    heapq.heappush(roomiest, (-self.room[tx], tx))

    def relieve(self, tx: int) -> None:
        def handiness(digest: bytes) -> tuple[bool, bool, int]:
            """Parts of split copies go first, then what has not been fetched yet, then the smallest."""
            size = ranges.length(self.assignment[digest][tx])
            stray = size < self.wanted[digest].size and _splits(self.assignment[digest]) > 0
            return not stray, tx in self.current.get(digest, ()), size

        if self.room[tx] < 0:
            self.files[tx] = dict.fromkeys(sorted(self.files[tx], key=handiness))
        while self.room[tx] < 0:
            path = self._way_to_room(tx)
            amount = min(-self.room[tx], self.room[path[0][1]], *(b - a for _, _, _, a, b in path))
            for giver, taker, digest, _, stop in path:
                self._take(digest, giver, stop - amount, stop)
                self._give(digest, taker, stop - amount, stop)

    def _way_to_room(self, source: int) -> list[tuple[int, int, bytes, int, int]]:
        """The shortest chain of hand-overs that ends where there is room, last link first."""
        unvisited = sorted(self.room.keys() - {source}, key=lambda tx: (-self.room[tx], tx))
        paths: deque[tuple[int, list[tuple[int, int, bytes, int, int]]]] = deque([(source, [])])
        while paths:
            giver, path = paths.popleft()
            for taker in list(unvisited):
                for digest in self.files[giver]:
                    held_by = self.assignment[digest]
                    if lacked := ranges.without(held_by[giver], held_by.get(taker, ())):
                        longer = [(giver, taker, digest, *lacked[-1]), *path]
                        if self.room[taker] > 0:
                            return longer
                        unvisited.remove(taker)
                        paths.append((taker, longer))
                        break
        raise ValueError("these copies do not fit these capacities")

    def _lacks(self, want: Want, cut: int) -> list[tuple[int, int, list[int], int]]:
        held_by = self.assignment[want.digest]
        stretches = segments(held_by, (0, cut, want.size)) if held_by or cut else [(0, want.size, [])]
        return [(a, b, holders, want.whole + (a < cut) - len(holders)) for a, b, holders in stretches]

    def _neighbours(self, want: Want, start: int, stop: int, holders: list[int]) -> list[int]:
        """Those that hold other parts of the file, first the ones whose part touches this stretch."""
        held_by = self.assignment[want.digest]
        if len(held_by) == len(holders):
            return []

        def apartness(tx: int) -> tuple[int, int]:
            return -sum((b == start) + (a == stop) for a, b in held_by[tx]), -self.room[tx]

        return sorted((tx for tx in held_by if tx not in holders), key=apartness)

    def _give(self, digest: bytes, tx: int, start: int, stop: int) -> None:
        held = self.assignment[digest].get(tx)
        self._set(digest, tx, ranges.merged([*held, (start, stop)]) if held else ((start, stop),))

    def _take(self, digest: bytes, tx: int, start: int, stop: int) -> None:
        self._set(digest, tx, ranges.without(self.assignment[digest][tx], ((start, stop),)))

    def _set(self, digest: bytes, tx: int, held: ranges.Ranges) -> None:
        held_by = self.assignment[digest]
        self.room[tx] += (ranges.length(held_by[tx]) if tx in held_by else 0) - ranges.length(held)
        if held:
            held_by[tx], self.files[tx][digest] = held, None
        elif tx in held_by:
            del held_by[tx], self.files[tx][digest]


def _splits(held_by: dict[int, ranges.Ranges]) -> int:
    """Every unsplit copy starts at byte 0, so each range that starts elsewhere is one split."""
    return len([start for held in held_by.values() for start, _ in held if start])
