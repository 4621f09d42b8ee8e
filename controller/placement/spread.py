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

import numpy as np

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
# Costs that are this close count as equal, and the first wins. Processors differ in the last digits.
_TIE = 1e-9
# A user who hears nothing costs as much as one at this SINR: a lot, but not so much that no other user counts.
_LEAST_SINR = 1e-3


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
        # Summed afresh, since a far transmitter would be lost in subtracting a near one.
        heard = (np.array(candidates)[:, None] != holders) @ self._snr[list(holders)]
        return candidates[_first_least(_costs(heard, max(1, len(holders) - 1)))]

    def _improved(self, start: Sequence[HolderSet]) -> list[HolderSet]:
        sets = np.array(start, dtype=np.int64)
        pairs = list(combinations(range(len(sets)), 2))
        np.random.default_rng(0).shuffle(pairs)
        copies = sets.shape[1]
        users = self._snr.shape[1]
        search = _KERNELS.record(
            "Search",
            users=users,
            copies=copies,
            least_sinr=_LEAST_SINR,
            tie=_TIE,
            snr=self._snr,
            rough_snr=self._rough_snr,
            rests=np.empty((2, copies, users)),
            rough_rests=np.empty((2, copies, users), dtype=np.float32),
            costs=np.empty((copies, copies)),
            places=np.empty((2, copies), dtype=np.int64),
        )
        work_left = _WORK
        is_unsettled = np.ones(len(sets), dtype=bool)
        while is_unsettled.any() and work_left > 0:
            has_changed = np.zeros(len(sets), dtype=bool)
            work_left -= _KERNELS.call(
                "sweep",
                sets=sets,
                has_changed=has_changed,
                is_unsettled=is_unsettled,
                pairs=np.array(pairs, dtype=np.int64),
                pair_count=len(pairs),
                most_work=work_left,
                search=search,
            )
            is_unsettled = has_changed
        return [tuple(sorted(holders)) for holders in sets.tolist()]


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


def _costs(heard: FloatArray, copies: int) -> FloatArray:
    """A quick stand-in for the yardstick: the mean of 1 / rate over the last axis, with a stream for each holder."""
    sinr = heard * (1 / copies)
    sinr += 1 + _LEAST_SINR
    np.log2(sinr, out=sinr)
    np.reciprocal(sinr, out=sinr)
    costs: FloatArray = sinr.mean(axis=-1)
    return costs
