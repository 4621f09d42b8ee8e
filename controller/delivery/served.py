"""A round as it is served, and its airtime. Plans, status, replays and the radio all go by this."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.delivery.airtime import coded_airtime, memory_sharing, pass_airtime
from controller.delivery.placement import Placement
from controller.delivery.requests import NOTHING, Requests
from controller.delivery.runs import RunCosts, loads_of_requests
from controller.network import Network, caching
from protocol.array_types import BoolArray, FloatArray, IntArray

# The pass number of a request that is broadcast. A higher number is a pass, and NOTHING needs no air.
BROADCAST = 0


class Level(NamedTuple):
    """Requests that are served alike: in one pass, to receivers with the same caches, from as many holders."""

    pass_number: int
    network: Network
    copies: float


class Pass(NamedTuple):
    network: Network
    # Positions in the list of levels, and their copies.
    levels: list[int]
    copies: list[float]


def levels_of(
    network: Network, placement: Placement, pass_numbers: Sequence[int], groups: Sequence[int]
) -> tuple[list[Level], IntArray]:
    """The distinct levels of these pairs of a pass number and a group, and each pair's, or NOTHING if uncoded."""
    shares = placement.shares(network)
    levels: dict[Level, int] = {}
    found = []
    for pass_number, group in zip(pass_numbers, groups, strict=True):
        if pass_number > BROADCAST and shares[group] < 1:
            level = Level(pass_number, caching(network, shares[group]), placement.senders[group])
            found.append(levels.setdefault(level, len(levels)))
        else:
            found.append(NOTHING)
    return list(levels), np.array(found, dtype=np.int64)


def passes_of(levels: Sequence[Level]) -> list[Pass]:
    """Receivers with other caches cannot share a slot, and memory sharing needs passes of its own."""
    passes: dict[object, Pass] = {}
    for number, (pass_number, network, copies) in enumerate(levels):
        its_pass = passes.setdefault(
            (pass_number, network, float(copies).is_integer() or copies), Pass(network, [], [])
        )
        its_pass.levels.append(number)
        its_pass.copies.append(copies)
    return list(passes.values())


@dataclass(frozen=True)
class RequestCounts:
    """Rounds as counts.

    `asked[level, round, state]` users are sent coded files, and `broadcast[round]` files go to all.
    """

    levels: list[Level]
    asked: IntArray
    broadcast: FloatArray

    def passes(self) -> Iterator[tuple[Pass, IntArray]]:
        for its_pass in passes_of(self.levels):
            yield its_pass, self.asked[its_pass.levels, :, : its_pass.network.states]

    def coded_airtime(self) -> FloatArray:
        total = np.zeros(self.asked.shape[1])
        for (network, _, copies), asked in self.passes():
            total += coded_airtime(network, asked, copies, merged=len(copies) > 1)
        return total

    def airtime(self) -> FloatArray:
        return self.broadcast + self.coded_airtime()


