"""How many copies each file of a library gets, and how much a new estimate would gain by moving."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.delivery.medium import AIRTIME, Medium
from controller.delivery.placement import Placement, uniform_placement
from controller.delivery.rules import Delivery
from controller.evaluation import objective
from controller.evaluation.gain import Gain, Move
from controller.evaluation.timing import Timer, Times
from controller.evaluation.traffic import Traffic
from controller.network import Network
from controller.placement.problem import Problem, mean_request
from controller.popularity.estimator import Estimate
from controller.popularity.ranking import falling
from controller.popularity.table import Popularity
from controller.replacement import admission
from controller.schemes.loaded import LoadedScheme
from controller.schemes.solved import Sites, Task
from protocol.array_types import FloatArray, IntArray

_SEGMENTS_OF_VIEWERS = 10**6


@dataclass(frozen=True)
class Placer:
    """Places one library on one set of transmitters."""

    network: Network
    scheme: LoadedScheme
    sizes: FloatArray
    mean_copies: float
    most_copies: int
    least_copies: int = 1
    medium: Medium = AIRTIME
    names: Sequence[str] = ()
    has_viewers: bool = False
    # How many bytes each byte of a file stands for.
    byte_scale: float = 1.0
    sites: Sites | None = None

    @property
    def _segments(self) -> int:
        """How many requests a file is made of. Among very many, two users never ask for the same one at once."""
        return _SEGMENTS_OF_VIEWERS if self.has_viewers and self.scheme.plans_for_viewers else 1

    def traffic(self, weights: FloatArray) -> Traffic:
        whole = Traffic.of(self.network, weights, self.sizes)
        return Traffic(self.network, whole.shares, whole.sizes * self._segments)

    def propose(self, weights: FloatArray, current: Placement | None = None, roughly: bool = False) -> Placement:
        order = _ranking(weights, current)
        task = dataclasses.replace(self._task(weights, order), roughly=roughly)
        return _by_file(self.scheme.place(task), order)

    def propose_nearby(self, weights: FloatArray, current: Placement) -> Placement | None:
        """A quick proposal that starts from the sub-libraries in place, where that makes sense."""
        order = _ranking(weights, current)
        nearby = self.scheme.improve(self._task(weights, order), current)
        return _by_file(nearby, order) if nearby else None

    def best_of(self, weights: FloatArray, placements: Sequence[Placement]) -> Placement:
        return objective.best_of(self.scheme.delivery, self.traffic(weights), placements, self.medium)

    def validate(self, weights: FloatArray) -> None:
        self.scheme.validate(self._task(weights, _ranking(weights, None)))

    def uniform(self, ranks: IntArray | None = None) -> Placement:
        """Uniform placement. Caches that are too small for it hold the first files by `ranks`, or by number."""
        ranks = np.arange(len(self.sizes)) if ranks is None else ranks
        return uniform_placement(self.sizes, ranks, min(self.mean_copies, self.most_copies))

    def with_newcomers(self, estimate: Estimate, current: Placement) -> Placement | None:
        """The placement in force, with the files brought in that have surely become popular, if there are any."""
        is_allowed = self.least_copies == 0 and self.scheme.admits_files
        return admission.with_newcomers(current, estimate, self.sizes) if is_allowed else None

    def times(self, weights: FloatArray, entries: Sequence[tuple[Delivery, Placement]], rounds: int) -> list[Times]:
        """The times of these placements, on the very rounds that a plan for this popularity draws."""
        order = np.argsort(-weights, kind="stable")
        ranked = [(delivery, placement.of_files(order)) for delivery, placement in entries]
        timer = Timer(rounds=rounds, medium=self.medium, file_bytes=self.byte_scale * mean_request(weights, self.sizes))
        return timer.time(Traffic.of(self.network, weights[order], self.sizes[order]), ranked)

    def gain(self, estimate: Estimate, current: Placement, proposal: Placement, enough: float = 0.0) -> Gain:
        traffic = self.traffic(estimate.weights)
        move = Move(delivery=self.scheme.delivery, traffic=traffic, current=current, proposal=proposal)
        return move.gain(estimate, self.medium, enough)

    def _task(self, weights: FloatArray, order: IntArray) -> Task:
        problem = Problem.of(
            self.network,
            weights[order],
            self.sizes[order],
            mean_copies=self.mean_copies,
            least_copies=self.least_copies,
            most_copies=self.most_copies,
        )
        problem = dataclasses.replace(problem, size=problem.size * self._segments)

        def ranked() -> Popularity:
            sizes = self.sizes[order].astype(np.int64) if np.ptp(self.sizes) else None
            return Popularity([self.names[file] for file in order.tolist()], weights[order], sizes)

        return Task(problem, ranked, self.medium, sites=self.sites)


def _by_file(ranked: Placement, order: IntArray) -> Placement:
    ranks = np.empty(len(order), dtype=np.int64)
    ranks[order] = np.arange(len(order))
    turns = ranked.turns[ranks] if ranked.chosen_sets else None
    return dataclasses.replace(ranked, groups=ranked.groups[ranks], file_ranks=ranks, dealt_turns=turns)


def _ranking(weights: FloatArray, current: Placement | None) -> IntArray:
    """The files from the most popular down. Among equals, the order that is already in place stays."""
    if current is None:
        return np.argsort(-weights, kind="stable")
    return falling(weights, current.groups + np.arange(len(weights)) / len(weights))


def from_copies(copies: Sequence[float] | FloatArray, most_groups: int = 64) -> Placement:
    """The placement that gives files about these copies, for a fleet whose plan is unknown."""
    # Part of one copy is of no use, since the file is then fetched whole.
    copies = np.where(np.less(copies, 1), 0, copies)
    for digits in 2, 1, 0:
        levels, groups = np.unique(-np.round(copies, digits), return_inverse=True)
        if len(levels) <= most_groups:
            break
    means = np.bincount(groups, copies) / np.bincount(groups)
    return Placement(groups + 1, (1.0, *means.round(9).tolist()))
