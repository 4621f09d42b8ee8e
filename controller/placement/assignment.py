"""Deals copies to transmitters, keeping in place whatever it can.

On empty caches of equal size, giving each copy to the transmitter with the most room is the paper's
cyclic deal (Appendix A). Whole copies are dealt even where they overflow. The overflow then flows to
those with room, which is the only time that a copy is split.

With a topology, a new file goes to one of the holder sets of a `Spread`. A copy that is added or dropped later is
chosen by how the users are covered, among the transmitters that are about as good for the balance of the caches.
"""

import heapq
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.delivery.placement import HolderSet
from controller.placement.holders import Assignment, segments, stored_bytes
from controller.placement.spread import Spread
from protocol import ranges
from protocol.array_types import FloatArray, IntArray

# Split copies, per transmitter: left alone up to the first, and rejoined at any cost above the second.
_SPLITS_TOLERATED = 2
_SPLITS_AT_MOST = 8
# Between the two, rejoining may move so many files a transmitter, and with a topology this share of the move.
_FILES_FOR_TIDYING = 1 / 8
_SHARE_FOR_TIDYING = 0.02
# Coverage chooses among those that have this much of the roomiest one's room, so that all fill up together.
_LEAST_SHARE_OF_ROOM = 0.5
_BISECTIONS = 30
_BISECTION_ERROR = 1e-7


class Want(NamedTuple):
    """A demand for `whole` copies of a file, and one more of its bytes before `cut`: memory sharing."""

    digest: bytes
    size: int
    whole: int
    cut: int


class _Segment(NamedTuple):
    """Bytes of a file that have the same holders. `lack` is the copies that they still need, or less than 0."""

    start: int
    stop: int
    holders: list[int]
    lack: int


class _HandOver(NamedTuple):
    giver: int
    taker: int
    digest: bytes
    start: int
    stop: int


def clipped_to_capacity(sizes: IntArray, copies: FloatArray, capacities: Sequence[int]) -> FloatArray:
    """Copies that can be dealt. Fractions give way first, then whole copies. Files that had the same keep the same."""
    copies = copies.round(9).clip(max=len(capacities))
    fewest = int(copies.min(where=copies > 0, initial=len(capacities)))
    for fallback in np.floor(copies), np.minimum(copies, fewest), copies.clip(max=1):
        if _can_be_dealt(sizes, copies, capacities):
            break
        if _can_be_dealt(sizes, fallback, capacities):
            copies = _furthest_that_fit(sizes, fallback, copies, capacities)
    return copies


def _furthest_that_fit(sizes: IntArray, start: FloatArray, goal: FloatArray, capacities: Sequence[int]) -> FloatArray:
    """The most copies that fit, on the straight line from copies that can be dealt to copies that cannot."""
    low = 0.0
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        trial = start + middle * (goal - start)
        if trial @ sizes <= sum(capacities) and _can_be_dealt(sizes, trial, capacities):
            low = middle
        else:
            high = middle
    copies = start + low * (goal - start)
    # What is only the bisection's error must not turn whole copies into memory sharing.
    whole = copies.round()
    rounded = np.where(np.abs(copies - whole) < _BISECTION_ERROR, whole, copies)
    return rounded if _can_be_dealt(sizes, rounded, capacities) else copies


def wants(digests: Sequence[bytes], sizes: IntArray, copies: FloatArray) -> list[Want]:
    """The copies in bytes."""
    whole, cut = _in_bytes(sizes, copies)
    return list(map(Want, digests, sizes.tolist(), whole.tolist(), cut.tolist()))


def _in_bytes(sizes: IntArray, copies: FloatArray) -> tuple[IntArray, IntArray]:
    return np.divmod(np.floor(sizes * copies + 1e-6).astype(np.int64), sizes)


def _can_be_dealt(sizes: IntArray, copies: FloatArray, capacities: Sequence[int]) -> bool:
    """Gale and Ryser: the most copied bytes must fit, with no transmitter taking a byte twice."""
    whole, cut = _in_bytes(sizes, copies)
    amounts = np.zeros(int(whole.max(initial=0)) + 2, dtype=np.int64)
    np.add.at(amounts, np.concatenate([whole, whole + 1]), np.concatenate([sizes - cut, cut]))
    counts = np.flatnonzero(amounts)[::-1]
    distinct = amounts[counts].cumsum()
    stored = (amounts[counts] * counts).cumsum()
    return bool((stored <= np.minimum(distinct[:, None], np.array(capacities)).sum(axis=1)).all())