@dataclass(frozen=True)
class ServedRounds:
    """Rounds with each request's pass number, by [round, user]. That is BROADCAST, a pass, or NOTHING for no air."""

    requests: Requests
    placement: Placement
    pass_numbers: IntArray

    @classmethod
    def of(cls, requests: Requests, placement: Placement, pass_numbers: IntArray) -> "ServedRounds":
        needs_air = np.append(placement.file_shares(requests.network) < 1, False)
        return cls(requests, placement, np.where(needs_air[requests.files], pass_numbers, NOTHING))

    @classmethod
    def by_group(cls, requests: Requests, placement: Placement, passes: IntArray) -> "ServedRounds":
        by_group = np.where(np.array(placement.shares(requests.network)) < 1, passes, NOTHING)
        return cls(requests, placement, np.append(by_group[placement.groups], NOTHING)[requests.files])

    def broadcasting(self, repeats: IntArray) -> "ServedRounds":
        if not len(repeats):
            return self
        pass_numbers = self.pass_numbers.copy()
        pass_numbers.ravel()[self.requests.distinct.requests_of(repeats)[1]] = BROADCAST
        return dataclasses.replace(self, pass_numbers=pass_numbers)

    def without(self, is_dropped: BoolArray) -> "ServedRounds":
        """The same rounds, in which the requests that are marked by [round, user] get no air."""
        return dataclasses.replace(self, pass_numbers=np.where(is_dropped, NOTHING, self.pass_numbers))

    def missed(self) -> tuple[IntArray, FloatArray]:
        """By round, the requests that are misses, and the size of the distinct files that are fetched for them."""
        count = len(self.requests)
        if not self.placement.has_misses:
            return np.zeros(count, dtype=np.int64), np.zeros(count)
        distinct = self.requests.distinct
        is_missed = self.placement.is_missed[distinct.files]
        rounds = distinct.rounds[is_missed]
        misses = np.bincount(rounds, distinct.counts[is_missed], count).astype(np.int64)
        return misses, np.bincount(rounds, self.requests.sizes_of(distinct.files[is_missed]), count).astype(float)

    def in_rounds(self, rounds: slice) -> "ServedRounds":
        requests = dataclasses.replace(self.requests, files=self.requests.files[rounds])
        return ServedRounds(requests, self.placement, self.pass_numbers[rounds])

    @cached_property
    def _levels(self) -> tuple[list[Level], IntArray]:
        count = len(self.placement.copies)
        pairs = self.pass_numbers.clip(BROADCAST) * count + self.placement.groups[self.requests.files]
        is_present = np.bincount(pairs.ravel()) > 0
        pass_numbers, groups = np.divmod(np.flatnonzero(is_present), count)
        levels, of_pair = levels_of(self.requests.network, self.placement, pass_numbers.tolist(), groups.tolist())
        return levels, of_pair[is_present.cumsum() - 1][pairs]

    @property
    def levels(self) -> list[Level]:
        return self._levels[0]

    @property
    def level_of(self) -> IntArray:
        """Each request's level, by [round, user]. It is NOTHING unless the request is coded."""
        return self._levels[1]

    @cached_property
    def state_of(self) -> IntArray:
        """Each user's state, by [round, user], in the pass that serves the request."""
        users = np.arange(self.pass_numbers.shape[1])
        states = [level.network.states for level in self.levels] or [1]
        if len(set(states)) == 1:
            return np.broadcast_to(users % states[0], self.pass_numbers.shape)
        found: IntArray = users % np.array(states)[self.level_of]
        return found

    @cached_property
    def broadcasts(self) -> tuple[IntArray, IntArray, IntArray]:
        """For each request that a broadcast serves, by round and then by file: its round, its file and its user."""
        rounds, users = np.nonzero(self.pass_numbers == BROADCAST)
        files = self.requests.files[rounds, users]
        order = np.argsort(rounds * len(self.placement.groups) + files)
        return rounds[order], files[order], users[order]

    @cached_property
    def first_listeners(self) -> IntArray:
        """Where each broadcast begins, in `broadcasts`."""
        rounds, files, _ = self.broadcasts
        return np.flatnonzero(np.diff(rounds, prepend=-1) | np.diff(files, prepend=-1))

    @cached_property
    def request_counts(self) -> RequestCounts:
        count = len(self.requests)
        shape = (len(self.levels) + 1, count, max((level.network.states for level in self.levels), default=1))
        cells = ((self.level_of + 1) * count + np.arange(count)[:, None]) * shape[2] + self.state_of
        asked = np.bincount(cells.ravel(), minlength=math.prod(shape)).reshape(shape)[1:]
        rounds, files, _ = self.broadcasts
        first = self.first_listeners
        broadcast = np.bincount(rounds[first], self.requests.sizes_of(files[first]), count)
        return RequestCounts(self.levels, asked, broadcast.astype(float))

    def coded_airtime(self) -> FloatArray:
        sizes = self.requests.own_sizes
        return self.request_counts.coded_airtime() if sizes is None else self._sized_airtime(sizes[self.requests.files])

    def airtime(self) -> FloatArray:
        """The airtime of each round, in files."""
        return self.request_counts.broadcast + self.coded_airtime()

    def _sized_airtime(self, sizes: FloatArray) -> FloatArray:
        total = np.zeros(len(self.requests))
        copies = np.array([level.copies for level in self.levels])
        falling = np.argsort(-copies, kind="stable")
        for network, levels, (first, *_) in passes_of(self.levels):
            rounds, users = np.nonzero(np.isin(self.level_of, levels))
            cells = rounds * network.states + self.state_of[rounds, users]
            positions = falling.argsort()[self.level_of[rounds, users]]
            for share, holders in memory_sharing(first):
                costs = RunCosts.in_airtime((copies[falling] - first + holders).round().clip(1))
                loads = loads_of_requests(cells, positions, sizes[rounds, users], len(total) * network.states, costs)
                total += share * pass_airtime(network, loads.reshape(len(total), -1))
        return total
