"""A placement of ranked files, with the figures that judge it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from controller.delivery.rules import MERGED_DELIVERY
from controller.evaluation import advice
from controller.evaluation.timing import Airtime, Times
from controller.network import Network, fields_of
from controller.placement.problem import Problem, coded_delay
from controller.popularity.table import Popularity
from controller.schemes.interface import Scheme
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import SCHEMES, SchemeLike, scheme_of, stored_scheme
from protocol.array_types import FloatArray
from protocol.errors import InputError

_PLAIN_FIGURES = (
    "files scheme boundaries copies delay lower_bound uniform_delay gain gain_bound notes baselines "
    "airtime_lower_bound airtime_gap baseline_seconds holder_gain unreachable uniform_unreachable baseline_unreachable "
    "cached power delivery_gains fec seconds_gain baseline_gains min_copies backhaul hit_ratio backhaul_bytes "
    "baseline_hit_ratios"
)


@dataclass(frozen=True)
class SubLibrary:
    """Files of neighbouring ranks that are placed and delivered alike.

    Attributes:
        first: The rank of its most popular file, from 1.
        last: The rank of its least popular file.
        mass: Its share of the requests.
        copies: The transmitters that hold each of its bytes, on average. It is 0 for files that are left out.
        delay: Its part of the plan's delay.
        broadcast: Whether its files are sent uncoded, once for all who ask.
        cached: The share of each of its files that every receiver caches.
    """

    first: int
    last: int
    mass: float
    copies: float
    delay: float
    broadcast: bool
    cached: float = 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    """How many transmitters hold each file. Delays and airtimes are in files.

    Attributes:
        network: What it was made for.
        popularity: The files, in rank order.
        scheme: The name of the scheme that made it.
        boundaries: The first is the number of files that are broadcast. Each later one ends a coded sub-library.
        copies: For each coded sub-library.
        delay: The time to serve the expected demand.
        lower_bound: No placement of the paper's form has a lower delay. It says nothing of other deliveries.
        airtime: The time of a random round, or None if no rounds were drawn.
        uniform_airtime: The same under uniform placement.
        baselines: The mean airtime of `no_cache`, `most_popular`, `most_popular_planned` and `uniform_merged`. With
            `min_copies` 0 there are also `top_everywhere` and `all_different`.
        airtime_lower_bound: For files of one size, under `merged`, or `fastest` with no SNR: no placement has a lower
            mean airtime.
        seconds: With an SNR, the time of a random round in seconds. They are ideal ones, unless it has `fec`.
        uniform_seconds: The same under uniform placement.
        baseline_seconds: With an SNR, the mean seconds of each baseline.
        holder_gain: With a topology, the mean cost of a request if copies are dealt in order, over that with the
            holders that a fleet chooses.
        unreachable: With a topology, the share of requests whose user is too weak for any rate. Seconds leave
            them out.
        uniform_unreachable: The same under uniform placement.
        baseline_unreachable: The same for each baseline.
        cached: For each coded sub-library, the share that receivers cache. It is empty if that is always `rx_cache`.
        power: The limit that the seconds are for: `total` or `each`.
        delivery: How its rounds are served: `paper`, `merged`, `fastest`, or the name of a scheme that has a `serve`.
        fec: Whether the seconds are those that a delivery with real codes takes.
        seconds_gain: Uniform placement's seconds over this plan's, on the requests that both serve.
        baseline_gains: The same for each baseline's seconds.
        code: A user's own scheme that made it, until it is saved.
        code_source: The `FILE.py:CLASS` that this scheme was loaded from, if any.
        delivery_gains: For a user's scheme, how many times as fast the same copies would be under other deliveries.
        min_copies: The fewest copies that a file may have. With 0, files may be left out.
        backhaul: The bytes a second at which each transmitter fetches misses, or None if that takes no time.
        hit_ratio: The share of requests for a file that a transmitter holds, or that the user holds whole.
        backhaul_bytes: What all transmitters together fetch for the misses of a round, on average.
        baseline_hit_ratios: With `min_copies` 0, the hit ratio of each baseline.
        holders: Where the scheme chose them, the numbers of each file's transmitters, from the most popular down.
    """

    network: Network
    popularity: Popularity
    scheme: str
    boundaries: list[int]
    copies: list[float]
    delay: float
    lower_bound: float
    airtime: Airtime | None
    uniform_airtime: Airtime | None
    baselines: dict[str, float | None] = field(default_factory=dict)
    airtime_lower_bound: float | None = None
    seconds: Airtime | None = None
    uniform_seconds: Airtime | None = None
    baseline_seconds: dict[str, float | None] = field(default_factory=dict)
    holder_gain: float | None = None
    unreachable: float = 0.0
    uniform_unreachable: float = 0.0
    baseline_unreachable: dict[str, float] = field(default_factory=dict)
    cached: list[float] = field(default_factory=list)
    power: str = "total"
    delivery: str = ""
    code: Scheme | None = field(default=None, repr=False)
    code_source: str | None = field(default=None, repr=False)
    delivery_gains: dict[str, float] = field(default_factory=dict)
    fec: bool = False
    seconds_gain: float | None = None
    baseline_gains: dict[str, float | None] = field(default_factory=dict)
    min_copies: int = 1
    backhaul: float | None = None
    hit_ratio: float = 1.0
    backhaul_bytes: float = 0.0
    baseline_hit_ratios: dict[str, float] = field(default_factory=dict)
    holders: list[tuple[int, ...]] = field(default_factory=list, repr=False)

    @property
    def files(self) -> int:
        """How many files it places."""
        return len(self.popularity)

    @property
    def uniform_delay(self) -> float:
        """The delay if every file had the same copies."""
        return self.network.uniform_delay

    @property
    def gain(self) -> float:
        """The uniform delay over this plan's."""
        return self.uniform_delay / self.delay if self.delay else 1.0

    @cached_property
    def gain_bound(self) -> float:
        """The paper's (36). It leaves out broadcasting, which can beat it."""
        weights = self.popularity.weights
        sizes = self.popularity.sizes
        if sizes is None:
            return self.files / float(np.sqrt(weights / self.popularity.total).sum()) ** 2
        return float(sizes.sum() * (weights @ sizes) / (np.sqrt(weights) @ sizes) ** 2)

    @property
    def airtime_gap(self) -> float | None:
        """The share of this plan's mean airtime that the best placement could save at most."""
        if self.airtime is None or self.airtime_lower_bound is None:
            return None
        return max(0.0, 1 - self.airtime_lower_bound / self.airtime.mean)

    @cached_property
    def sub_libraries(self) -> list[SubLibrary]:
        """The plan's parts, from the most popular down."""
        problem = Problem.of_popularity(self.network, self.popularity)
        usual = self.network.rx_cache
        broadcast = self.boundaries[0]
        found = []
        if broadcast:
            delay = broadcast if self.popularity.sizes is None else problem.size.item(broadcast)
            mass = problem.mass.item(broadcast)
            found.append(
                SubLibrary(
                    first=1,
                    last=broadcast,
                    mass=mass,
                    copies=max(1, self.min_copies),
                    delay=delay,
                    broadcast=True,
                    cached=usual,
                )
            )
        ends = [*self.boundaries[1:], self.files]
        masses = problem.split(self.boundaries)[0]
        shares = self.cached or [usual] * len(masses)
        for start, end, mass, copies, share in zip(self.boundaries, ends, masses, self.copies, shares, strict=False):
            delay = coded_delay(self.network, mass, max(1, copies), share)
            found.append(
                SubLibrary(
                    first=start + 1, last=end, mass=mass, copies=copies, delay=delay, broadcast=False, cached=share
                )
            )
        return found

    def copies_by_rank(self) -> FloatArray:
        """Each file's copies, from the most popular down."""
        parts = self.sub_libraries
        return np.repeat([float(part.copies) for part in parts], [part.last - part.first + 1 for part in parts])

    @property
    def notes(self) -> list[str]:
        """What a reader of the figures should be told. With an SNR, others are compared with it in seconds."""
        times = Times(self.airtime, self.seconds, self.unreachable)
        uniform = Times(self.uniform_airtime, self.uniform_seconds, self.uniform_unreachable)
        scheme = scheme_of_plan(self)
        quicker = scheme.quicker_scheme(in_seconds=bool(self.seconds))
        notes = advice.on_uniform(self.network, times, uniform, quicker)
        notes += advice.on_deliveries(self.scheme, self.delivery_gains)
        if self.seconds and self.baseline_seconds:
            # One that leaves out more users has not won.
            left_out = self.baseline_unreachable
            fair = {
                name: time for name, time in self.baseline_seconds.items() if left_out.get(name, 0) <= self.unreachable
            }
            notes += advice.on_baselines(self.seconds, fair, unit="seconds")
        else:
            # Airtime does not show what misses cost, so one that has more of them has not won either.
            hits = self.baseline_hit_ratios
            fair = {name: time for name, time in self.baselines.items() if hits.get(name, 1) >= self.hit_ratio}
            notes += advice.on_baselines(self.airtime, fair)
        if not self.min_copies:
            notes += advice.on_misses(
                self.scheme, self.hit_ratio, self.backhaul, can_leave_out=scheme.can_leave_files_out
            )
        if self.hit_ratio < 1 or self.network.mean_copies < 1:
            return notes
        notes += self._note_on_states
        return notes + advice.on_multi_server(self.network, self.airtime.mean if self.airtime else self.delay)

    @cached_property
    def _note_on_states(self) -> list[str]:
        problem = Problem.of_popularity(self.network, self.popularity)
        scheme = scheme_of_plan(self)
        airtime = None if scheme.delivery.objective == "delay" else self.airtime
        return advice.on_fewer_states(problem, self.delay, airtime, has_paper_caps=scheme.has_paper_caps)

    def summary(self) -> dict[str, Any]:
        """The plan's figures as plain JSON values."""
        summary = {name: getattr(self, name) for name in _PLAIN_FIGURES.split()}
        for name in "airtime", "uniform_airtime", "seconds", "uniform_seconds":
            time = getattr(self, name)
            summary[name] = time and vars(time)
        summary["network"] = fields_of(self.network)
        summary["sub_libraries"] = [vars(part) for part in self.sub_libraries]
        return summary


def scheme_to_follow(plan: Plan, given: SchemeLike | None) -> LoadedScheme:
    """The scheme of a fleet that starts on this plan, which needs its code to place again."""
    code = given or plan.code_source or plan.code or SCHEMES.get(plan.scheme)
    if code is None:
        raise InputError(
            f"The plan is of the scheme {plan.scheme!r}, whose code no file may name. Give --scheme FILE.py:CLASS."
        )
    scheme = scheme_of(code)
    if scheme.name != plan.scheme:
        raise InputError(f"The plan is for another scheme, {plan.scheme!r}. Leave the scheme out, or plan again.")
    return scheme


def scheme_of_plan(plan: Plan) -> LoadedScheme:
    """The scheme that made a plan. A `serve` whose code is not at hand is replaced by merged delivery."""
    if plan.code:
        return scheme_of(plan.code)
    return stored_scheme(plan.scheme, plan.delivery) or LoadedScheme(name=plan.scheme, delivery=MERGED_DELIVERY)