def assign(
    wanted: Sequence[Want],
    capacities: Mapping[int, int],
    current: Assignment,
    *,
    tidy: bool = True,
    spread: Spread | None = None,
) -> Assignment:
    """Give every file exactly its copies. `tidy` allows a few extra moves to rejoin split ones."""
    dealer = _SpreadingDealer(wanted, capacities, current, spread) if spread else _Dealer(wanted, capacities, current)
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
        self.wanted = {want.digest: want for want in wanted}
        self.current = current
        self.room = dict(capacities)
        self._roomiest: list[tuple[int, int]] = []
        self.files: dict[int, dict[bytes, None]] = {tx: {} for tx in capacities}
        self.assignment: Assignment = {want.digest: {} for want in wanted}
        for digest, size, _, _ in wanted:
            for tx, held in current.get(digest, {}).items():
                if tx in capacities and held[-1][1] <= size:
                    self.assignment[digest][tx] = held
                    self.files[tx][digest] = None
                    self.room[tx] -= ranges.length(held)

    def survey(self) -> tuple[set[Want], list[Want]]:
        """The files with too few copies of some byte, and those with too many."""
        short = set()
        surplus = []
        known: dict[object, list[int]] = {}
        for want in self.wanted.values():
            # Files of one size and sub-library mostly lie alike, whoever holds them.
            shape = want[1:], *self.assignment[want.digest].values()
            if (lacks := known.get(shape)) is None:
                lacks = [stretch.lack for stretch in self._lacks(want, want.cut)]
                known[shape] = lacks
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
        allowance = self._bytes_for_tidying()
        for done, (size, tx, start, stop, want) in enumerate(sorted(strays)):
            allowance -= size
            if len(strays) - done <= txs * (_SPLITS_TOLERATED if allowance >= 0 else _SPLITS_AT_MOST):
                return
            self._take(want.digest, tx, start, stop)
            yield want

    def _bytes_for_tidying(self) -> float:
        mean_size = sum(want.size for want in self.wanted.values()) / len(self.wanted)
        return len(self.room) * mean_size * _FILES_FOR_TIDYING

    def extend(self, want: Want) -> bool:
        """Fill gaps from transmitters that already hold another part of the file. True if none is left."""
        if not self.assignment[want.digest]:
            return False
        filled = True
        for cut in dict.fromkeys((0, want.cut)):
            for start, stop, holders, lack in self._lacks(want, cut):
                txs = self._neighbours(want, start, stop, holders)[:lack] if lack > 0 else []
                filled &= len(txs) >= lack
                for tx in txs:
                    self._give(want.digest, tx, start, stop)
        return filled

    def trim(self, want: Want) -> None:
        """Drops surplus copies from the end back, so that a copy which has lost its tail is cut further."""
        for start, stop, holders, lack in reversed(self._lacks(want, want.cut)):
            for _ in range(-lack):
                tx = self._next_to_drop(want, holders)
                holders.remove(tx)
                self._take(want.digest, tx, start, stop)

    def deal(self, wanted: Sequence[Want]) -> None:
        """Deals the missing copies, all whole copies first, so that the partial ones are spread evenly too."""
        self._roomiest = sorted((-room, tx) for tx, room in self.room.items())
        for want, cut in [(want, 0) for want in wanted] + [(want, want.cut) for want in wanted if want.cut]:
            for start, stop, holders, lack in self._lacks(want, cut):
                if lack > 0:
                    chosen = self._neighbours(want, start, stop, holders)[:lack]
                    chosen += self._new_holders(holders + chosen, lack - len(chosen), stop - start)
                    for tx in chosen:
                        self._give(want.digest, tx, start, stop)
                        heapq.heappush(self._roomiest, (-self.room[tx], tx))

    def _next_to_drop(self, want: Want, holders: list[int]) -> int:
        held_by = self.assignment[want.digest]
        return min(holders, key=lambda tx: (ranges.length(held_by[tx]), self.room[tx]))

    def _new_holders(self, holders: list[int], count: int, size: int) -> list[int]:
        """The transmitters with the most room.

        The heap also has entries that are out of date, which are dropped on the way.
        """
        chosen: list[int] = []
        passed = set()
        while len(chosen) < count:
            room, tx = heapq.heappop(self._roomiest)
            if -room != self.room[tx] or tx in chosen:
                continue
            if tx in holders:
                passed.add(tx)
            else:
                chosen.append(tx)
        for tx in passed:
            heapq.heappush(self._roomiest, (-self.room[tx], tx))
        return chosen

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
            amount = min(-self.room[tx], self.room[path[0].taker], *(step.stop - step.start for step in path))
            for giver, taker, digest, _, stop in path:
                self._take(digest, giver, stop - amount, stop)
                self._give(digest, taker, stop - amount, stop)

    def _way_to_room(self, source: int) -> list[_HandOver]:
        path = self._shortest_chain(source, lambda giver, taker: self.files[giver])
        if path is None:
            raise ValueError("these copies do not fit these capacities")
        return path

    def _shortest_chain(self, source: int, offers: Callable[[int, int], Iterable[bytes]]) -> list[_HandOver] | None:
        """The shortest chain of hand-overs that ends where there is room, the last one first.

        `offers` says what one may give another.
        """
        unvisited = sorted(self.room.keys() - {source}, key=lambda tx: (-self.room[tx], tx))
        paths: deque[tuple[int, list[_HandOver]]] = deque([(source, [])])
        while paths:
            giver, path = paths.popleft()
            for taker in list(unvisited):
                for digest in offers(giver, taker):
                    held_by = self.assignment[digest]
                    if lacked := ranges.without(held_by[giver], held_by.get(taker, ())):
                        longer = [_HandOver(giver, taker, digest, *lacked[-1]), *path]
                        if self.room[taker] > 0:
                            return longer
                        unvisited.remove(taker)
                        paths.append((taker, longer))
                        break
        return None

    def _lacks(self, want: Want, cut: int) -> list[_Segment]:
        held_by = self.assignment[want.digest]
        stretches = segments(held_by, (0, cut, want.size)) if held_by or cut else [(0, want.size, [])]
        return [
            _Segment(start, stop, holders, want.whole + (start < cut) - len(holders))
            for start, stop, holders in stretches
        ]

    def _neighbours(self, want: Want, start: int, stop: int, holders: list[int]) -> list[int]:
        """The transmitters that hold other parts of the file, first the ones whose part touches this stretch."""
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
            held_by[tx] = held
            self.files[tx][digest] = None
        elif tx in held_by:
            del held_by[tx], self.files[tx][digest]


