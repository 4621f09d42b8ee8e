"""What time is measured on: airtime, a link that is equal for all users, or a real place.

Times are for one bit of the mean request: in files where there is no SNR, and otherwise in symbols.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.delivery.airtime import lane_time, memory_sharing, pass_airtime
from controller.delivery.backhaul import Backhaul
from controller.delivery.broadcast import WEAK_WITHIN_DB
from controller.delivery.link import Link, costs_by_streams, run_cost
from controller.delivery.served import Pass, RequestCounts, ServedRounds
from controller.network import Network
from protocol.array_types import BoolArray, FloatArray, IntArray


class Timed(NamedTuple):
    """Each round's time, and the requests that it leaves out because their users cannot be reached."""

    time: FloatArray
    unreachable: FloatArray


class PassLoads(NamedTuple):
    """A pass for a `share` of its files, with each state's load by [round, state].

    Memory sharing has two, and `holders` then says which. It is None where each level has its own whole number.
    """

    its_pass: Pass
    share: float
    holders: int | None
    loads: FloatArray

    def time(self) -> FloatArray:
        return self.share * pass_airtime(self.its_pass.network, self.loads)


class Medium:
    """What a round is timed on. With no limit on the SNR, every stream is equally fast, and time is airtime."""

    link: Link | None = None
    # Whether it matters who asks, so that rounds cannot just be counted.
    tells_users_apart = False
    # What a search charges for a request that cannot be served, so that no plan gains by leaving users out.
    penalty = 0.0

    def __init__(self, backhaul: Backhaul | None = None) -> None:
        self.backhaul = backhaul or Backhaul()

    @property
    def with_real_codes(self) -> "Medium":
        """The same place, at the rates of the radio's own modes."""
        return self

    @property
    def times_counts(self) -> bool:
        """Whether `of_counts` can stand for `time`."""
        return not (self.tells_users_apart or (self.link and self.link.fec))

    def of_counts(self, counts: RequestCounts) -> FloatArray:
        return counts.airtime()

    def time(self, served: ServedRounds) -> Timed:
        return Timed(served.airtime(), np.zeros(len(served.requests)))

    def cost(self, served: ServedRounds) -> FloatArray:
        timed = self.time(served)
        return timed.time + self.penalty * timed.unreachable

    def cost_with_fetches(self, served: ServedRounds) -> FloatArray:
        """The cost on the air, and the time of the busiest backhaul."""
        return self.cost(served) + self.backhaul.time(served.requests, served.placement)

    def left_out(self, served: ServedRounds) -> BoolArray:
        """Whether each request fails because its user cannot be reached, by [round, user]."""
        return np.zeros(served.pass_numbers.shape, dtype=bool)

    def request_cost(self, network: Network, copies: float) -> float:
        """The mean load of a request on its state, in a run that has users enough."""
        return lane_time(copies)

    def rough_cost(self, network: Network, copies: int) -> float:
        """The same, with the penalty, for a search that tries many kinds of receiver cache."""
        return self.request_cost(network, copies)

    def fetched_cost(self, network: Network) -> float:
        """The same for a miss, which one transmitter sends."""
        return self.rough_cost(network, 1)

    def crowd_cost(self, copies: int, crowds: FloatArray) -> FloatArray:
        """The mean time of a broadcast to so many random users, with the penalty."""
        return np.ones(len(crowds))

    def request_costs(self, served: ServedRounds) -> FloatArray:
        """The load that each coded request puts on its state, by [round, user]."""
        costs = [self.request_cost(level.network, level.copies) for level in served.levels]
        return np.array([*costs, 0.0])[served.level_of]

    def broadcast_costs(self, served: ServedRounds, repeats: IntArray) -> FloatArray:
        """The time of a broadcast for each of these distinct requests. It is infinite where not all would hear it."""
        return self.crowd_cost(1, served.requests.distinct.counts[repeats].astype(float))

    def may_broadcast(self, served: ServedRounds, repeats: IntArray) -> BoolArray:
        return np.ones(len(repeats), dtype=bool)


