"""A placement of ranked files, with the figures that judge it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from controller.network import Network
from controller.placement import planner
from controller.placement.planner import Scheme, Solver
from controller.placement.problem import Problem, Solution, coded_delay
from controller.placement.rounds import Airtime, simulate
from controller.placement.solvers import exact
from controller.popularity.reading.reader import PopularityLike, read_popularity
from controller.popularity.table import Popularity
from protocol.arrays import FloatArray
from protocol.errors import InputError

MAX_ROUNDS = 1_000_000


@dataclass(frozen=True)
class SubLibrary:
    """The files of ranks `first` to `last`, counted from 1."""

    first: int
    last: int
    mass: float
    copies: float
    delay: float
    broadcast: bool


@dataclass(frozen=True, eq=False)
class Plan:
    """`boundaries[0]` files are broadcast, and each later boundary ends a coded sub-library.

    `popularity` is in rank order. Delays and airtimes are in files.
    """

    network: Network
    popularity: Popularity
    scheme: Scheme
    boundaries: list[int]
    copies: list[float]
    delay: float
    lower_bound: float
    airtime: Airtime | None
    uniform_airtime: Airtime | None

    @property
    def files(self) -> int:
        return len(self.popularity)

    @property
    def uniform_delay(self) -> float:
        return self.network.uniform_delay

    @property
    def gain(self) -> float:
        return self.uniform_delay / self.delay

    @cached_property
    def gain_bound(self) -> float:
        """The paper's (36). It leaves out broadcasting, which can beat it."""
        return self.files / float(np.sqrt(self.popularity.weights / self.popularity.total).sum()) ** 2

    @cached_property
    def sub_libraries(self) -> list[SubLibrary]:
        problem, broadcast = Problem.of(self.network, self.popularity.weights), self.boundaries[0]
        found = [SubLibrary(1, broadcast, problem.mass.item(broadcast), 1, broadcast, True)] if broadcast else []
        ends, masses = [*self.boundaries[1:], self.files], problem.split(self.boundaries)[0]
        for start, end, mass, copies in zip(self.boundaries, ends, masses, self.copies, strict=False):
            found.append(SubLibrary(start + 1, end, mass, copies, coded_delay(self.network, mass, copies), False))
        return found

    def copies_by_rank(self) -> FloatArray:
        parts = self.sub_libraries
        return np.repeat([float(part.copies) for part in parts], [part.last - part.first + 1 for part in parts])

    @property
    def notes(self) -> list[str]:
        """What a reader of the figures should be told."""
        return advice(self.network, self.scheme, self.airtime, self.uniform_airtime)

    def summary(self) -> dict[str, Any]:
        """The plan's figures as plain JSON values."""
        names = "files scheme boundaries copies delay lower_bound uniform_delay gain gain_bound notes"
        return {name: getattr(self, name) for name in names.split()} | {
            "airtime": self.airtime and vars(self.airtime),
            "uniform_airtime": self.uniform_airtime and vars(self.uniform_airtime),
            "network": vars(self.network),
            "sub_libraries": [vars(part) for part in self.sub_libraries],
        }


def plan(
    network: Network,
    popularity: PopularityLike,
    *,
    scheme: Scheme = "paper",
    solver: Solver = "exact",
    max_coded: int | None = None,
    boundaries: Sequence[int] | None = None,
    copies: Sequence[float] | None = None,
    rounds: int = 1000,
    seed: int = 0,
) -> Plan:
    """Place the library, and simulate `rounds` rounds of random requests on it.

    With `boundaries`, and perhaps `copies`, it judges that placement instead of searching for one.
    """
    if not 0 <= rounds <= MAX_ROUNDS or seed < 0:
        raise InputError(f"--rounds must be from 0 to {MAX_ROUNDS:,} and --seed 0 or more, not {rounds}, {seed}.")
    if copies is not None and boundaries is None:
        raise InputError("--copies needs the --boundaries that they belong to.")
    popularity = read_popularity(popularity)
    order = popularity.ranking()
    ranked = Popularity([popularity.names[at] for at in order.tolist()], popularity.weights[order])
    problem = Problem.of(network, ranked.weights)
    if boundaries is None:
        solution, bound = planner.solve(problem, scheme, solver, max_coded)
    else:
        given = None if copies is None else list(copies)
        solution, bound = planner.evaluate(problem, scheme, [int(b) for b in boundaries], given), None
    if bound is None:
        bound = min(solution.delay, exact.solve(problem, max_coded)[1])
    airtimes = airtimes_of(problem, solution, scheme, rounds, seed) if rounds else (None, None)
    found = list(solution.boundaries), list(solution.copies), solution.delay
    return Plan(network, ranked, scheme, *found, bound, *airtimes)


def airtimes_of(
    problem: Problem, solution: Solution, scheme: Scheme, rounds: int, seed: int
) -> tuple[Airtime, Airtime]:
    """The airtime of a solution, and of uniform placement."""
    own = simulate(problem, solution, planner.is_one_pass(scheme, solution.copies), rounds, seed)
    return Airtime.of(own), Airtime.of(simulate(problem, planner.uniform(problem), False, rounds, seed))


def advice(network: Network, scheme: Scheme, airtime: Airtime | None, uniform: Airtime | None) -> list[str]:
    notes = []
    if network.users < network.states * network.mean_copies:
        notes.append(
            f"With fewer than states × copies = {network.states * network.mean_copies:g} users, the cap on "
            "copies binds for uniform placement too, so its delay is above the paper's formula (4)."
        )
    if airtime and uniform and airtime.mean - airtime.margin > uniform.mean * (1 + 1e-9):
        way_out = "" if scheme == "merged" else " Try --scheme merged, which minimises airtime."
        notes.append(
            f"Under random demand this placement takes more airtime than uniform placement "
            f"({airtime.mean:.2f} against {uniform.mean:.2f}).{way_out}"
        )
    return notes