class _SpreadingDealer(_Dealer):
    def __init__(
        self, wanted: Sequence[Want], capacities: Mapping[int, int], current: Assignment, spread: Spread
    ) -> None:
        super().__init__(wanted, capacities, current)
        self._spread = spread
        library_bytes = sum(want.size for want in wanted)
        self._capacities = {tx: max(1, min(capacity, library_bytes)) for tx, capacity in capacities.items()}
        # For each number of copies, a heap of its holder sets by the bytes that they have been dealt.
        self._turns: dict[int, list[tuple[int, int, HolderSet]]] = {}
        self._added: dict[int, dict[bytes, None]] = {tx: {} for tx in capacities}
        self._dropped: dict[int, dict[bytes, None]] = {tx: {} for tx in capacities}

    def _next_to_drop(self, want: Want, holders: list[int]) -> int:
        held_by = self.assignment[want.digest]
        usual = super()._next_to_drop(want, holders)
        alike = [
            tx for tx in holders if held_by[tx] == held_by[usual] and self.room[tx] <= self.room[usual] + want.size
        ]
        return self._spread.best_to_drop(holders, alike)

    def _new_holders(self, holders: list[int], count: int, size: int) -> list[int]:
        free_shares = {tx: room / self._capacities[tx] for tx, room in self.room.items() if tx not in holders}
        enough = _LEAST_SHARE_OF_ROOM * max(free_shares.values(), default=0)
        roomy = [tx for tx, share in free_shares.items() if share >= enough and self.room[tx] >= size]
        chosen = [] if holders else [tx for tx in self._next_set(count, size) if tx in roomy]
        while len(chosen) < count:
            if candidates := [tx for tx in roomy if tx not in chosen]:
                chosen.append(self._spread.best_to_add(holders + chosen, candidates))
            else:
                chosen.append(max((tx for tx in free_shares if tx not in chosen), key=self.room.__getitem__))
        return chosen

    def _way_to_room(self, source: int) -> list[_HandOver]:
        """Choosing by coverage can leave room in the wrong place, which is first mended by choosing again."""

        def free_of_cost(giver: int, taker: int) -> Iterator[bytes]:
            yield from (digest for digest in self._dropped[taker] if giver in self.assignment[digest])
            yield from (digest for digest in reversed(self._added[giver]) if giver in self.assignment[digest])

        return self._shortest_chain(source, free_of_cost) or super()._way_to_room(source)

    def _set(self, digest: bytes, tx: int, held: ranges.Ranges) -> None:
        super()._set(digest, tx, held)
        had = self.current.get(digest, {}).get(tx)
        if not had:
            self._added[tx][digest] = None
        elif not held:
            self._dropped[tx][digest] = None

    def _bytes_for_tidying(self) -> float:
        lacking = (
            want.whole * want.size + want.cut - stored_bytes(self.assignment[want.digest])
            for want in self.wanted.values()
        )
        return min(super()._bytes_for_tidying(), _SHARE_FOR_TIDYING * sum(max(0, size) for size in lacking))

    def _next_set(self, copies: int, size: int) -> HolderSet:
        if copies not in self._turns:
            sets = self._spread.holder_sets(copies, self._capacities)
            self._turns[copies] = [(0, number, holders) for number, holders in enumerate(sets)]
        dealt, number, holders = self._turns[copies][0]
        heapq.heapreplace(self._turns[copies], (dealt + size, number, holders))
        return holders


def _splits(held_by: dict[int, ranges.Ranges]) -> int:
    """Every unsplit copy starts at byte 0, so each range that starts elsewhere is one split."""
    return len([start for held in held_by.values() for start, _ in held if start])
