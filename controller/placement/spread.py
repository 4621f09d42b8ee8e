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
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.delivery.placement import HolderSet
from controller.delivery.topology import Topology, topology_of
from controller.network import Network
from protocol.array_types import FloatArray
from protocol.control import TopologyRecord

_USERS_JUDGED = 1000
_MOST_SETS = 200
# The search for one list ends after about so many evaluations of a user's cost, which is a third of a second.
_WORK = 100_000_000
_LEAST_WORK_A_SET = 100
_LEAST_GAIN = 1e-5
# Costs that are this close count as equal, and the first wins. Processors differ in the last digits.
_TIE = 1e-9
_ROUGH_ERROR = 3e-4
# A user who hears nothing costs as much as one at this SINR: a lot, but not so much that no other user counts.
_LEAST_SINR = 1e-3


class Spread:
    def __init__(self, topology: Topology, network: Network) -> None:
        users = np.random.default_rng(0).permutation(network.users)[:_USERS_JUDGED]
        snr = topology.power[users] * 10 ** (topology.snr_db / 10) / (network.states_per_subfile + 1)
        self._snr: FloatArray = np.ascontiguousarray(snr.T.clip(max=1e30))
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
        heard = self._without_each(holders)[[holders.index(tx) for tx in candidates]]
        return candidates[_first_least(_costs(heard, max(1, len(holders) - 1)))]

    def _without_each(self, holders: Sequence[int]) -> FloatArray:
        """Summed afresh, since a far transmitter would be lost in subtracting a near one."""
        heard: FloatArray = (1 - np.eye(len(holders))) @ self._snr[list(holders)]
        return heard

    def _improved(self, start: Sequence[HolderSet]) -> list[HolderSet]:
        sets = [list(holders) for holders in start]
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
                    work += self._work_of_swap(sets[one], sets[other])
                    if self._swap(sets[one], sets[other]):
                        changed |= {one, other}
            unsettled = changed
        return [tuple(sorted(holders)) for holders in sets]

    def _work_of_swap(self, one: list[int], other: list[int]) -> int:
        exchanges = len(set(one) - set(other)) ** 2
        return 2 * exchanges * max(_LEAST_WORK_A_SET, self._snr.shape[1])

    def _swap(self, one: list[int], other: list[int]) -> bool:
        """Makes the best exchange of a member between them, if any helps."""
        mine = [at for at, tx in enumerate(one) if tx not in other]
        theirs = [at for at, tx in enumerate(other) if tx not in one]
        if not mine:
            return False
        copies = len(one)
        before = _costs(self._snr[[one, other]].sum(axis=1), copies).sum()
        rest_of_one = self._without_each(one)[mine]
        rest_of_other = self._without_each(other)[theirs]
        leaving = self._snr[one][mine]
        coming = self._snr[other][theirs]
        # Single precision is much quicker, but differs between processors. So it only picks the contenders.
        rough = _costs(rest_of_one.astype(np.float32)[:, None] + coming.astype(np.float32), copies)
        rough += _costs(rest_of_other.astype(np.float32) + leaving.astype(np.float32)[:, None], copies)
        rows, columns = np.nonzero(rough <= rough.min() * (1 + _ROUGH_ERROR))
        after = _costs(rest_of_one[rows] + coming[columns], copies)
        after += _costs(rest_of_other[columns] + leaving[rows], copies)
        best = _first_least(after)
        if after[best] > before * (1 - _LEAST_GAIN):
            return False
        row = rows[best]
        column = columns[best]
        one[mine[row]], other[theirs[column]] = other[theirs[column]], one[mine[row]]
        return True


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


def _first_least(costs: FloatArray) -> int:
    return int((costs <= costs.min() * (1 + _TIE)).argmax())


def _costs(heard: NDArray[np.floating[Any]], copies: int) -> FloatArray:
    """A quick stand-in for the yardstick: the mean of 1 / rate over the last axis, with a stream for each holder."""
    sinr = heard * (1 / copies)
    sinr += 1 + _LEAST_SINR
    np.log2(sinr, out=sinr)
    np.reciprocal(sinr, out=sinr)
    costs: FloatArray = sinr.mean(axis=-1)
    return costs
