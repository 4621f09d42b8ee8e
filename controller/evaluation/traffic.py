"""Random rounds of requests for a library."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from controller.delivery.airtime import air_share, broadcast_airtimes, lane_time, users_per_state
from controller.delivery.placement import Placement
from controller.delivery.requests import Requests
from controller.delivery.rules import Delivery
from controller.delivery.served import BROADCAST, RequestCounts, levels_of
from controller.network import Network, caching
from controller.placement.problem import Problem, delay, mean_request
from protocol.array_types import FloatArray, IntArray

# With more users, chance no longer decides which files are worth a broadcast, so requests need not be drawn singly.
MOST_USERS_DRAWN = 20_000
_DRAWS_AT_ONCE = 2_000_000
_REQUESTS_AT_ONCE = 200_000
_FEWEST_ROUNDS = 20


class Traffic:
    """The demand on a library: each file's share of the requested bytes, and its size in mean requests."""

    def __init__(self, network: Network, shares: FloatArray, sizes: FloatArray) -> None:
        self.network = network
        self.shares = shares
        self.sizes = sizes

    @classmethod
    def of(cls, network: Network, weights: FloatArray, sizes: FloatArray) -> "Traffic":
        asked = weights / weights.max() * sizes
        return cls(network, asked / asked.sum(), sizes / mean_request(weights, sizes))

    @classmethod
    def of_problem(cls, problem: Problem) -> "Traffic":
        return cls(problem.network, np.diff(problem.mass), np.diff(problem.size))

    @cached_property
    def chances(self) -> FloatArray:
        """The chance that a request is for each file."""
        chances: FloatArray = (self.shares / self.sizes).clip(0, 1)
        return chances

    def masses(self, placement: Placement) -> FloatArray:
        return np.bincount(placement.groups, self.shares, len(placement.copies)).astype(float)

    def hit_ratio(self, placement: Placement) -> float:
        """The share of requests that are no miss."""
        return max(0.0, 1 - float(self.chances[placement.is_missed].sum())) if placement.has_misses else 1.0

    def fetched(self, placement: Placement) -> float:
        """The mean size of the files that a round fetches for its misses, each of them once."""
        is_missed = placement.is_missed
        return float(broadcast_airtimes(self.network, self.chances[is_missed], self.sizes[is_missed]).sum())

    def delay(self, placement: Placement, masses: FloatArray | None = None) -> float:
        """The paper's objective, perhaps with other masses for the groups."""
        masses = self.masses(placement) if masses is None else masses
        broadcast = float(self.sizes[placement.groups == 0].sum())
        return delay(self.network, broadcast, masses[1:].tolist(), placement.senders[1:], placement.cached[1:])

    def with_usual_broadcasts(self, delivery: Delivery, placement: Placement) -> Placement:
        """The same placement, with a file marked as broadcast wherever its expected requests take longer as streams."""
        if not delivery.sends_repeats_once:
            return placement
        network = self.network
        pairs = zip(placement.shares(network), placement.senders, strict=True)
        costs = [air_share(caching(network, share)) * lane_time(copies) if share < 1 else 0 for share, copies in pairs]
        savings = network.users * self.chances * np.array(costs)[placement.groups]
        return dataclasses.replace(placement, groups=np.where(savings > 1, 0, placement.groups))

    def drawn(self, rounds: int, seed: int, *, by_bytes: bool = True) -> Iterator[Requests]:
        """Independent rounds, in batches. `by_bytes` draws a long file as often as its bytes, at the mean size."""
        weights = self.shares if by_bytes else self.shares / self.sizes
        network = self.network
        random = np.random.default_rng(seed)
        at_once = max(1, _REQUESTS_AT_ONCE // max(network.users, network.states))
        for done in range(0, rounds, at_once):
            shape = min(at_once, rounds - done), network.users
            counts = random.multinomial(math.prod(shape), weights / weights.sum())
            files = random.permutation(np.repeat(np.arange(len(counts)), counts)).reshape(shape)
            yield Requests(network, files, self.sizes, is_by_bytes=by_bytes)

    def evenly(self, requests: int) -> Requests:
        """Rounds of about so many requests in all, in which each file gets its share almost exactly."""
        network = self.network
        width = max(network.users, network.states)
        rounds = max(requests // width, min(_FEWEST_ROUNDS, _DRAWS_AT_ONCE // width), 1)
        order = np.argsort(-self.shares, kind="stable")
        ends = (self.shares[order].cumsum() / self.shares.sum() * rounds * network.users).round().astype(np.int64)
        files = np.repeat(order, np.diff(ends, prepend=0))
        return Requests(
            network, files[_shuffled(len(files))].reshape(rounds, network.users), self.sizes, is_by_bytes=True
        )

    def counted_under(
        self, delivery: Delivery, placement: Placement, rounds: int, seed: int
    ) -> Iterator[RequestCounts] | None:
        """Counted rounds for this delivery, or None where its rounds must be drawn request by request."""
        if not delivery.can_be_counted or placement.has_misses:
            return None
        if not delivery.sends_repeats_once:
            return self.counted(placement, delivery.passes(placement), rounds, seed)
        if self.network.users <= MOST_USERS_DRAWN:
            return None
        usual = self.with_usual_broadcasts(delivery, placement)
        return self.counted(usual, delivery.passes(usual), rounds, seed, self.masses(usual))

    def counted(
        self, placement: Placement, pass_numbers: IntArray, rounds: int, seed: int, masses: FloatArray | None = None
    ) -> Iterator[RequestCounts]:
        """Rounds in which only the number of users who ask for each group is drawn. `pass_numbers` is by group.

        With other `masses` for the groups, broadcasts take their mean time.
        """
        network = self.network
        random = np.random.default_rng(seed)
        levels, level_of = levels_of(network, placement, pass_numbers.tolist(), range(len(pass_numbers)))
        is_broadcast = (pass_numbers == BROADCAST) & (np.array(placement.shares(network)) < 1)
        sent = np.flatnonzero(is_broadcast[placement.groups])
        chances = self.masses(placement) if masses is None else masses
        # Receivers' states differ between levels, so users are drawn in classes that all of those can be made from.
        classes = math.lcm(*(level.network.states for level in levels)) if levels else network.states
        users = users_per_state(network, classes)
        widest = max((level.network.states for level in levels), default=1)
        at_once = max(1, _DRAWS_AT_ONCE // (classes * len(chances)))
        for done in range(0, rounds, at_once):
            count = min(at_once, rounds - done)
            by_group = random.multinomial(users, chances / chances.sum(), (count, classes)).transpose(2, 0, 1)
            asked = np.zeros((len(levels), count, widest), dtype=np.int64)
            for group in np.flatnonzero(level_of >= 0).tolist():
                states = levels[level_of[group]].network.states
                asked[level_of[group], :, :states] += by_group[group].reshape(count, -1, states).sum(axis=1)
            if masses is None and len(sent):
                listeners = by_group[is_broadcast].sum(axis=(0, 2))
                broadcast = self._broadcast_draws(sent, listeners, random)
            else:
                broadcast = np.full(count, broadcast_airtimes(network, self.chances[sent], self.sizes[sent]).sum())
            yield RequestCounts(levels, asked, broadcast)

    def _broadcast_draws(self, files: IntArray, listeners: IntArray, random: np.random.Generator) -> FloatArray:
        shares = self.shares[files]
        mass = np.append(0, shares.cumsum())
        times = np.zeros(len(listeners))
        for number, users in enumerate(listeners.tolist()):
            if users > len(files):
                wanted = np.flatnonzero(random.multinomial(users, shares / mass[-1]))
            else:
                wanted = np.unique(np.searchsorted(mass, random.random(users) * mass[-1], side="right") - 1)
            times[number] = self.sizes[files[wanted]].sum()
        return times


@lru_cache(maxsize=2)
def _shuffled(count: int) -> IntArray:
    return np.random.default_rng(0).permutation(count)
