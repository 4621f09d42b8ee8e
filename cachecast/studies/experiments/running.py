"""Runs one experiment on a testbed: its steps and its rounds, in order of time."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import replace

from cachecast.fleet.rpc import NoController
from cachecast.studies.experiments.experiment import EVERY_AGENT, Experiment, Step
from cachecast.studies.experiments.miniature import Miniature
from cachecast.testbed.blocking import BlockingTestbed
from cachecast.testbed.launcher import CONTROLLER
from cachecast.testbed.members import AgentHandle
from cachecast.testbed.testbed import Testbed
from controller.placement.plan import Plan
from controller.popularity.table import Popularity, zipf
from controller.settings import Settings
from protocol.errors import FleetError, InputError
from protocol.results import History, Status

_LONGEST_HEARTBEAT = 3600


@dataclass
class Outcome:
    """Times are in seconds since the caches were first full, and bytes are at the files' true size."""

    rounds: list[dict[str, Any]] = field(default_factory=list)
    deliveries: list[dict[str, Any]] = field(default_factory=list)
    history: History = field(default_factory=lambda: History([], []))
    notes: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        return {
            "rounds": len(self.rounds),
            "airtime": mean_of(self.rounds, "airtime"),
            "seconds": mean_of(self.rounds, "seconds"),
            "moved_bytes": self.rounds[-1]["total_moved_bytes"],
            "replacements": len(self.history.replacements),
            "failed_requests": round(sum(row["failed"] for row in self.rounds)),
        }


def mean_of(rows: list[dict[str, Any]], column: str) -> float | None:
    """Over the rows that have a value."""
    values = [row[column] for row in rows if row[column] is not None]
    return float(np.mean(values)) if values else None


def run_experiment(experiment: Experiment, real: bool, advance: Callable[[int, int], None] | None = None) -> Outcome:
    miniature = Miniature(experiment, is_real=real)
    options = miniature.options(experiment.options)
    if not real:
        # Nothing goes wrong in silence on a virtual clock, so checks between rounds would only cost time.
        heartbeat = min(_LONGEST_HEARTBEAT, max(Settings.heartbeat, experiment.round_every))
        options = {"heartbeat": heartbeat, "scrub": 0} | options
    clock = "real" if real else "virtual"
    testbed = Testbed(
        experiment.network, miniature.start(experiment.start), clock=clock, seed=experiment.seed, **options
    )
    testbed._stand_for(miniature.scale, miniature.least_fetch_bytes)
    with testbed as bed:
        return _Run(experiment, bed, miniature).run(advance or (lambda done, total: None))


class _Demand:
    """What users ask for. A trace takes the popularity's place until it runs out."""

    def __init__(self, experiment: Experiment) -> None:
        start = experiment.start
        self.popularity = start.popularity if isinstance(start, Plan) else start
        self._users = experiment.network.users
        self._random = np.random.default_rng(experiment.seed)
        self._trace: Any = None
        self._traced = 0

    def change(self, step: Step) -> None:
        table = self.popularity
        self._trace = step.value if step.action == "trace" else None
        self._traced = 0
        if step.action == "popularity":
            self.popularity = step.value
        elif step.action == "zipf":
            ranks = np.argsort(-table.weights, kind="stable").argsort()
            self.popularity = Popularity(table.names, zipf(len(table), step.value).weights[ranks])
        elif step.action == "shuffle":
            self.popularity = Popularity(table.names, self._random.permutation(table.weights))

    def next_round(self) -> list[str]:
        if self._trace and self._traced < len(self._trace.requests):
            files = self._trace.requests[self._traced :][: self._users]
            self._traced += self._users
            return [self._trace.names[file] for file in files.tolist()]
        return self.draw(self._users, self._random)

    def draw(self, count: int, random: np.random.Generator) -> list[str]:
        table = self.popularity
        files = random.choice(len(table), count, p=table.weights / table.weights.sum())
        return [table.names[file] for file in files.tolist()]


