"""A placement of ranked files, with the figures that judge it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from controller.delivery import baselines
from controller.delivery.link import Link, symbols_a_bit
from controller.network import Network
from controller.placement.problem import Problem, Solution, coded_delay
from controller.placement.rounds import Airtime, as_planned, with_repeats_once
from controller.placement.schemes import Scheme, SchemeName, scheme_named
from controller.popularity.table import Popularity
from protocol.arrays import FloatArray


@dataclass(frozen=True)
class SubLibrary:
    """Files of neighbouring ranks that are placed and delivered alike.

    Attributes:
        first: The rank of its most popular file, from 1.
        last: The rank of its least popular file.
        mass: Its share of the requests.
        copies: The transmitters that hold each of its bytes, on average.
        delay: Its part of the plan's delay.
        broadcast: Whether its files are sent uncoded, once for all who ask.
    """

    first: int
    last: int
    mass: float
    copies: float
    delay: float
    broadcast: bool


@dataclass(frozen=True, eq=False)
class Plan:
    """How many transmitters hold each file. Delays and airtimes are in files.

    Attributes:
        network: What it was made for.
        popularity: The files, in rank order.
        scheme: `paper`, `merged` or `uniform`.
        boundaries: The first is the number of files that are broadcast. Each later one ends a coded sub-library.
        copies: For each coded sub-library.
        delay: The time to serve the expected demand.
        lower_bound: No placement has a lower delay.
        airtime: The time of a random round, or None if no rounds were drawn.
        uniform_airtime: The same under uniform placement.
        baselines: The mean airtime of `no_cache`, `most_popular` and `uniform_merged`.
        airtime_lower_bound: Under `merged`, for files of one size: no placement has a lower mean airtime.
        seconds: With an SNR, the time of a random round in seconds.
        uniform_seconds: The same under uniform placement.
    """

    network: Network
    popularity: Popularity
    scheme: SchemeName
    boundaries: list[int]
    copies: list[float]
    delay: float
    lower_bound: float
    airtime: Airtime | None
    uniform_airtime: Airtime | None
    baselines: dict[str, float | None] = field(default_factory=dict)
    airtime_lower_bound: float | None = None
    seconds: Airtime | None = None
    uniform_seconds: Airtime | None = None

    @property
    def files(self) -> int:
        """How many files it places."""
        return len(self.popularity)

    @property
    def uniform_delay(self) -> float:
        """The delay if every file had the same copies."""
        return self.network.uniform_delay

    @property
    def gain(self) -> float:
        """The uniform delay over this plan's."""
        return self.uniform_delay / self.delay

    @cached_property
    def gain_bound(self) -> float:
        """The paper's (36). It leaves out broadcasting, which can beat it."""
        weights, sizes = self.popularity.weights, self.popularity.sizes
        if sizes is None:
            return self.files / float(np.sqrt(weights / self.popularity.total).sum()) ** 2
        return float(sizes.sum() * (weights @ sizes) / (np.sqrt(weights) @ sizes) ** 2)

    @property
    def airtime_gap(self) -> float | None:
        """The share of this plan's mean airtime that the best placement could save at most."""
        if self.airtime is None or self.airtime_lower_bound is None:
            return None
        return max(0.0, 1 - self.airtime_lower_bound / self.airtime.mean)

    @cached_property
    def sub_libraries(self) -> list[SubLibrary]:
        """Its parts, from the most popular down."""
        problem, broadcast = problem_of(self.network, self.popularity), self.boundaries[0]
        own = broadcast if self.popularity.sizes is None else problem.size.item(broadcast)
        found = [SubLibrary(1, broadcast, problem.mass.item(broadcast), 1, own, True)] if broadcast else []
        ends, masses = [*self.boundaries[1:], self.files], problem.split(self.boundaries)[0]
        for start, end, mass, copies in zip(self.boundaries, ends, masses, self.copies, strict=False):
            found.append(SubLibrary(start + 1, end, mass, copies, coded_delay(self.network, mass, copies), False))
        return found

    def copies_by_rank(self) -> FloatArray:
        """Each file's copies, from the most popular down."""
        parts = self.sub_libraries
        return np.repeat([float(part.copies) for part in parts], [part.last - part.first + 1 for part in parts])

    @property
    def notes(self) -> list[str]:
        """What a reader of the figures should be told."""
        notes, own = advice(self.network, scheme_named(self.scheme), self.airtime, self.uniform_airtime), self.airtime
        for name, airtime in self.baselines.items():
            if own and airtime is not None and airtime < (own.mean - 2 * own.margin) * 0.99:
                notes.append(
                    f"The baseline {name} beats this plan ({airtime:.2f} against {own.mean:.2f}). "
                    f"It assumes that {baselines.ASSUMPTIONS.get(name, 'all else is equal')}."
                )
        return notes

    def summary(self) -> dict[str, Any]:
        """The plan's figures as plain JSON values."""
        names = "files scheme boundaries copies delay lower_bound uniform_delay gain gain_bound notes"
        plain = {
            name: getattr(self, name) for name in [*names.split(), "baselines", "airtime_lower_bound", "airtime_gap"]
        }
        times = {name: getattr(self, name) for name in ("airtime", "uniform_airtime", "seconds", "uniform_seconds")}
        parts = {"network": vars(self.network), "sub_libraries": [vars(part) for part in self.sub_libraries]}
        return plain | {name: time and vars(time) for name, time in times.items()} | parts


def problem_of(network: Network, ranked: Popularity) -> Problem:
    return Problem.of(network, ranked.weights, None if ranked.sizes is None else ranked.sizes.astype(float))


def time_rounds(
    problem: Problem, solution: Solution, scheme: Scheme, rounds: int, seed: int, link: Link | None, file_bytes: float
) -> tuple[Airtime | None, Airtime | None]:
    """The same random rounds in files, and in seconds if there is a link."""
    network, copies, one_pass = problem.network, solution.copies, scheme.is_one_pass(solution.copies)
    airtimes, seconds = [], []
    is_merged = scheme.sends_repeats_once
    for batch in (
        with_repeats_once(problem, solution, one_pass, rounds, seed)
        if is_merged
        else as_planned(problem, solution, rounds, seed)
    ):
        airtimes.append(batch.airtime(network, copies, one_pass))
        if link:
            seconds.append(symbols_a_bit(link, network, batch, copies, one_pass) * link.seconds(1, file_bytes))
    return Airtime.of(np.concatenate(airtimes)) if airtimes else None, Airtime.of(
        np.concatenate(seconds)
    ) if seconds else None


def advice(network: Network, scheme: Scheme, airtime: Airtime | None, uniform: Airtime | None) -> list[str]:
    notes = []
    if network.users < network.states * network.mean_copies:
        notes.append(
            f"With fewer than states × copies = {network.states * network.mean_copies:g} users, the cap on "
            "copies binds for uniform placement too, so its delay is above the paper's formula (4)."
        )
    if airtime and uniform and airtime.mean - airtime.margin > uniform.mean * (1 + 1e-9):
        way_out = "" if scheme.minimises_airtime else " Try --scheme merged, which minimises airtime."
        notes.append(
            f"Under random demand this placement takes more airtime than uniform placement "
            f"({airtime.mean:.2f} against {uniform.mean:.2f}).{way_out}"
        )
    return notes
