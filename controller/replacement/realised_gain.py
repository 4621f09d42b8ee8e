"""Whether a move paid off: the requests that followed it, served as they were and as they would have been. No I/O."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.catalog import Catalog
from controller.delivery.requests import NOTHING
from controller.evaluation.as_held import HeldPlacement
from controller.evaluation.objective import medium_judged_on
from controller.replacement.deployment import Deployment, medium_for
from controller.settings import Settings
from protocol.array_types import IntArray

# Of the requests between two judgements, only so many are judged.
_MOST_WAITING = 200_000
_AS_PLANNED = -1


@dataclass(frozen=True)
class Costs:
    """The cost of so many requests, under the placement of `epoch` and under the one before it."""

    epoch: int
    requests: int
    after: float
    before: float


class _Reported(NamedTuple):
    """Requests, with each one's live holders at the time. That is `_AS_PLANNED` where they were not counted."""

    files: IntArray
    holders: IntArray


class RealisedGain:
    def __init__(self, settings: Settings, catalog: Catalog, deployment: Deployment) -> None:
        self._settings = settings
        self._sizes = catalog.sizes
        self._deployment = deployment
        self._random = np.random.default_rng(deployment.target.epoch)
        self._waiting: list[_Reported] = []
        self._count = 0

    def observe(self, files: IntArray, holders_of: Callable[[list[int]], dict[int, int]]) -> None:
        """Keeps reported requests for later, with what `holders_of` says is held of their files now.

        One report of a round's size is a round. Any other may be sorted, so it is shuffled.
        """
        room = _MOST_WAITING - self._count
        if not (self._deployment.earlier and room > 0 and len(files)):
            return
        is_round = len(files) == self._settings.network.users
        kept = files if is_round else self._random.choice(files, min(room, len(files)), False)
        distinct, positions = np.unique(kept, return_inverse=True)
        live = holders_of(distinct.tolist())
        holders = np.array([live.get(file, _AS_PLANNED) for file in distinct.tolist()])
        self._waiting.append(_Reported(kept, holders[positions]))
        self._count += len(kept)

    def take(self, *, everything: bool) -> Callable[[], Costs] | None:
        """The slow work of judging what has come since the last call. It leaves part of a round for later."""
        users = self._settings.network.users
        taken = self._count if everything else self._count - self._count % users
        if not taken:
            return None
        files, holders = np.concatenate(self._waiting, axis=1)
        self._waiting = [_Reported(files[taken:], holders[taken:])]
        self._count -= taken
        return partial(self._costs, _Reported(files[:taken], holders[:taken]))

    def _costs(self, reported: _Reported) -> Costs:
        """The time of the requests that both placements serve. A file with other holders counts as another."""
        settings = self._settings
        deployment = self._deployment
        assert deployment.earlier
        base = len(deployment.target.capacities) + 2
        states, positions = np.unique(reported.files * base + reported.holders - _AS_PLANNED, return_inverse=True)
        files, holders = np.divmod(states, base)
        width = min(settings.network.users, len(positions))
        rounds = np.append(positions, np.full(-len(positions) % width, NOTHING)).reshape(-1, width)
        delivery, placement = deployment.earlier.served_by(settings, most_copies=len(deployment.target.capacities))
        its_medium = medium_for(settings, deployment.target.capacities)
        medium = medium_judged_on(settings.scheme.delivery, its_medium, [placement, deployment.placement])
        planned = HeldPlacement(
            network=settings.network,
            delivery=(deployment.scheme(settings) or settings.scheme).delivery,
            placement=deployment.placement.of_files(files),
            sizes=self._sizes[files],
            mean_bytes=deployment.plan.mean_file_bytes,
            medium=medium,
            fetches_misses=settings.allows_misses,
        )
        after = planned.with_holders({at: count + _AS_PLANNED for at, count in enumerate(holders.tolist()) if count})
        before = dataclasses.replace(planned, delivery=delivery, placement=placement.of_files(files))
        served_after = after.serve(rounds)
        served_before = before.serve(served_after.requests.files)
        is_left_out = medium.left_out(served_after) | medium.left_out(served_before)
        costs = (
            float(medium.cost_with_fetches(each.without(is_left_out)).sum()) for each in (served_after, served_before)
        )
        return Costs(deployment.target.epoch, len(positions), *costs)