class _Run:
    def __init__(self, experiment: Experiment, bed: BlockingTestbed, miniature: Miniature) -> None:
        self._experiment = experiment
        self._bed = bed
        self._client = bed._client
        self._miniature = miniature
        self._demand = _Demand(experiment)
        self._outcome = Outcome()
        # By agent, what it had fetched at the last look. Its count begins again with each of its runs.
        self._fetched = {agent.name: agent.fetched_bytes for agent in bed.status().agents}
        self._moved_bytes = 0
        self._library = {name for held in bed.holdings().values() for name in held}

    def run(self, advance: Callable[[int, int], None]) -> Outcome:
        experiment = self._experiment
        bed = self._bed
        if experiment.max_rate:
            self._client.tune(max_rate=experiment.max_rate / self._miniature.scale)
        first_epoch = bed.status().epoch
        began = bed.now
        began_on_the_wall = self._client.wall_time()
        count = math.ceil(round(experiment.duration / experiment.round_every, 9))
        rounds = (Step(number * experiment.round_every, "round", None, {}) for number in range(count))
        for step in heapq.merge(experiment.steps, rounds, key=lambda step: step.at):
            bed.advance(max(0.0, began + step.at - bed.now))
            if step.action == "round":
                self._serve_round(step.at)
                advance(len(self._outcome.rounds), count)
            else:
                self._try(step)
        bed.advance(max(0.0, began + experiment.duration - bed.now))
        self._outcome.history = self._history(began_on_the_wall, first_epoch)
        return self._outcome

    def _serve_round(self, time: float) -> None:
        """Judged on what live agents hold now, and only then reported. With no controller, nobody is served."""
        names = self._demand.next_round()
        scale = self._miniature.scale
        row = {"time": time, "epoch": None, "airtime": None, "seconds": None, "failed": len(names), "online": 0}
        moved_before = self._outcome.rounds[-1]["total_moved_bytes"] if self._outcome.rounds else 0
        try:
            status = self._client.status()
            known: list[str | None] = [name if name in self._library else None for name in names]
            served = self._client.serve(known, status)
            self._client.report(names, sync=False)
        except NoController:
            pass
        else:
            self._count_moves(status)
            row |= {
                "epoch": status.epoch,
                "airtime": served.airtime,
                "seconds": served.seconds and served.seconds * scale,
                "failed": served.failed + known.count(None),
                "online": sum(agent.online for agent in status.agents),
            }
        moved = {"moved_bytes": self._moved_bytes - moved_before, "total_moved_bytes": self._moved_bytes}
        self._outcome.rounds.append(row | moved)

    def _count_moves(self, status: Status) -> None:
        for agent in (agent for agent in status.agents if agent.online):
            since = max(0, agent.fetched_bytes - self._fetched.get(agent.name, 0))
            self._moved_bytes += round(since * self._miniature.scale)
            self._fetched[agent.name] = agent.fetched_bytes

    def _try(self, step: Step) -> None:
        """What the fleet refuses at that moment is a finding, and no reason to lose the rest."""
        try:
            self._take(step)
        except (InputError, FleetError) as error:
            self._outcome.notes.append(f"At {step.at:g} s, {step.action.replace('_', '-')} failed: {error}")

    def _take(self, step: Step) -> None:
        bed = self._bed
        details = step.details
        match step.action:
            case "popularity" | "trace" | "zipf" | "shuffle":
                self._demand.change(step)
            case "update":
                table = self._demand.popularity if step.value is True else step.value
                bed.update(Popularity(table.names, table.weights), wait=False, **details)
            case "kill" | "restart":
                if bed.controller.pid:
                    self._count_moves(bed.status())
                self._fetched.pop(step.value, None)
                for member in [bed.controller] if step.value == CONTROLLER else self._agents(step.value):
                    getattr(member, step.action)()
            case "link":
                self._set_links(step)
            case "fill_disk":
                for agent in self._agents(step.value):
                    (agent.free_disk if details.get("undo") else agent.fill_disk)()
            case "drain" | "retire":
                getattr(bed, step.action)(step.value, wait=False, **details)
            case "add":
                capacity = details.get("capacity") and self._miniature.size(details["capacity"])
                bed.add(
                    capacity=capacity, losses=details.get("losses"), position=details.get("position", ()), wait=False
                )
            case "pin":
                self._client.steer(step.value)
            case "unpin":
                bed.unpin(wait=False)
            case "deliver":
                self._deliver(step)

    def _set_links(self, step: Step) -> None:
        for agent in self._agents(step.value):
            pid = agent.pid
            agent.link(**step.details)
            if agent.pid != pid:
                self._fetched.pop(agent.name, None)

    def _agents(self, name: str) -> list[AgentHandle]:
        return [agent for agent in self._bed.agents if name in (agent.name, EVERY_AGENT)]

    def _deliver(self, step: Step) -> None:
        """Its requests are drawn apart from the rounds', so that adding a delivery changes no round."""
        options = dict(step.details)
        number = len(self._outcome.deliveries)
        # NumPy takes a seed that ends in 0 for the same without it, which is the rounds'.
        random = np.random.default_rng([self._experiment.seed, number + 1])
        count = options.pop("rounds", 1) * self._experiment.network.users
        power = self._bed.status().plan.power
        report = self._bed.deliver(requests=self._demand.draw(count, random), seed=number, power=power, **options)
        figures = ("requests", "decoded", "airtime", "predicted_airtime", "seconds")
        self._outcome.deliveries.append({"time": step.at} | {name: getattr(report, name) for name in figures})
        if self._miniature.scale != 1 and not number:
            self._outcome.notes.append(
                f"Deliveries sent miniatures, {self._miniature.scale:,.0f} times smaller than the files."
            )

    def _history(self, began: float, first_epoch: int) -> History:
        scale = self._miniature.scale
        past = self._bed.history(since=began)
        return History(
            [replace(event, time=round(event.time - began, 3)) for event in past.events],
            [
                replace(
                    move,
                    time=round(move.time - began, 3),
                    moved_bytes=round(move.moved_bytes * scale),
                    round_seconds=move.round_seconds and move.round_seconds * scale,
                )
                for move in past.replacements
                if move.epoch > first_epoch
            ],
        )
