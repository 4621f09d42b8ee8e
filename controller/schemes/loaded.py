"""A scheme as the rest of cachecast holds it, whether it is built in, a user's, or known only by its name."""

from controller.delivery.medium import Medium
from controller.delivery.placement import Placement
from controller.delivery.rules import Delivery
from controller.evaluation import advice
from controller.evaluation.traffic import Traffic
from controller.placement.problem import Problem
from controller.schemes.answers import SchemeError, asked_placement
from controller.schemes.interface import Scheme
from controller.schemes.solved import SolvedScheme, Task

_VALIDATED_REQUESTS = 1


class LoadedScheme:
    """A scheme's name, its delivery, and its code if that is at hand.

    `source` is what `--scheme` takes to load it again, which is None for a user's object. `version` is a hash of a
    user's code, and changes whenever its answers could.
    """

    def __init__(
        self, *, name: str, delivery: Delivery, code: Scheme | None = None, source: str | None = None, version: str = ""
    ) -> None:
        self.name = name
        self.delivery = delivery
        self.code = code
        self.source = source
        self.version = version
        self.is_built_in = source == name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LoadedScheme) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"LoadedScheme({self.name}, {self.source}, {self.version})"

    @property
    def _solver(self) -> SolvedScheme | None:
        """The code, if its `copies` and `caches` are those of its search, which can then be run directly."""
        kind = type(self.code)
        if not isinstance(self.code, SolvedScheme):
            return None
        is_unchanged = all(
            getattr(kind, name) is getattr(SolvedScheme, name) for name in ("copies", "caches", "holders")
        )
        return self.code if is_unchanged else None

    @property
    def has_paper_caps(self) -> bool:
        return bool(self._solver and self._solver.has_paper_caps)

    @property
    def can_leave_files_out(self) -> bool:
        """A user's scheme can, unless it only borrows the search of one that cannot."""
        return self._solver is None or self._solver.can_leave_files_out

    @property
    def admits_files(self) -> bool:
        """Whether a popular file may take a held one's place between two of its searches."""
        return self._solver is not None and self._solver.can_leave_files_out

    @property
    def plans_for_viewers(self) -> bool:
        """Whether it plans without broadcasts where users ask at their own times."""
        return self.delivery.objective == "seconds"

    def place(self, task: Task) -> Placement:
        if self.code is None:
            raise SchemeError(f"The code of the scheme {self.name!r} is not loaded. Give --scheme FILE.py:CLASS.")
        return self._solver.placement_for(task) if self._solver else asked_placement(self.code, self.name, task)

    def improve(self, task: Task, current: Placement) -> Placement | None:
        """A quick answer near the placement for a similar popularity, where the scheme has one."""
        is_guide = self.can_leave_files_out or 0 not in current.copies
        return self._solver.improve(task, current) if self._solver and is_guide else None

    def airtime_bound(self, problem: Problem) -> float | None:
        return (
            self._solver.airtime_bound(problem)
            if self._solver and self.is_built_in and not problem.allows_misses
            else None
        )

    def validate(self, task: Task) -> None:
        """Raises what a user's code would raise, so that a request can be refused before any of it is applied."""
        if self.code and not self.is_built_in:
            requests = Traffic.of_problem(task.problem).evenly(_VALIDATED_REQUESTS)
            self.delivery.serve(requests, self.place(task), task.medium)

    def fingerprint(self, link: str) -> str:
        """What its placements depend on, given the link in words. Journals hold a hash, so this must never change."""
        return self.name + self.version + (link if self.delivery.objective == "seconds" else "")

    def quicker_scheme(self, *, in_seconds: bool) -> str | None:
        """The built-in scheme to point to where this one's placement is slow, if there is one."""
        if not self.is_built_in or self.delivery.objective == "seconds":
            return None
        if in_seconds:
            return "fastest"
        return "merged" if self.delivery.objective == "delay" else None

    def delivery_gains(self, traffic: Traffic, placement: Placement, medium: Medium) -> dict[str, float]:
        """How many times as fast a user's placement would be under other deliveries. Ours are made for their own."""
        return {} if self.is_built_in else advice.delivery_gains(self.delivery, traffic, placement, medium)
