"""What an experiment knows of its fleet: enough to judge rounds on what is held, with no call for each."""

import contextlib

import numpy as np

from cachecast.fleet.operated import OperatedFleet
from cachecast.fleet.rpc import NoController
from cachecast.reading.reader import Trace
from cachecast.studies.experiments.experiment import Experiment
from controller.delivery.medium import Medium
from controller.delivery.placement import ChosenSets, Placement, refill
from controller.delivery.requests import NOTHING
from controller.evaluation.as_held import HeldPlacement
from controller.evaluation.media import medium_of
from controller.plan import Plan
from controller.popularity.table import Popularity
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import stored_scheme
from protocol.control import GetHeld, GetTopology, Held
from protocol.results import Status

UNKNOWN = NOTHING - 1
_SCALING_ERROR = 1e-9


class FleetView:
    """The fleet at the last look, with files at their true size. `status` is None while there is no controller."""

    def __init__(self, fleet: OperatedFleet, experiment: Experiment, scheme: LoadedScheme, scale: float) -> None:
        self._fleet = fleet
        self._experiment = experiment
        self._scheme = scheme
        self._scale = scale
        self._names = _all_names(experiment)
        self.status: Status | None = fleet.status()
        self.moved_bytes = 0
        self.refill_bytes = 0.0
        # By agent, what it had fetched at the last look. Its count begins again with each of its runs.
        self._fetched = {agent.name: agent.fetched_bytes for agent in self.status.agents}
        self._holdings = _holdings_in(self.status)
        self._take(self.status)
        self._epoch = self.status.epoch
        self.stopwatch = self.held.stopwatch()

    def look(self) -> None:
        try:
            status = self._fleet.status()
            if _holdings_in(status) != self._holdings:
                self._follow(status)
        except NoController:
            self.status = None
            return
        self.status = status
        for agent in (agent for agent in status.agents if agent.online):
            since = max(0, agent.fetched_bytes - self._fetched.get(agent.name, 0))
            self.moved_bytes += round(since * self._scale)
            self._fetched[agent.name] = agent.fetched_bytes

    def note_restart(self, agent: str) -> None:
        self._fetched.pop(agent, None)

    def report(self, names: list[str]) -> None:
        with contextlib.suppress(NoController):
            self._fleet.observe(names)

    def size_of(self, name: str) -> int | None:
        file = self.file_of[name]
        if file < 0:
            return None if file == UNKNOWN else 0
        return int(self.held.sizes.item(file))

    def _follow(self, status: Status) -> None:
        before = self.planned
        self._take(status)
        self._holdings = _holdings_in(status)
        if status.epoch != self._epoch:
            self._epoch = status.epoch
            self.stopwatch = self.held.stopwatch()
            if len(before.sizes) == len(self.planned.sizes):
                self.refill_bytes += refill(before.network, before.placement, self.planned.placement, before.sizes)

    def _take(self, status: Status) -> None:
        found = self._fleet.ask(GetHeld(self._names))
        # By name, a position in the placement, or NOTHING for an empty file, or UNKNOWN.
        self.file_of = dict(zip(self._names, found.files, strict=True))
        self.file_of |= {self._names[at]: UNKNOWN for at in found.unknown}
        self.members = found.members
        self.planned = HeldPlacement(
            network=self._experiment.network,
            delivery=(stored_scheme(status.plan.scheme, found.delivery, self._scheme) or self._scheme).delivery,
            placement=_placement_in(found),
            sizes=(np.array(found.sizes) * self._scale).round().astype(np.int64),
            mean_bytes=_whole_if_nearly(status.plan.mean_file_bytes * self._scale),
            medium=self._medium(status, found.members),
            fetches_misses=status.min_copies == 0,
        )
        self.held = self.planned.with_holders(found.live)

    def _medium(self, status: Status, members: list[int]) -> Medium:
        experiment = self._experiment
        topology = self._fleet.ask(GetTopology())
        snr_db = None if topology else experiment.options.get("snr_db")
        chosen = None if members == list(range(experiment.network.transmitters)) else tuple(members)
        plan = status.plan
        return medium_of(
            experiment.network,
            topology,
            snr_db,
            plan.power,
            experiment.bandwidth,
            chosen,
            fec=plan.fec,
            backhaul=status.backhaul,
        )


def _whole_if_nearly(size: float) -> float:
    """The size without the error of scaling it, so that files of one size have just the mean."""
    return float(round(size)) if abs(size - round(size)) < size * _SCALING_ERROR else size


def _all_names(experiment: Experiment) -> list[str]:
    start = experiment.start
    later = {id(step.value): step.value for step in experiment.steps if isinstance(step.value, Popularity | Trace)}
    tables = [start.popularity if isinstance(start, Plan) else start, *later.values()]
    return list(dict.fromkeys(name for table in tables for name in table.names))


def _holdings_in(status: Status) -> object:
    """What changes in a status whenever any file's live holders do."""
    agents = [
        (each.name, each.online, each.used_bytes, each.missing_bytes, each.fetched_bytes) for each in status.agents
    ]
    return status.epoch, status.first_serial, status.least_copies, agents


def _placement_in(held: Held) -> Placement:
    groups, ranks, turns = (np.array(values, dtype=np.int64) for values in (held.groups, held.ranks, held.turns))
    chosen = None if held.chosen_sets is None else ChosenSets(held.chosen_sets)
    return Placement(groups, held.copies, held.cached, file_ranks=ranks, dealt_turns=turns, chosen_sets=chosen)
