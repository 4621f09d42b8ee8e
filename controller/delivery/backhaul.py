"""Which transmitter fetches each miss of a round, and how long the busiest one takes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.delivery.placement import Placement
from controller.delivery.requests import Requests
from controller.network import Network
from protocol.array_types import FloatArray, IntArray


class Fetches(NamedTuple):
    """One entry for each missed file in each round. `distinct` are positions among the distinct requests."""

    distinct: IntArray
    rounds: IntArray
    # In mean requests.
    sizes: FloatArray
    fetchers: IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Backhaul:
    """The links over which transmitters fetch misses."""

    # The time of a mean request on one link, in the unit of the medium.
    cost: float = 0.0
    # The transmitters that fetch, where those are not all of the network's.
    members: tuple[int, ...] | None = None
    # Each link's mean gain by [user, transmitter], or None where all are equal.
    power: FloatArray | None = None

    def fetchers(self, transmitters: int) -> IntArray:
        return np.array(self.members or range(transmitters))

    def shared_cost(self, network: Network) -> float:
        """What one more fetch of a mean request adds to a round in which all links are equally busy."""
        return self.cost / len(self.fetchers(network.transmitters))

    def fetches(self, requests: Requests, placement: Placement) -> Fetches:
        distinct = requests.distinct
        missed = np.flatnonzero(placement.is_missed[distinct.files])
        rounds = distinct.rounds[missed]
        sizes = requests.sizes_of(distinct.files[missed])
        if requests.is_by_bytes:
            # Each draw stands for one mean request of its file.
            sizes = np.minimum(distinct.counts[missed], sizes.clip(1))
        members = self.fetchers(requests.network.transmitters)
        if self.power is None:
            return Fetches(missed, rounds, sizes, members[least_loaded(rounds, sizes, len(members))])
        owners, places = distinct.requests_of(missed)
        users = places % requests.files.shape[1]
        return Fetches(missed, rounds, sizes, members[best_heard(self.power[:, members], owners, users)])

    def time(self, requests: Requests, placement: Placement) -> FloatArray:
        """The time of each round's busiest backhaul."""
        if not (self.cost and placement.has_misses):
            return np.zeros(len(requests))
        fetches = self.fetches(requests, placement)
        width = 1 + int(fetches.fetchers.max(initial=0))
        loads = np.bincount(fetches.rounds * width + fetches.fetchers, fetches.sizes, len(requests) * width)
        times: FloatArray = self.cost * loads.reshape(-1, width).max(axis=1)
        return times


def least_loaded(rounds: IntArray, sizes: FloatArray, transmitters: int) -> IntArray:
    """For each miss, the transmitter that has least to fetch in its round, with the largest miss taken first.

    `rounds` is in rising order.
    """
    counts = np.bincount(rounds)
    turns: IntArray = np.arange(len(rounds)) - np.repeat(counts.cumsum() - counts, counts)
    if not len(sizes) or sizes.min() == sizes.max():
        return turns % transmitters
    largest_first = np.lexsort((-sizes, rounds))
    by_turn = np.split(largest_first[np.argsort(turns, kind="stable")], np.bincount(turns).cumsum()[:-1])
    loads = np.zeros((rounds.max() + 1, transmitters))
    chosen = np.empty(len(rounds), dtype=np.int64)
    for misses in by_turn:
        chosen[misses] = loads[rounds[misses]].argmin(axis=1)
        loads[rounds[misses], chosen[misses]] += sizes[misses]
    return chosen


def best_heard(power: FloatArray, misses: IntArray, users: IntArray) -> IntArray:
    """For each miss, the column of `power` that its weakest user hears best.

    Request i is by `users[i]`, for the miss `misses[i]`. Those are numbered from 0, in rising order.
    """
    counts = np.bincount(misses)
    chosen: IntArray = power.argmax(axis=1)[users[counts.cumsum() - 1]]
    is_shared = counts[misses] > 1
    if is_shared.any():
        firsts = np.flatnonzero(np.diff(misses[is_shared], prepend=-1))
        chosen[counts > 1] = np.minimum.reduceat(power[users[is_shared]], firsts).argmax(axis=1)
    return chosen
