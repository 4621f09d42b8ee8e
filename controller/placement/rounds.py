"""Airtime over random rounds of requests."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.delivery.airtime import coded_airtime, merged_load, pass_airtime, users_per_state
from controller.network import Network
from controller.placement.problem import Problem, Solution
from protocol.arrays import FloatArray, IntArray

_DRAWS_AT_ONCE = 2_000_000
# Beyond this many users a state's load is in proportion to them, so a sample need not be larger.
_SAMPLED_USERS_PER_STATE = 1000
_SAMPLED_REQUESTS = 2_500_000
_REMEMBERED_COUNTS = 4_000_000


@dataclass(frozen=True)
class Airtime:
    """The time that a round of random requests takes, in files."""

    mean: float
    std: float
    rounds: int

    @classmethod
    def of(cls, samples: FloatArray) -> "Airtime":
        return cls(float(samples.mean()), float(samples.std(ddof=min(1, len(samples) - 1))), len(samples))

    @property
    def margin(self) -> float:
        """Half the width of the mean's 95% confidence interval."""
        return 1.96 * self.std / math.sqrt(self.rounds)


def simulate(problem: Problem, solution: Solution, merged: bool, rounds: int, seed: int) -> FloatArray:
    """The airtime of each of `rounds` random rounds."""
    network, broadcast = problem.network, solution.boundaries[0]
    random = np.random.default_rng(seed)
    masses = np.array([problem.mass[broadcast], *problem.split(solution.boundaries)[0]])
    at_once = max(1, _DRAWS_AT_ONCE // (network.states * len(masses)))
    samples = []
    for done in range(0, rounds, at_once):
        shape = (min(at_once, rounds - done), network.states)
        asked = random.multinomial(users_per_state(network), masses / masses.sum(), shape).transpose(2, 0, 1)
        airtime = coded_airtime(network, asked[1:], solution.copies, merged)
        if broadcast:
            airtime += [_broadcast_time(problem, broadcast, users, random) for users in asked[0].sum(axis=1)]
        samples.append(airtime)
    return np.concatenate(samples)


def _broadcast_time(problem: Problem, files: int, users: int, random: np.random.Generator) -> float:
    mass = problem.mass[: files + 1]
    if users > files:
        wanted = np.flatnonzero(random.multinomial(users, np.diff(mass) / mass[-1]))
    else:
        wanted = np.unique(np.searchsorted(mass, random.random(users) * mass[-1], side="right") - 1)
    return float((problem.size[wanted + 1] - problem.size[wanted]).sum())


def broadcast_times(network: Network, masses: FloatArray, sizes: FloatArray) -> FloatArray:
    """The mean airtime of each file if it is broadcast: its size, in the rounds where anyone asks for it."""
    asked: FloatArray = 1 - (1 - (masses / sizes).clip(0, 1)) ** network.users
    return sizes * asked


class DemandSample:
    """Fixed random rounds, so that two placements differ by their merit and not by their luck."""

    def __init__(self, network: Network, states: int, seed: int) -> None:
        self.network = network
        users = users_per_state(network)
        self._scale = max(1.0, users[0] / _SAMPLED_USERS_PER_STATE)
        users = (users / self._scale).round().astype(np.int64)
        rounds = max(1, min(states // network.states, _SAMPLED_REQUESTS // int(users.sum())))
        self._shape = (rounds, network.states)
        owners = np.repeat(np.arange(rounds * network.states), np.tile(users, rounds))
        # One request in each of many equal slices of the mass: totals are then exact, and noise less.
        self._owners = np.random.default_rng(seed).permutation(owners)
        self._below: dict[int, IntArray] = {}

    def merged_airtime(self, edges: Sequence[float], copies: Sequence[float]) -> float:
        """Level q has the mass from `edges[q]` to `edges[q + 1]`. Copies must fall with q."""
        broadcast, *ends = map(self._users_below, edges)
        loads = merged_load([end - broadcast for end in ends], copies)
        return float(pass_airtime(self.network, loads).mean()) * self._scale

    def _users_below(self, mass: float) -> IntArray:
        requests = round(mass * len(self._owners))
        if requests not in self._below:
            if len(self._below) * math.prod(self._shape) > _REMEMBERED_COUNTS:
                self._below.clear()
            near = min(self._below, key=lambda known: abs(known - requests), default=0)
            between = self._owners[min(near, requests) : max(near, requests)]
            change = np.bincount(between, minlength=math.prod(self._shape)).reshape(self._shape)
            self._below[requests] = self._below.get(near, 0) + (change if requests > near else -change)
        return self._below[requests]
