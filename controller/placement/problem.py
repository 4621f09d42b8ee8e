"""The placement problem, and the best copies for given boundaries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from controller.delivery.placement import Placement
from controller.network import Network, caching
from controller.popularity.table import Popularity
from protocol.array_types import FloatArray, IntArray

MASS_SLACK = 1e-12
_BUDGET_SLACK = 1e-9

Solver: TypeAlias = Literal["exact", "bisection"]


@dataclass(frozen=True)
class Solution:
    """A placement of ranked files in the short form that solvers search over, with the paper's delay for it."""

    boundaries: tuple[int, ...]
    copies: tuple[float, ...]
    delay: float
    # By coded sub-library, the share that receivers cache. Empty where that is the network's for all.
    cached: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """Ranked files on a network. `mass[n]` and `size[n]` are sums over the n most popular files.

    Sizes are in units of the mean request. A file's mass is its share of the requested bytes, so a long
    file counts as many chunks of its popularity would.
    """

    network: Network
    mass: FloatArray
    size: FloatArray
    mean_copies: float
    least_copies: int
    most_copies: int
    # Whether a file may have no copy. One that has any has `least_copies`.
    allows_misses: bool = False

    @classmethod
    def of(
        cls,
        network: Network,
        ranked_weights: FloatArray,
        sizes: FloatArray | None = None,
        *,
        mean_copies: float | None = None,
        least_copies: int = 1,
        most_copies: int | None = None,
    ) -> "Problem":
        sizes = np.ones(len(ranked_weights)) if sizes is None else sizes / mean_request(ranked_weights, sizes)
        mass = np.concatenate([[0.0], np.cumsum(ranked_weights / ranked_weights.max() * sizes)])
        return cls(
            network,
            mass / mass[-1],
            np.concatenate([[0.0], np.cumsum(sizes)]),
            mean_copies or network.mean_copies,
            max(1, least_copies),
            most_copies or network.transmitters,
            allows_misses=least_copies == 0,
        )

    @classmethod
    def of_popularity(cls, network: Network, ranked: Popularity, least_copies: int = 1) -> "Problem":
        sizes = None if ranked.sizes is None else ranked.sizes.astype(float)
        return cls.of(network, ranked.weights, sizes, least_copies=least_copies)

    @property
    def holds_library(self) -> bool:
        return self.mean_copies >= 1

    @property
    def files(self) -> int:
        return len(self.mass) - 1

    @property
    def budget(self) -> float:
        return self.mean_copies * float(self.size[-1])

    @property
    def least_mass(self) -> float:
        """A coded sub-library must expect one user in every state."""
        return self.network.states / self.network.users

    def cap(self, mass: float) -> float:
        return max(self.least_copies, min(self.most_copies, mass / self.least_mass))

    def split(self, boundaries: Sequence[int]) -> tuple[list[float], list[float]]:
        """The mass and the size of each coded sub-library."""
        edges = list(pairwise([*boundaries, self.files])) if boundaries[0] < self.files else []
        mass = self.mass.item
        size = self.size.item
        return [mass(b) - mass(a) for a, b in edges], [size(b) - size(a) for a, b in edges]

    def with_copies(self, boundaries: Sequence[int], copies: Sequence[float], cached: Sequence[float] = ()) -> Solution:
        masses, _ = self.split(boundaries)
        if all(share == self.network.rx_cache for share in cached):
            cached = ()
        senders = [max(1.0, count) for count in copies]
        total = delay(self.network, self.size.item(boundaries[0]), masses, senders, cached)
        return Solution(tuple(boundaries), tuple(copies), total, tuple(cached))

    def with_files(self, copies: FloatArray, cached: FloatArray) -> Solution:
        """The solution with these copies and shares by file. Neighbours that are alike make a sub-library."""
        starts = np.flatnonzero(np.append(True, (np.diff(copies) != 0) | (np.diff(cached) != 0)))
        return self.with_copies(starts.tolist(), copies[starts].tolist(), cached[starts].tolist())

    def placement(self, solution: Solution, ranks: IntArray | None = None) -> Placement:
        """The solution file by file, in rank order, for all files or for those of these ranks."""
        groups = np.searchsorted(solution.boundaries, np.arange(self.files) if ranks is None else ranks, side="right")
        cached = (self.network.rx_cache, *solution.cached) if solution.cached else ()
        turns = None if ranks is None else ranks - np.array([0, *solution.boundaries])[groups]
        copies = (float(self.least_copies), *solution.copies)
        return Placement(groups, copies, cached, file_ranks=ranks, dealt_turns=turns)

    def delay_of(self, placement: Placement) -> float:
        return self.with_copies(placement.boundaries(), placement.copies[1:], placement.cached[1:]).delay

    def fits(self, solution: Solution) -> bool:
        """Whether the transmitters' caches and the receivers' have room for it."""
        placement = self.placement(solution)
        sizes = np.diff(self.size)
        cached = np.average(placement.file_shares(self.network), weights=sizes)
        is_stored = placement.file_copies() @ sizes <= self.budget * (1 + _BUDGET_SLACK)
        return bool(is_stored and cached <= self.network.rx_cache + _BUDGET_SLACK)

    def uniform(self) -> Solution:
        """The same copies of every file, or one copy of as many top files as fit."""
        if self.holds_library:
            return self.with_copies([0], [min(self.mean_copies, self.most_copies)])
        return self.top_files(1)

    def top_files(self, copies: int) -> Solution:
        """So many copies of as many top files as fit, and none of the rest."""
        held = self.files_within(self.budget / copies)
        counts = np.where(np.arange(self.files) < held, float(copies), 0.0)
        return self.with_files(counts, np.full(self.files, self.network.rx_cache))

    def files_within(self, size: float) -> int:
        """How many of the top files fit in this size."""
        return int(np.searchsorted(self.size, size * (1 + _BUDGET_SLACK), side="right")) - 1

    def solve_copies(self, boundaries: Sequence[int]) -> Solution:
        """The paper's (25). The delay is infinite where a sub-library has too little mass."""
        masses, sizes = self.split(boundaries)
        if masses and (min(masses) < self.least_mass - MASS_SLACK or min(sizes) <= 0):
            return Solution(tuple(boundaries), (), math.inf)
        least = self.least_copies
        roots = [math.sqrt(mass / size) for mass, size in zip(masses, sizes, strict=True)]
        caps = [self.cap(mass) for mass in masses]
        # Storage is piecewise linear in the scale: it bends where a sub-library leaves a limit or meets one.
        bends = [(least / root, root * size) for root, size in zip(roots, sizes, strict=True)]
        bends += [(cap / root, -root * size) for cap, root, size in zip(caps, roots, sizes, strict=True)]
        spare = self.budget - least * self.size.item(-1)
        scale = 0.0
        slope = 0.0
        for bend, change in sorted(bends):
            if slope > 0 and slope * (bend - scale) >= spare:
                scale += spare / slope
                break
            spare -= slope * (bend - scale)
            scale = bend
            slope += change
        copies = [float(min(cap, max(least, scale * root))) for cap, root in zip(caps, roots, strict=True)]
        return self.with_copies(boundaries, copies)


