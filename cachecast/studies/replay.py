"""Runs a trace through the re-placement loop, beside a uniform and a static placement, and a user's own policy."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from blake3 import blake3

from cachecast.demand.lock_step import LockStep
from cachecast.demand.source import FileSource
from cachecast.demand.workload import Workload
from cachecast.files.topologies import TopologyLike, fleet_topology
from cachecast.fleet.operated import OperatedFleet
from cachecast.reading import reader
from cachecast.reading.options import Options
from cachecast.reading.reader import Trace
from cachecast.studies import engine
from cachecast.studies.contenders import Adaptive, Contender, Live, OwnPlans, OwnPolicy, Static, Unmoving
from controller.catalog import Catalog
from controller.delivery.link import check_has_snr
from controller.evaluation import advice
from controller.evaluation.as_held import HeldPlacement
from controller.evaluation.stopwatch import Stopwatch
from controller.network import Network
from controller.popularity.table import equal_popularity
from controller.replacement.deployment import medium_for
from controller.schemes.registry import MERGED, SchemeLike, scheme_of
from controller.settings import Policy, Settings
from protocol.array_types import IntArray
from protocol.errors import InputError
from protocol.host.progress import progress
from protocol.quantities import DEFAULT_BANDWIDTH

_REQUESTS_AT_ONCE = 200_000
_ROUNDS_FOR_ADVICE = 25


@dataclass(frozen=True)
class Track:
    """One way of placing, by round: its airtime, and the files moved since the caches were first filled."""

    airtime: list[float]
    moved_files: list[float]
    refill_bytes: list[float] = field(default_factory=list)
    # These are empty where there is no SNR.
    seconds: list[float] = field(default_factory=list)
    unreachable: list[float] = field(default_factory=list)
    hit_ratio: list[float] = field(default_factory=list)
    backhaul_bytes: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Replay:
    """A trace, served under several ways of placing.

    Attributes:
        warm_up: The first rounds, which means leave out.
        tracks: For `uniform`, `static`, `adaptive` and perhaps `own`, the lists `airtime`, `moved_files` and
            `refill_bytes`, with an entry for each round. Moves and refills add up from the start. With an SNR there are
            `seconds` too, and the `unreachable` share of requests. `uniform` has the paper's delivery, so under
            another there is also `uniform_merged`. Each round also has its `hit_ratio` and its `backhaul_bytes`.
        notes: What a reader of these figures should know.
    """

    warm_up: int
    tracks: dict[str, Track]
    notes: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        """Each track's figures. Means and `backhaul_bytes` leave out the warm-up, and moves are those of all rounds."""
        return {"rounds": len(self.tracks["uniform"].airtime), "warm_up": self.warm_up, "notes": self.notes} | {
            name: {
                "airtime": float(np.mean(track.airtime[self.warm_up :])),
                "seconds": float(np.mean(track.seconds[self.warm_up :])) if track.seconds else None,
                "unreachable": float(np.mean(track.unreachable[self.warm_up :] or [0])),
                "hit_ratio": float(np.mean(track.hit_ratio[self.warm_up :] or [1])),
                "backhaul_bytes": round(sum(track.backhaul_bytes[self.warm_up :])),
                "refill_bytes": round(track.refill_bytes[-1]) if track.refill_bytes else 0,
                "moved_files": track.moved_files[-1],
                "replacements": int(np.count_nonzero(np.diff(track.moved_files, prepend=0))),
            }
            for name, track in self.tracks.items()
        }


def replay(
    network: Network,
    trace: Any,
    *,
    warm_up: int = 25,
    policy: OwnPolicy | None = None,
    scheme: SchemeLike = "paper",
    threshold: float = Policy.threshold,
    cooldown: float = Policy.cooldown,
    half_life: float = Policy.half_life,
    library: Iterable[str] = (),
    topology: TopologyLike | None = None,
    snr_db: float | None = None,
    power: str = "total",
    bandwidth: float = DEFAULT_BANDWIDTH,
    file_size: int = Settings.file_size,
    fec: bool = False,
    min_copies: int = 1,
    backhaul: float | None = None,
    **reading: Any,
) -> Replay:
    """Serve a trace in rounds of `network.users` requests, under uniform, static and adaptive placement.

    `trace` is a path, or a sequence of names. `reading` takes the keywords of `read_popularity`. The library is
    the trace's names, and any more in `library`. `cooldown` and `half_life` are in rounds. A `topology` or an `snr_db`
    gives seconds too, as in `plan`, and `fec` those of real codes.
    Files have `file_size` bytes, unless a `size_column` gives their own. `min_copies` and `backhaul` are as in `plan`.
    Caches that are smaller than the library start with files that are picked blindly, and `uniform` keeps those.

    `policy` is called with each round's names once that round has been served, warm-up included. It returns
    None, or a `Plan` to move to, and is scored as `own`. Files that its plan lacks join the last sub-library.
    """
    if policy is not None and not callable(policy):
        raise InputError("The policy must be a function that takes a round's requests.")
    ours = Policy(threshold=threshold, cooldown=cooldown, half_life=half_life)
    settings = Settings(
        network=network,
        state="",
        scheme=scheme_of(scheme),
        policy=ours,
        topology=fleet_topology(network, topology, snr_db),
        snr_db=snr_db,
        power=power,
        file_size=file_size,
        fec=fec,
        bandwidth=bandwidth,
        min_copies=min_copies,
        backhaul=backhaul,
    )
    requests = reader.read_trace(trace, Options(**reading))
    return run(requests, settings, warm_up, policy=policy, library=library)


