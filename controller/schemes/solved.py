"""The base of the built-in schemes, whose answers come from a solver."""

import dataclasses
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import get_args

from controller.delivery.medium import AIRTIME, Medium
from controller.delivery.placement import Placement
from controller.network import Network
from controller.placement.problem import Problem, Solver
from controller.popularity.table import Popularity
from controller.schemes.interface import Scheme
from protocol.array_types import FloatArray
from protocol.control import TopologyRecord
from protocol.errors import InputError


@dataclass(frozen=True)
class Sites:
    """The transmitters that take copies: each one's room by its number, as a share of the library, and their place."""

    rooms: dict[int, float]
    topology: TopologyRecord | None = None

    @classmethod
    def of(cls, network: Network, topology: TopologyRecord | None) -> "Sites":
        return cls(dict.fromkeys(range(network.transmitters), network.mean_copies / network.transmitters), topology)


@dataclass(frozen=True)
class Task:
    """What there is to place, and where. `ranked` gives the problem's files with names, which few schemes need."""

    problem: Problem
    ranked: Callable[[], Popularity]
    medium: Medium = AIRTIME
    solver: Solver = "exact"
    max_coded: int | None = None
    # Whether a quick answer that is nearly the best will do.
    roughly: bool = False
    # By default the network's transmitters, in no particular place.
    sites: Sites | None = None

    def __post_init__(self) -> None:
        if self.solver not in get_args(Solver):
            raise InputError(f"--solver {self.solver!r} is unknown. Use exact or bisection.")
        if self.max_coded is not None and self.max_coded < 0:
            raise InputError(f"--max-coded must be 0 or more, not {self.max_coded}.")


@dataclass(frozen=True)
class Question:
    """A task, with the arguments in which it is put to a user's scheme."""

    task: Task
    network: Network
    popularity: Popularity
    # By built-in class, its answer, so that asking for copies and then for caches solves once.
    answers: dict[type, Placement] = field(default_factory=dict)


# Set while a user's scheme is asked, so that a built-in one which it calls plans for the same place and the same room.
OPEN_QUESTION: ContextVar[Question | None] = ContextVar("open question", default=None)


class SolvedScheme(Scheme):
    """A scheme that finds its copies and its caches in one search."""

    # Whether a sub-library may have no more copies than the paper's constraints allow.
    has_paper_caps = False
    can_leave_files_out = False

    def __init_subclass__(cls) -> None:
        """Keeps a class that builds on a scheme from taking its name."""
        cls.name = vars(cls).get("name", "")

    def solve(self, task: Task) -> Placement:
        raise NotImplementedError

    def placement_for(self, task: Task) -> Placement:
        """The search's answer. One that cannot leave files out keeps a copy of each, or says that it has no room."""
        if self.can_leave_files_out or not task.problem.allows_misses:
            return self.solve(task)
        if not task.problem.holds_library:
            raise InputError(cannot_leave_out(self.name or type(self).__name__))
        return self.solve(dataclasses.replace(task, problem=dataclasses.replace(task.problem, allows_misses=False)))

    def improve(self, task: Task, current: Placement) -> Placement | None:
        """A quick answer near the placement for a similar popularity, or None where that one is no guide."""
        return None

    def airtime_bound(self, problem: Problem) -> float | None:
        """A mean airtime that no placement of its kind can beat, where one is known."""
        return None

    def copies(self, network: Network, popularity: Popularity) -> FloatArray:
        return self._answer(network, popularity).file_copies()

    def caches(self, network: Network, popularity: Popularity) -> FloatArray:
        return self._answer(network, popularity).file_shares(network)

    def _answer(self, network: Network, popularity: Popularity) -> Placement:
        if not (isinstance(network, Network) and isinstance(popularity, Popularity)):
            raise InputError("A scheme takes a Network and a Popularity, as from cachecast.zipf or read_popularity.")
        question = OPEN_QUESTION.get()
        if question and question.network != network:
            question = None
        if question and question.popularity is popularity:
            if type(self) not in question.answers:
                question.answers[type(self)] = self.placement_for(question.task)
            return question.answers[type(self)]
        ranked = popularity.ranked()
        allows_misses = network.mean_copies < 1 or bool(question and question.task.problem.allows_misses)
        task = Task(Problem.of_popularity(network, ranked, least_copies=0 if allows_misses else 1), lambda: ranked)
        return self.placement_for(dataclasses.replace(task, medium=question.task.medium) if question else task)


def cannot_leave_out(scheme: str) -> str:
    return (
        f"The scheme {scheme} cannot leave files out, and the caches are smaller than the library. "
        "Use --scheme fastest or hybrid."
    )
