"""Runs a trace through the re-placement loop, beside a uniform and a static placement."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from blake3 import blake3

from cachecast.client import Client
from controller.delivery.airtime import coded_airtime
from controller.placement import placer as policy
from controller.placement import planner
from controller.placement.placer import Placement
from controller.popularity.estimator import Estimator
from controller.popularity.reading.reader import Trace
from controller.replacement.deployment import Deployer, default_capacity
from controller.server.library import Library
from controller.settings import Settings
from protocol.arrays import FloatArray, IntArray
from protocol.control import GetPlacement
from protocol.errors import InputError

_CONVERGENCE_SECONDS = 3600


@dataclass(frozen=True)
class Track:
    """By round: its airtime, and the files moved since the caches were first filled, once it was over."""

    airtime: list[float]
    moved_files: list[float]


@dataclass(frozen=True)
class Replay:
    warm_up: int
    tracks: dict[str, Track]

    def summary(self) -> dict[str, Any]:
        """Airtime is the mean after the warm-up. Moves count from the start."""
        return {"rounds": len(self.tracks["uniform"].airtime), "warm_up": self.warm_up} | {
            name: {
                "airtime": float(np.mean(track.airtime[self.warm_up :])),
                "moved_files": track.moved_files[-1],
                "replacements": int(np.count_nonzero(np.diff(track.moved_files, prepend=0))),
            }
            for name, track in self.tracks.items()
        }


class _Contender(Protocol):
    placement: Placement
    moved_files: float

    def learn(self, requests: IntArray, rounds_seen: int) -> None: ...


class _Uniform:
    """The others start out like this, and are charged for every move away from it."""

    def __init__(self, settings: Settings, library: Library) -> None:
        self.settings, self.library, self.moved_files = settings, library, 0.0
        self.capacities = dict.fromkeys(range(settings.network.transmitters), default_capacity(settings, library))
        self.site = Deployer(settings, library, self.capacities, {})
        self.placer = self.site.placer()
        self.placement = self.placer.uniform()

    def learn(self, requests: IntArray, rounds_seen: int) -> None:
        pass

    def move_to(self, placement: Placement, weights: FloatArray) -> None:
        for step in [placement] if self.site.current else [self.placement, placement]:
            deployment = self.site.deploy(step, weights if step is placement else np.ones(len(weights)), 0)
            self.site = Deployer(self.settings, self.library, self.capacities, deployment.target.assignment)
        self.placement = placement
        self.moved_files += deployment.moved_bytes / self.settings.file_size


class _Static(_Uniform):
    def __init__(self, settings: Settings, library: Library, warm_up: int) -> None:
        super().__init__(settings, library)
        self.warm_up, self.counts = warm_up, np.zeros(len(library))

    def learn(self, requests: IntArray, rounds_seen: int) -> None:
        np.add.at(self.counts, requests, 1)
        if rounds_seen == self.warm_up:
            self.move_to(self.placer.propose(self.counts), self.counts)


class _Adaptive(_Uniform):
    """The controller's estimator and policy, on a clock where a round takes one second."""

    def __init__(self, settings: Settings, library: Library) -> None:
        super().__init__(settings, library)
        self.estimator = Estimator(np.ones(len(library)), settings.policy.half_life * settings.network.users)
        self.free_from = 0.0

    def learn(self, requests: IntArray, rounds_seen: int) -> None:
        self.estimator.observe(requests)
        if rounds_seen >= self.free_from:
            estimate = self.estimator.estimate()
            proposal = self.placer.propose(estimate.weights, self.placement)
            gain = self.placer.gain(estimate, self.placement, proposal)
            if policy.verdict(gain, self.settings.policy.threshold)[0]:
                self.move_to(proposal, estimate.weights)
                self.estimator.note_placed(estimate)
                self.free_from = rounds_seen + self.settings.policy.cooldown


class _Live:
    def __init__(self, client: Client, names: list[str]) -> None:
        self.client, self.names, self.moved_files = client, names, 0.0
        self.epoch = self._settle()

    def learn(self, requests: IntArray, rounds_seen: int) -> None:
        self.client.report([self.names[file] for file in requests.tolist()], sync=False)
        self.client.update(None)
        if (status := self.client.status()).epoch != self.epoch:
            self.moved_files += status.moved_bytes / status.plan.mean_file_bytes
            self.epoch = self._settle()

    def _settle(self) -> int:
        status = self.client.wait_until(
            lambda status: all(agent.state in ("ready", "out") for agent in status.agents), _CONVERGENCE_SECONDS
        )
        groups, copies = self.client.call(GetPlacement(self.names), tuple[list[int], tuple[float, ...]])
        self.placement = Placement(np.array(groups), copies)
        return status.epoch


def replay(
    trace: Trace,
    settings: Settings,
    warm_up: int,
    live: Client | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Replay:
    """Every round is served before anything learns of it. Requests short of a last whole round are left out."""
    users = settings.network.users
    rounds = len(trace.requests) // users
    if not 0 <= warm_up < rounds:
        raise InputError(
            f"The trace has {rounds:,} whole rounds of {users:,} requests, and --warm-up is {warm_up}. "
            "Lower --warm-up or --users."
        )
    # The order in which names first appear would tell a plan which files are coming next.
    names = sorted(trace.names, key=lambda name: blake3(name.encode()).digest())
    position = {name: at for at, name in enumerate(names)}
    requests = np.array([position[name] for name in trace.names])[trace.requests]
    library = Library.generate(names, settings.file_size)
    contenders: dict[str, _Contender] = {
        "uniform": _Uniform(settings, library),
        "static": _Static(settings, library, warm_up),
        "adaptive": _Live(live, names) if live else _Adaptive(settings, library),
    }
    tracks = {name: Track([], []) for name in contenders}
    for number, asked in enumerate(requests[: rounds * users].reshape(rounds, users), 1):
        for name, contender in contenders.items():
            tracks[name].airtime.append(_airtime(settings, contender.placement, asked))
            if number < rounds:
                contender.learn(asked, number)
            tracks[name].moved_files.append(contender.moved_files)
        progress(number, rounds)
    return Replay(warm_up, tracks)


def _airtime(settings: Settings, placement: Placement, requests: IntArray) -> float:
    network, groups, copies = settings.network, placement.groups[requests], placement.copies[1:]
    asked = np.zeros((len(placement.copies), 1, network.states), dtype=np.int64)
    np.add.at(asked[:, 0], (groups, np.arange(len(requests)) % network.states), 1)
    coded = coded_airtime(network, asked[1:], copies, planner.is_one_pass(settings.scheme, copies))
    return float(coded[0]) + len(np.unique(requests[groups == 0]))