class NoisyMedium(Medium, ABC):
    """A medium with an SNR. A round takes its broadcasts and its passes, one after another."""

    link: Link
    # Each link's mean gain by [user, transmitter], or None where all are 1.
    power: FloatArray | None = None
    # Under a limit on each transmitter, each has one part in so many of the power.
    power_shares: int | None = None

    def time(self, served: ServedRounds) -> Timed:
        broadcasts = self.of_broadcasts(served)
        passes, unreachable = self.loads(served)
        return Timed(broadcasts.time + sum(loads.time() for loads in passes), broadcasts.unreachable + unreachable)

    @abstractmethod
    def loads(self, served: ServedRounds) -> tuple[list[PassLoads], FloatArray]:
        """The passes, and by round the coded requests that they leave out."""

    @abstractmethod
    def holders(self, served: ServedRounds, its_round: int, users: IntArray, count: int) -> list[tuple[int, ...]]:
        """The transmitters that these users of one level are sent from, for a part with so many holders."""

    @abstractmethod
    def listener_snr(self, served: ServedRounds, rounds: IntArray, users: IntArray) -> FloatArray:
        """The mean SNR at which each user hears a broadcast of its file. It is 0 for one who cannot be reached."""

    def of_broadcasts(self, served: ServedRounds, file_bytes: float = math.inf) -> Timed:
        """The time of each round's broadcasts, for a mean request of so many bytes."""
        rounds, files, users = served.broadcasts
        count = len(served.requests)
        if not len(rounds):
            return Timed(np.zeros(count), np.zeros(count))
        snr = self.listener_snr(served, rounds, users)
        first = served.first_listeners
        sizes = served.requests.sizes_of(files[first])
        costs = self._costs_to_all(snr, first, bits=8 * file_bytes * sizes)
        time = np.bincount(rounds[first], costs * sizes, count)
        return Timed(time.astype(float), np.bincount(rounds, snr == 0, count).astype(float))

    def _costs_to_all(self, snr: FloatArray, first: IntArray, bits: FloatArray | float = math.inf) -> FloatArray:
        """The symbols a bit of broadcasts whose listeners begin at `first`, each by the weakest who are reached."""
        reached = np.where(snr > 0, snr, np.inf)
        weakest = np.minimum.reduceat(reached, first)
        is_weak = reached <= np.repeat(weakest, np.diff(first, append=len(snr))) * 10 ** (WEAK_WITHIN_DB / 10)
        costs = self.link.broadcast_costs(weakest, np.add.reduceat(is_weak, first, dtype=np.int64), bits)
        return np.where(np.isfinite(weakest), costs, 0.0)


class EvenMedium(NoisyMedium):
    """Every user hears every transmitter equally well."""

    def __init__(self, link: Link, backhaul: Backhaul | None = None) -> None:
        super().__init__(backhaul)
        self.link = link

    @cached_property
    def with_real_codes(self) -> "EvenMedium":
        return self if self.link.fec else EvenMedium(dataclasses.replace(self.link, fec=True), self.backhaul)

    def of_counts(self, counts: RequestCounts) -> FloatArray:
        broadcasts = counts.broadcast * self.crowd_cost(1, np.ones(1))
        total: FloatArray = broadcasts + sum(loads.time() for loads in self._loads_of(counts))
        return total

    def loads(self, served: ServedRounds) -> tuple[list[PassLoads], FloatArray]:
        counts = served.request_counts
        passes = self._loads_of(counts)
        if served.requests.own_sizes is not None:
            by_sizes = served.coded_airtime() / counts.coded_airtime().clip(np.finfo(float).tiny)
            passes = [loads._replace(loads=loads.loads * by_sizes[:, None]) for loads in passes]
        return passes, np.zeros(len(served.requests))

    def _loads_of(self, counts: RequestCounts) -> list[PassLoads]:
        passes = []
        for its_pass, asked in counts.passes():
            network, _, copies = its_pass
            if len(copies) > 1:
                passes.append(PassLoads(its_pass, 1.0, None, self.link.merged_loads(network, asked, copies)))
                continue
            for share, holders in memory_sharing(copies[0]):
                passes.append(PassLoads(its_pass, share, holders, run_cost(self.link, network, holders, asked[0])))
        return passes

    def holders(self, served: ServedRounds, its_round: int, users: IntArray, count: int) -> list[tuple[int, ...]]:
        transmitters = max(count, served.requests.network.transmitters)
        firsts = served.requests.files[its_round, users] * count
        return [tuple(sorted((first + at) % transmitters for at in range(count))) for first in firsts.tolist()]

    def listener_snr(self, served: ServedRounds, rounds: IntArray, users: IntArray) -> FloatArray:
        return np.full(len(users), self.link.snr)

    def request_cost(self, network: Network, copies: float) -> float:
        at_once = network.states_per_subfile + 1
        most_streams = -(-network.users // network.states)
        parts = memory_sharing(copies)
        return sum(
            share * costs_by_streams(self.link, at_once, holders)[:most_streams].item(-1) for share, holders in parts
        )

    def crowd_cost(self, copies: int, crowds: FloatArray) -> FloatArray:
        return self.link.broadcast_costs(np.full(len(crowds), self.link.snr), crowds.round().astype(np.int64))


AIRTIME = Medium()
