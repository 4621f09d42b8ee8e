"""Chooses which transmitters hold a file, so that every user is near one of them.

For each number of copies there is a short list of holder sets. It starts as Appendix A would deal, and improves by
swapping members between sets. A swap leaves each transmitter in as many sets as before, so files that are dealt to
the sets in turn fill all caches alike.
"""

import heapq
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.delivery.placement import HolderSet
from controller.delivery.topology import Topology, topology_of
from controller.network import Network
from protocol.array_types import FloatArray
from protocol.control import TopologyRecord
from protocol.kernels import Kernels

_KERNELS = Kernels(__file__)
_USERS_JUDGED = 1000
_MOST_SETS = 200
# The search for one list ends after about so many evaluations of a user's cost, which is a fraction of a second.
_WORK = 100_000_000
_LEAST_WORK_A_SET = 100
_LEAST_GAIN = 1e-5
# Costs that are this close count as equal, and the first wins. Processors differ in the last digits.
_TIE = 1e-9
_ROUGH_ERROR = 3e-4
# A user who hears nothing costs as much as one at this SINR: a lot, but not so much that no other user counts.
_LEAST_SINR = 1e-3


class _Coverage(NamedTuple):
    """How a set of holders covers the users: its cost, and what they hear by [place of a missing holder, user]."""

    holders: list[int]
    cost: float
    roughly_without_each: NDArray[np.float32]


class Spread:
    def __init__(self, topology: Topology, network: Network) -> None:
        users = np.random.default_rng(0).permutation(network.users)[:_USERS_JUDGED]
        snr = topology.power[users] * 10 ** (topology.snr_db / 10) / (network.states_per_subfile + 1)
        self._snr: FloatArray = np.ascontiguousarray(snr.T.clip(max=1e30))
        self._rough_snr = self._snr.astype(np.float32)
        self._sets: dict[object, list[HolderSet]] = {}

    def holder_sets(self, copies: int, capacities: Mapping[int, int] | None = None) -> list[HolderSet]:
        """Transmitters are in a number of sets that follows their capacities, which are by default equal."""
        capacities = capacities or dict.fromkeys(range(len(self._snr)), 1)
        start = tuple(sets_in_order(copies, capacities))
        if start not in self._sets:
            self._sets[start] = self._improved(start)
        return self._sets[start]

    def best_first(self, sets: Sequence[HolderSet]) -> list[HolderSet]:
        """Sets of one size, from the one that covers the users best."""
        costs = _costs(np.array([self._snr[list(holders)].sum(axis=0) for holders in sets]), len(sets[0]))
        return [sets[at] for at in np.argsort(np.round(costs / costs.max() / _TIE), kind="stable").tolist()]

    def best_to_add(self, holders: Sequence[int], candidates: Sequence[int]) -> int:
        heard = self._snr[list(holders)].sum(axis=0) + self._snr[list(candidates)]
        return candidates[_first_least(_costs(heard, len(holders) + 1))]

    def best_to_drop(self, holders: Sequence[int], candidates: Sequence[int]) -> int:
        heard = _without(self._snr[list(holders)], [holders.index(tx) for tx in candidates])
        return candidates[_first_least(_costs(heard, max(1, len(holders) - 1)))]

    def _improved(self, start: Sequence[HolderSet]) -> list[HolderSet]:
        sets = [self._coverage(list(holders)) for holders in start]
        pairs = list(combinations(range(len(sets)), 2))
        np.random.default_rng(0).shuffle(pairs)
        work = 0
        unsettled = set(range(len(sets)))
        while unsettled and work < _WORK:
            changed = set()
            for one, other in pairs:
                if work >= _WORK:
                    break
                if one in unsettled or other in unsettled:
                    work += self._work_of_swap(sets[one].holders, sets[other].holders)
                    if swapped := self._swapped(sets[one], sets[other]):
                        sets[one], sets[other] = swapped
                        changed |= {one, other}
            unsettled = changed
        return [tuple(sorted(coverage.holders)) for coverage in sets]

    def _work_of_swap(self, one: list[int], other: list[int]) -> int:
        exchanges = len(set(one) - set(other)) ** 2
        return 2 * exchanges * max(_LEAST_WORK_A_SET, self._snr.shape[1])

    def _coverage(self, holders: list[int]) -> _Coverage:
        cost = _costs(self._snr[holders].sum(axis=0), len(holders)).item()
        return _Coverage(holders, cost, _without(self._rough_snr[holders], range(len(holders))))

    def _swapped(self, one: _Coverage, other: _Coverage) -> tuple[_Coverage, _Coverage] | None:
        """Both sets after the best exchange of a member between them, or None if none helps."""
        mine = [at for at, tx in enumerate(one.holders) if tx not in other.holders]
        theirs = [at for at, tx in enumerate(other.holders) if tx not in one.holders]
        if not mine:
            return None
        leaving = [one.holders[at] for at in mine]
        coming = [other.holders[at] for at in theirs]
        before = one.cost + other.cost
        # Single precision is much quicker, but differs between processors. So it only picks the contenders.
        rough = self._rough_costs(one, mine, coming) + self._rough_costs(other, theirs, leaving).T
        if rough.min() > before * (1 + _ROUGH_ERROR):
            return None
        rows, columns = np.nonzero(rough <= rough.min() * (1 + _ROUGH_ERROR))
        copies = len(one.holders)
        rest_of_one = _without(self._snr[one.holders], np.take(mine, rows))
        rest_of_other = _without(self._snr[other.holders], np.take(theirs, columns))
        after = _costs(rest_of_one + self._snr[np.take(coming, columns)], copies)
        after += _costs(rest_of_other + self._snr[np.take(leaving, rows)], copies)
        best = _first_least(after)
        if after[best] > before * (1 - _LEAST_GAIN):
            return None
        partner_of = {leaving[rows[best]]: coming[columns[best]], coming[columns[best]]: leaving[rows[best]]}
        return (
            self._coverage([partner_of.get(tx, tx) for tx in one.holders]),
            self._coverage([partner_of.get(tx, tx) for tx in other.holders]),
        )

    def _rough_costs(self, coverage: _Coverage, places: list[int], joining: list[int]) -> NDArray[np.float32]:
        """The set's cost by [place whose holder leaves, transmitter that joins]."""
        costs = np.empty((len(places), len(places)), dtype=np.float32)
        _KERNELS.call(
            "exchange",
            costs=costs,
            without_each=coverage.roughly_without_each,
            snr=self._rough_snr,
            users=self._snr.shape[1],
            leaving=places,
            joining=joining,
            count=len(places),
            copies=len(coverage.holders),
            least_sinr=_LEAST_SINR,
        )
        return costs