def run(
    trace: Trace,
    settings: Settings,
    warm_up: int,
    *,
    live: OperatedFleet | None = None,
    policy: OwnPolicy | None = None,
    library: Iterable[str] = (),
) -> Replay:
    """Every round is served before anything learns of it. Requests short of a last whole round are left out."""
    check_has_snr(settings.fec, settings.has_snr)
    users = settings.network.users
    rounds = len(trace.requests) // users
    if not 0 <= warm_up < rounds:
        raise InputError(
            f"The trace has {rounds:,} whole rounds of {users:,} requests, and --warm-up is {warm_up}. "
            "Lower --warm-up or --users."
        )
    with progress("replaying rounds") as advance:
        catalog = _catalog_of(trace, library, settings.file_size)
        files = np.array([catalog.index.exact[name] for name in trace.names])[trace.requests]
        files = files[: rounds * users].reshape(rounds, users)
        contenders = _contenders(settings, catalog, warm_up, live, policy)
        scorers = {name: _Scorer(each, settings, catalog, files) for name, each in contenders.items()}
        source = FileSource(equal_popularity(catalog.names), seed=0)
        source.follow(Trace(catalog.names, files.ravel()))
        in_lock_step = LockStep(source, users=users, rounds=rounds, period=1.0)
        engine.play(in_lock_step, [*scorers.values(), engine.Progress(advance, rounds)])
        if policy:
            policy([catalog.names[file] for file in files[-1].tolist()])
        tracks = {name: scorer.finished() for name, scorer in scorers.items()}
    notes = [note for contender in contenders.values() for note in contender.notes(files[-_ROUNDS_FOR_ADVICE:])]
    if trace.sorted_by:
        notes.append(reader.order_in_words(trace))
    if settings.has_snr and not settings.fec:
        notes.append(advice.IDEAL_SECONDS)
    return Replay(warm_up, tracks, notes)


def _catalog_of(trace: Trace, library: Iterable[str], file_size: int) -> Catalog:
    # The order in which names first appear would tell a plan which files are coming next.
    names = sorted({*trace.names, *map(str, library)}, key=lambda name: blake3(name.encode()).digest())
    sizes = {} if trace.sizes is None else dict(zip(trace.names, trace.sizes.tolist(), strict=True))
    return Catalog.without_content((name, sizes.get(name, file_size)) for name in names)


def _contenders(
    settings: Settings, catalog: Catalog, warm_up: int, live: OperatedFleet | None, policy: OwnPolicy | None
) -> dict[str, Contender]:
    contenders: dict[str, Contender] = {"uniform": Unmoving(settings, catalog)}
    if settings.scheme.delivery.sends_repeats_once:
        contenders["uniform_merged"] = Unmoving(settings, catalog, MERGED)
    contenders["static"] = Static(settings, catalog, warm_up)
    contenders["adaptive"] = Live(live, catalog.names, settings.scheme) if live else Adaptive(settings, catalog)
    if policy:
        contenders["own"] = OwnPlans(settings, catalog, policy)
    return contenders


class _Scorer:
    """A collector that tells one contender of its rounds, and times them, many at once while its placement lasts."""

    def __init__(self, contender: Contender, settings: Settings, catalog: Catalog, files: IntArray) -> None:
        self._contender = contender
        self._network = settings.network
        self._files = files
        self._sizes = catalog.sizes
        self._mean_bytes = float(catalog.sizes[files].mean())
        self._medium = medium_for(settings, range(self._network.transmitters))
        self._track = Track([], [])
        self._waiting = 0
        self._in_force: HeldPlacement | None = None
        self._stopwatch: Stopwatch | None = None

    def on_round(self, time: float, requests: Workload) -> None:
        contender = self._contender
        held = self._in_force
        is_same = held and held.placement is contender.placement and held.delivery is contender.scheme.delivery
        if not is_same or self._waiting * self._network.users >= _REQUESTS_AT_ONCE:
            self._time_waiting()
        if not is_same:
            self._in_force = HeldPlacement(
                network=self._network,
                delivery=contender.scheme.delivery,
                placement=contender.placement,
                sizes=self._sizes,
                mean_bytes=self._mean_bytes,
                medium=self._medium,
            )
            self._stopwatch = self._in_force.stopwatch()
        self._waiting += 1
        rounds_seen = len(self._track.moved_files) + 1
        # A move after the last round would serve nobody, so nobody pays for one.
        if rounds_seen < len(self._files):
            contender.learn(requests.requested_names(), rounds_seen)
        self._track.moved_files.append(contender.moved_files)
        self._track.refill_bytes.append(contender.refill_bytes)

    def finished(self) -> Track:
        self._time_waiting()
        return self._track

    def _time_waiting(self) -> None:
        if self._in_force is None:
            return
        track = self._track
        times = self._in_force.time(self._files[len(track.airtime) :][: self._waiting], self._stopwatch)
        track.airtime.extend(times.airtime.tolist())
        track.hit_ratio.extend((1 - times.misses / self._network.users).tolist())
        track.backhaul_bytes.extend(times.backhaul_bytes.tolist())
        if times.seconds is not None:
            track.seconds.extend(times.seconds.tolist())
            track.unreachable.extend(times.is_failed.mean(axis=1).tolist())
        self._waiting = 0
