"""`hybrid`: `fastest`, for receivers that know the popularity.

They cache the top files whole, a share of the next ones by their states, and nothing of the rest.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

from controller.evaluation.baselines import most_popular_planned
from controller.evaluation.scout import Scout
from controller.network import Network, is_share_allowed
from controller.placement.problem import Problem, Solution
from controller.placement.solvers.tiered import Pricing, Tier
from controller.schemes.fastest import Fastest
from controller.schemes.solved import Task

# Shares of a receiver's cache that are tried for whole files.
_WHOLE_SHARES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_MOST_SHARES = 8
_SCOUTED = 10
_KEPT = 2


class Hybrid(Fastest):
    name = "hybrid"

    def airtime_bound(self, problem: Problem) -> None:
        """The proof is for receivers who cache all files alike."""

    def rivals(self, task: Task) -> list[Solution]:
        found = super().rivals(task)
        return [*found, most_popular_planned(task.problem)] if task.problem.allows_misses else found

    def tierings(self, problem: Problem, pricing: Pricing, scout: Scout) -> list[list[Tier]]:
        plain = super().tierings(problem, pricing, scout)
        if not problem.network.rx_cache:
            return plain
        tierings = list(dict.fromkeys(_tierings(problem)))
        likely = {pricing.solve(tiers): tiers for tiers in sorted(tierings, key=pricing.estimate)[:_SCOUTED]}
        best = sorted(likely, key=scout.cost)[:_KEPT]
        return plain + [list(likely[solution]) for solution in best] + [list(tierings[0])]


def _tierings(problem: Problem) -> Iterator[tuple[Tier, ...]]:
    """Ways to divide a receiver's cache into whole files and a coded share. The first has only whole files."""
    network = problem.network
    library = problem.size.item(-1)
    room = network.rx_cache * library
    yield _tiers(problem, room, whole_room=room, share=0.0)
    for share in _shares(network):
        # With this much for whole files, the middle tier just reaches the end of the library.
        to_the_end = (room - share * library) / (1 - share)
        for whole_room in [*(part * room for part in _WHOLE_SHARES), to_the_end]:
            if whole_room >= max(0.0, to_the_end):
                yield _tiers(problem, room, whole_room=whole_room, share=share)


def _shares(network: Network) -> list[float]:
    """The shares that keep to the limit on subfiles, the nearest to the network's own share first."""
    fitting = {
        Fraction(per_subfile, states)
        for states in {network.states, *range(2, min(network.states, _MOST_SHARES))}
        for per_subfile in range(1, states)
        if is_share_allowed(network, per_subfile / states)
    }
    return sorted(map(float, sorted(fitting)), key=lambda share: abs(math.log(share / network.rx_cache)))[:_MOST_SHARES]


def _tiers(problem: Problem, room: float, *, whole_room: float, share: float) -> tuple[Tier, ...]:
    whole = problem.files_within(whole_room)
    used = problem.size.item(whole)
    middle = problem.files_within(used + max(0.0, room - used) / share) if share else whole
    return Tier(whole, 1.0), Tier(middle, share), Tier(problem.files, 0.0)