@lru_cache(maxsize=2)
def spread_for(record: TopologyRecord, network: Network) -> Spread:
    return Spread(topology_of(record), network)


def sets_in_order(copies: int, capacities: Mapping[int, int]) -> list[HolderSet]:
    """One period of the cyclic deal. A transmitter with more capacity has its turn more often."""
    count = len(capacities)
    is_even = len(set(capacities.values())) == 1
    period = count // math.gcd(count, copies) if is_even else 2 * count
    turns = [(0.0, tx) for tx in sorted(capacities)]
    largest = max(capacities.values())
    sets = []
    for _ in range(min(period, max(_MOST_SETS, math.ceil(count / copies)))):
        chosen = [heapq.heappop(turns) for _ in range(copies)]
        for turn, tx in chosen:
            heapq.heappush(turns, (turn + largest / max(1, capacities[tx]), tx))
        sets.append(tuple(sorted(tx for _, tx in chosen)))
    return sets


def _without(snr: NDArray[Any], places: ArrayLike) -> NDArray[Any]:
    """For each place, the sum of the other rows. Subtracting a near transmitter from the total would lose a far one."""
    is_kept = np.asarray(places)[:, None] != np.arange(len(snr))
    heard: NDArray[Any] = is_kept.astype(snr.dtype) @ snr
    return heard


def _first_least(costs: FloatArray) -> int:
    return int((costs <= costs.min() * (1 + _TIE)).argmax())


def _costs(heard: FloatArray, copies: int) -> FloatArray:
    """A quick stand-in for the yardstick: the mean of 1 / rate over the last axis, with a stream for each holder."""
    sinr = heard * (1 / copies)
    sinr += 1 + _LEAST_SINR
    np.log2(sinr, out=sinr)
    np.reciprocal(sinr, out=sinr)
    costs: FloatArray = sinr.mean(axis=-1)
    return costs
