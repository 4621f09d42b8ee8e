"""Runs one experiment on a testbed: its steps and its rounds, in order of time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from cachecast.demand.arrivals import Arrivals
from cachecast.demand.lock_step import LockStep
from cachecast.demand.source import FileSource
from cachecast.demand.timed import TimedDemand
from cachecast.demand.viewers import Viewers
from cachecast.fleet.operated import OperatedFleet
from cachecast.reading.reader import Trace, order_in_words
from cachecast.studies import engine
from cachecast.studies.experiments.collectors import LockStepCollector, TimedCollector
from cachecast.studies.experiments.experiment import EVERY_AGENT, Experiment, Step
from cachecast.studies.experiments.fleet_view import FleetView
from cachecast.studies.experiments.keys import TRACE
from cachecast.studies.experiments.miniature import Miniature
from cachecast.studies.experiments.outcome import Fault, Outcome
from cachecast.testbed.blocking import BlockingTestbed
from cachecast.testbed.launcher import CONTROLLER
from cachecast.testbed.members import AgentHandle
from cachecast.testbed.testbed import Testbed
from controller.evaluation import advice
from controller.plan import Plan
from controller.popularity.table import Popularity, draw_files
from controller.schemes.loaded import LoadedScheme
from controller.settings import Settings
from protocol.errors import FleetError, InputError
from protocol.host.progress import size
from protocol.results import History

_LONGEST_HEARTBEAT = 3600
# Agents must be checked on as often as in a real fleet, or these faults would go unnoticed for too long.
_SILENT_FAULTS = ("pause", "corrupt")
_FAULTS = ("kill", "restart", "link", "fill_disk", "edit", *_SILENT_FAULTS)


def run_experiment(experiment: Experiment, real: bool, advance: Callable[[int, int], None] | None = None) -> Outcome:
    miniature = Miniature(experiment, is_real=real)
    options = miniature.options(experiment.options)
    if not real and not any(step.action in _SILENT_FAULTS for step in experiment.steps):
        # Nothing else goes wrong in silence on a virtual clock, so checks between rounds would only cost time.
        heartbeat = min(_LONGEST_HEARTBEAT, max(Settings.heartbeat, experiment.round_every))
        options = {"heartbeat": heartbeat, "scrub": 0} | options
    clock = "real" if real else "virtual"
    testbed = Testbed(
        experiment.network, miniature.start(experiment.start), clock=clock, seed=experiment.seed, **options
    )
    scheme = testbed._set_up_for_experiment(
        byte_scale=miniature.scale,
        least_fetch_bytes=miniature.least_fetch_bytes,
        has_viewers=experiment.is_timed,
        bandwidth=experiment.bandwidth,
    )
    with testbed as bed:
        return _Run(experiment, bed, miniature, scheme).run(advance or (lambda done, total: None))


class _Run:
    def __init__(
        self, experiment: Experiment, bed: BlockingTestbed, miniature: Miniature, scheme: LoadedScheme
    ) -> None:
        self._experiment = experiment
        self._bed = bed
        self._fleet = OperatedFleet.of(bed)
        self._miniature = miniature
        start = experiment.start
        self._source = FileSource(start.popularity if isinstance(start, Plan) else start, experiment.seed)
        self._outcome = Outcome()
        self._view = FleetView(self._fleet, experiment, scheme, miniature.scale)
        self._timed = self._timed_demand()
        self._began = bed.now

    def _timed_demand(self) -> TimedDemand | None:
        experiment = self._experiment
        shared: dict[str, Any] = {
            "users": experiment.network.users,
            "duration": experiment.duration,
            # Apart from the source's draws and the deliveries'.
            "random": np.random.default_rng([experiment.seed, 0, 1]),
        }
        if experiment.player:
            return Viewers(self._source, self._view.size_of, player=experiment.player, **shared)
        if experiment.arrivals:
            rate = None if isinstance(experiment.arrivals, str) else experiment.arrivals
            return Arrivals(
                self._source, self._view.size_of, rate=rate, segment_bytes=experiment.segment_bytes, **shared
            )
        return None

    def run(self, advance: Callable[[int, int], None]) -> Outcome:
        experiment = self._experiment
        bed = self._bed
        if experiment.max_rate:
            bed.set(max_rate=experiment.max_rate / self._miniature.scale)
        first_epoch = bed.status().epoch
        self._began = bed.now
        began_on_the_wall = self._fleet.wall_time()
        progress = engine.Progress(advance, experiment.duration)
        if self._timed:
            self._play_timed(self._timed, progress)
        else:
            self._play_in_lock_step(progress)
        self._wait_until(experiment.duration)
        self._outcome.history = self._history(began_on_the_wall, first_epoch)
        self._add_notes()
        return self._outcome

    def _wait_until(self, time: float) -> None:
        self._bed.advance(max(0.0, self._began + time - self._bed.now))

    def _play_in_lock_step(self, progress: engine.Progress) -> None:
        experiment = self._experiment
        count = math.ceil(round(experiment.duration / experiment.round_every, 9))
        collector = LockStepCollector(self._view, self._outcome)
        engine.play(
            LockStep(self._source, users=experiment.network.users, rounds=count, period=experiment.round_every),
            [collector, progress],
            actions=[engine.Action(step.at, partial(self._try, step)) for step in experiment.steps],
            wait_until=self._wait_until,
        )
        collector.finish()

    def _play_timed(self, demand: TimedDemand, progress: engine.Progress) -> None:
        """Rounds are many and short, so the fleet's clock catches up only when it is looked at or acted on."""
        experiment = self._experiment
        collector = TimedCollector(
            self._view, self._outcome, demand, duration=experiment.duration, wait_until=self._wait_until
        )

        def take(step: Step) -> None:
            self._wait_until(step.at)
            self._try(step)
            collector.look_soon()

        actions = [engine.Action(step.at, partial(take, step)) for step in experiment.steps]
        engine.play(demand, [collector, progress], actions=actions)
        collector.finish()
        largest = int(self._view.held.sizes.max())
        self._outcome.notes += advice.on_segments(experiment.network, min(demand.segment_bytes, largest))

    def _add_notes(self) -> None:
        experiment = self._experiment
        outcome = self._outcome
        for trace in experiment.traces:
            outcome.note(order_in_words(trace))
            outcome.note(self._note_on_use_of(trace))
        if refilled := outcome.totals["refill_bytes"]:
            outcome.note(
                f"Receivers had to refill {size(refilled)} in all. That is not in the moved bytes, and took no air."
            )
        medium = self._view.held.medium
        if medium.link and not medium.link.fec:
            outcome.note("These seconds are ideal ones. With fec = true they are those of a delivery with real codes.")

    def _note_on_use_of(self, trace: Trace) -> str:
        experiment = self._experiment
        count = len(trace.requests)
        if experiment.arrivals == TRACE:
            assert trace.times is not None
            return f"The trace has {count:,} requests over {trace.times[-1]:,.0f} s, and is played until the end."
        if experiment.is_timed:
            return f'Only the order of the trace\'s {count:,} requests was used. arrivals = "trace" uses their times.'
        rest = f"the last {self._source.untraced:,} were never played"
        if not self._source.untraced:
            rest = "any later rounds were drawn at random"
        return (
            f"The trace's {count:,} requests were cut into rounds in lock step, whatever their times, and {rest}. "
            'arrivals = "trace" in [experiment] plays them at their own times.'
        )

    def _try(self, step: Step) -> None:
        """What the fleet refuses at that moment is a finding, and no reason to lose the rest."""
        try:
            self._take(step)
        except (InputError, FleetError) as error:
            self._outcome.notes.append(f"At {step.at:g} s, {step.action.replace('_', '-')} failed: {error}")
            return
        if step.action in _FAULTS:
            mends = bool(step.details.get("undo")) or (step.action == "link" and not step.details)
            self._outcome.faults.append(Fault(step.at, step.action, step.value, mends))

    def _take(self, step: Step) -> None:
        bed = self._bed
        details = step.details
        match step.action:
            case "popularity":
                self._source.draw_from(step.value)
            case "trace" if isinstance(self._timed, Arrivals) and self._experiment.arrivals == TRACE:
                self._timed.follow(step.value, step.at)
            case "trace":
                self._source.follow(step.value)
            case "zipf":
                self._source.set_exponent(step.value)
            case "shuffle":
                self._source.shuffle()
            case "update":
                table = self._source.popularity if step.value is True else step.value
                bed.update(Popularity(table.names, table.weights), wait=False, **details)
            case "kill" | "restart":
                self._view.look()
                self._view.note_restart(step.value)
                member = bed.controller if step.value == CONTROLLER else bed.agents[step.value]
                getattr(member, step.action)()
            case "link":
                self._set_links(step)
            case "fill_disk" | "pause" | "corrupt":
                _harm(bed.agents[step.value], step)
            case "deliver":
                self._deliver(step)
            case _:
                self._operate(step)

    def _operate(self, step: Step) -> None:
        bed = self._bed
        details = step.details
        match step.action:
            case "edit":
                bed.edit(step.value, wait=False)
            case "rescan":
                # The controller knows of every edit of a generated library at once.
                bed.update(rescan="library" in self._experiment.options, wait=False)
            case "set":
                rate = {"max_rate": details["max_rate"] / self._miniature.scale} if "max_rate" in details else {}
                bed.set(**details | rate)
            case "drain" | "retire":
                getattr(bed, step.action)(step.value, wait=False, **details)
            case "add":
                capacity = details.get("capacity") and self._miniature.size(details["capacity"])
                bed.add(
                    capacity=capacity, losses=details.get("losses"), position=details.get("position", ()), wait=False
                )
            case "pin":
                self._fleet.steer(step.value, wait=False)
            case "unpin":
                bed.unpin(wait=False)

    def _set_links(self, step: Step) -> None:
        """Sets agents' links. On the real clock, an agent's first link restarts it."""
        agents = self._bed.agents
        pids = {agent: agent.pid for agent in agents}
        (agents if step.value == EVERY_AGENT else agents[step.value]).link(**step.details)
        for agent in agents:
            if agent.pid != pids[agent]:
                self._view.note_restart(agent.name)

    def _deliver(self, step: Step) -> None:
        """Delivers real bytes.

        Its requests are drawn apart from the rounds', so that adding a delivery changes no round.
        """
        options = dict(step.details)
        number = len(self._outcome.deliveries)
        # NumPy takes a seed that ends in 0 for the same without it, which is the rounds'.
        random = np.random.default_rng([self._experiment.seed, number + 1])
        count = options.pop("rounds", 1) * self._experiment.network.users
        power = self._bed.status().plan.power
        if options.get("fec") and "topology" not in self._experiment.options:
            options.setdefault("snr_db", self._experiment.options.get("snr_db"))
        table = self._source.popularity
        names = [table.names[file] for file in draw_files(table.weights, count, random).tolist()]
        report = self._bed.deliver(
            requests=names, seed=number, power=power, bandwidth=self._experiment.bandwidth, **options
        )
        figures = ("requests", "decoded", "airtime", "predicted_airtime", "seconds", "hit_ratio", "backhaul_bytes")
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
                )
                for move in past.replacements
                if move.epoch > first_epoch
            ],
        )


def _harm(agent: AgentHandle, step: Step) -> None:
    match step.action, bool(step.details.get("undo")):
        case "fill_disk", False:
            agent.fill_disk()
        case "fill_disk", True:
            agent.free_disk()
        case "pause", False:
            agent.pause()
        case "pause", True:
            agent.resume()
        case _:
            agent.corrupt(step.details.get("file"))
