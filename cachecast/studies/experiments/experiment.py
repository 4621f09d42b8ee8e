"""An experiment with all its inputs read and checked, so that it can be sent to a worker."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cachecast.demand.viewers import Player
from cachecast.files.pins import request_for
from cachecast.files.plans import load_plan
from cachecast.files.topologies import load_topology, losses_of_one
from cachecast.reading import reader
from cachecast.reading.options import Options
from cachecast.studies.experiments import keys
from cachecast.studies.experiments.file import ExperimentFile, WrittenEvent, player_of
from cachecast.testbed.launcher import CONTROLLER
from cachecast.testbed.link import LinkQuality
from cachecast.testbed.testbed import Testbed
from controller.delivery.link import check_has_snr
from controller.members import Members
from controller.network import SCENARIOS, Network, network_from
from controller.plan import Plan
from controller.popularity.table import DEFAULT_ZIPF, Popularity, zipf
from controller.schemes.registry import SchemeLike
from controller.settings import Policy
from protocol.errors import InputError
from protocol.location import is_url
from protocol.quantities import DEFAULT_BANDWIDTH, SEGMENT_BYTES

T = TypeVar("T")

EVERY_AGENT = "all"
_MOST_REQUESTS = 5_000_000
_MOST_SEGMENTS = 50_000_000
_ON_AGENTS = ("kill", "restart", "link", "fill_disk", "drain", "retire", "pause", "corrupt")


@dataclass(frozen=True)
class Step:
    """An event at one of its times. Its value is what its file holds, if it names one."""

    at: float
    action: str
    value: Any
    details: dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    network: Network
    # What the controller starts on, and what users ask for at first.
    start: Popularity | Plan
    # Keywords of `Testbed`.
    options: dict[str, Any]
    max_rate: int | None
    duration: float
    round_every: float
    seed: int
    steps: list[Step]
    bandwidth: float
    # Whole files a second, or "trace". With neither these nor viewers, users ask in lock step.
    arrivals: float | str | None
    segment_bytes: int
    player: Player | None

    @property
    def is_timed(self) -> bool:
        return bool(self.arrivals or self.player)

    @property
    def traces(self) -> list[reader.Trace]:
        return [step.value for step in self.steps if step.action == "trace"]


class Inputs:
    """Reads each file once, however many cases of a sweep name it."""

    def __init__(self) -> None:
        self._read: dict[object, Any] = {}

    def get(self, read: Callable[..., T], *arguments: Any, **options: Any) -> T:
        key = (read, arguments, repr(options))
        if key not in self._read:
            self._read[key] = read(*arguments, **options)
        found: T = self._read[key]
        return found


def experiment_of(file: ExperimentFile, inputs: Inputs, scheme: SchemeLike | None) -> Experiment:
    top = file.top
    own = file.experiment
    reading = {name: top[name] for name in keys.READING if name in top}
    with file.place.blaming("plan"):
        plan = inputs.get(load_plan, top["plan"]) if "plan" in top else None
    network = network_from(plan.network if plan else None, **{name: top.get(name) for name in keys.NETWORK})
    events = list(file.events)
    if "trace" in own:
        events.insert(0, WrittenEvent(0, None, "trace", own["trace"], {}, file.place))
    if "backhaul" in own:
        events.insert(0, WrittenEvent(0, None, "link", EVERY_AGENT, {"rate": own["backhaul"]}, file.place))
    steps = _steps(events, own["duration"], network, partial(_loaded, inputs=inputs, reading=reading))
    options = _options(file, network, inputs)
    if scheme:
        options["scheme"] = scheme
    start = plan or _first_popularity(file, inputs, reading, steps)
    _check_edits(events, options, start)
    # Its checks run here, before any case does.
    Testbed(network, start, **options)
    experiment = Experiment(
        network=network,
        start=start,
        options=options,
        max_rate=top.get("max_rate"),
        duration=own["duration"],
        round_every=own["round_every"],
        seed=own["seed"],
        steps=steps,
        bandwidth=top.get("bandwidth", DEFAULT_BANDWIDTH),
        arrivals=own.get("arrivals"),
        segment_bytes=own.get("segment", SEGMENT_BYTES),
        player=player_of(file.viewers) if file.viewers else None,
    )
    _check_demand(experiment, file)
    return experiment


def _check_demand(experiment: Experiment, file: ExperimentFile) -> None:
    has_snr = "snr_db" in file.top or "topology" in file.top
    with file.place.blaming("fec"):
        check_has_snr(file.top.get("fec", False), has_snr)
    with file.place.blaming("bitrate" if experiment.player else "arrivals"):
        if experiment.is_timed and not has_snr:
            raise InputError("waiting times need the seconds of a round. Add snr-db or a topology at the top.")
        if experiment.arrivals == keys.TRACE and not experiment.traces:
            raise InputError('there is no trace to take the times from. Add trace = "FILE".')
        if experiment.arrivals == keys.TRACE and any(trace.times is None for trace in experiment.traces):
            raise InputError("the trace has no times. Name them with time-column, or give a number of files a second.")
        if isinstance(experiment.arrivals, float) and experiment.arrivals * experiment.duration > _MOST_REQUESTS:
            raise InputError(f"that is over {_MOST_REQUESTS:,} requests. Lower it, or shorten the duration.")
        player = experiment.player
        if player and experiment.network.users * experiment.duration / player.segment > _MOST_SEGMENTS:
            raise InputError(f"that is over {_MOST_SEGMENTS:,} segments. Lengthen them, or shorten the duration.")


def _check_edits(events: list[WrittenEvent], options: dict[str, Any], start: Popularity | Plan) -> None:
    names = set((start.popularity if isinstance(start, Plan) else start).names)
    for event in (event for event in events if event.action == "edit"):
        with event.place.blaming("edit"):
            if "library" in options:
                raise InputError("an experiment never changes your files. Leave the library out, to generate one.")
            if event.value not in names:
                raise InputError(f"the library has no file named {event.value!r}.")


def _options(file: ExperimentFile, network: Network, inputs: Inputs) -> dict[str, Any]:
    top = file.top
    options = {"cooldown": Policy.cooldown} | {name: top[name] for name in keys.TESTBED if name in top}
    if "backhaul" in file.experiment:
        options["backhaul"] = file.experiment["backhaul"]
    if "library" in top:
        options["library"] = top["library"] if is_url(top["library"]) else file.place.file.parent / top["library"]
    if "topology" in top:
        with file.place.blaming("topology"):
            options["topology"] = inputs.get(load_topology, top["topology"], top.get("snr_db"))
    with file.place.blaming("capacity"):
        sizes = dict(top.get("capacity", {}))
        everyone = dict.fromkeys(range(network.transmitters), sizes.pop("")) if "" in sizes else {}
        members = Members(network.transmitters, network.transmitters)
        options["capacities"] = everyone | {members.number_of(name): size for name, size in sizes.items()}
    return options


def _first_popularity(file: ExperimentFile, inputs: Inputs, reading: dict[str, Any], steps: list[Step]) -> Popularity:
    """A generated library has a file for every name that is ever asked for."""
    top = file.top
    later = [step.value for step in steps if isinstance(step.value, Popularity | reader.Trace)]
    files = top.get("files", SCENARIOS[top["scenario"]].files if "scenario" in top else None)
    if "popularity" in top:
        with file.place.blaming("popularity"):
            first = inputs.get(reader.read_popularity, top["popularity"], **reading)
    elif "files" in top or "zipf" in top or (files and not (later and steps[0].at == 0)):
        if files is None:
            raise InputError(f"{file.place.file} has a zipf, but not the number of files. Add files.")
        first = zipf(files, top.get("zipf", DEFAULT_ZIPF))
    elif later:
        # In the order of their names, since that of a trace would tell the controller what is coming.
        order = np.argsort(later[0].names)
        sizes = None if later[0].sizes is None else later[0].sizes[order]
        first = Popularity([later[0].names[at] for at in order], np.ones(len(order)), sizes)
    else:
        raise InputError(f"{file.place.file} says nothing of popularity. Add files and zipf, a popularity or a trace.")
    known = set(first.names)
    new = sorted({name for table in {id(table): table for table in later}.values() for name in table.names} - known)
    if not new or "library" in top:
        return first
    sizes = None if first.sizes is None else np.append(first.sizes, [round(first.sizes.mean())] * len(new))
    return Popularity([*first.names, *new], np.append(first.weights, np.zeros(len(new))), sizes)


def _loaded(event: WrittenEvent, inputs: Inputs, reading: dict[str, Any]) -> WrittenEvent:
    if event.action == "link":
        LinkQuality(**event.details)
    if event.action == "set" and not event.details:
        raise InputError("it needs one or more of max-rate, threshold, cooldown and grace.")
    if isinstance(event.details.get("losses"), Path):
        return dataclasses.replace(event, details=event.details | {"losses": losses_of_one(event.details["losses"])})
    if not isinstance(event.value, Path):
        return event
    value: object
    if event.action == "trace":
        value = inputs.get(_trace, event.value, **reading)
    elif event.action == "pin":
        value = inputs.get(request_for, event.value)
    else:
        value = inputs.get(reader.read_popularity, event.value, **reading)
    return dataclasses.replace(event, value=value)


def _trace(path: Path, **reading: Any) -> reader.Trace:
    return reader.read_trace(path, Options(**reading), with_clients=True)


def _steps(
    events: list[WrittenEvent], duration: float, network: Network, load: Callable[[WrittenEvent], WrittenEvent]
) -> list[Step]:
    timed: list[tuple[float, WrittenEvent]] = []
    for event in events:
        with event.place.blaming(event.action):
            loaded = load(event)
        repeats = max(1, math.ceil((duration - event.at) / event.every)) if event.every else 1
        timed += [(event.at + turn * (event.every or 0), loaded) for turn in range(repeats)]
    timed.sort(key=lambda entry: entry[0])
    members = Members(network.transmitters, network.transmitters)
    for _, event in timed:
        with event.place.blaming(event.action):
            members = _after(event, members)
    return [Step(at, event.action, event.value, event.details) for at, event in timed]


def _after(event: WrittenEvent, members: Members) -> Members:
    """Checks that the agent is in the fleet at that time."""
    if event.action == "add":
        return members.adding(None, None)
    is_controller = event.value == CONTROLLER and event.action in ("kill", "restart")
    is_everyone = event.value == EVERY_AGENT and event.action == "link"
    if event.action not in _ON_AGENTS or is_controller or is_everyone:
        return members
    tx = members.number_of(event.value)
    return members.retiring(tx) if event.action == "retire" else members