def mean_request(weights: FloatArray, sizes: FloatArray) -> float:
    """The size of the average requested file, which is the unit of time where sizes differ."""
    return float(sizes[0] if sizes.min() == sizes.max() else np.average(sizes, weights=weights / weights.max()))


def coded_delay(network: Network, mass: float, copies: float, cached: float | None = None) -> float:
    """Time to serve a sub-library's expected demand, in files. Copies beyond its cap do not help."""
    if cached == 1:
        return 0.0
    if cached is not None:
        network = caching(network, cached)
    return _total_delay(network, [mass], [copies])


def _total_delay(network: Network, masses: Sequence[float], copies: Sequence[float]) -> float:
    """The delay of sub-libraries that receivers cache alike. Searches come here millions of times."""
    least = network.pass_delay
    alone = network.single_antenna_delay
    return sum([max(least, alone * mass / count) for mass, count in zip(masses, copies, strict=True)])


def delay(
    network: Network, broadcast: float, masses: Sequence[float], copies: Sequence[float], cached: Sequence[float] = ()
) -> float:
    if not cached:
        return broadcast + _total_delay(network, masses, copies)
    parts = zip(masses, copies, cached, strict=True)
    return broadcast + sum(coded_delay(network, mass, count, share) for mass, count, share in parts)
