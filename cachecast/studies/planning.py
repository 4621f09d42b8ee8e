"""Makes a plan, and works out the figures that judge it."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

from cachecast.files.topologies import TopologyLike, topology_for
from cachecast.reading.reader import PopularityLike, read_popularity
from controller.delivery.link import Link, check_backhaul, check_has_snr, check_power
from controller.delivery.medium import Medium
from controller.delivery.path_loss import PathLoss
from controller.delivery.placement import Placement
from controller.delivery.rules import PAPER_DELIVERY, Delivery
from controller.delivery.topology import Topology, record_of
from controller.evaluation.baselines import Baseline, Baselines
from controller.evaluation.media import medium_of
from controller.evaluation.objective import medium_judged_on
from controller.evaluation.timing import Timer, Times, fairness
from controller.evaluation.traffic import Traffic
from controller.network import Network, caching, check_min_copies
from controller.placement import constraints
from controller.placement.problem import Problem, Solver, mean_request
from controller.placement.spread import sets_in_order
from controller.plan import Plan
from controller.popularity.table import DEFAULT_FILE_BYTES, MAX_FILE_BYTES, Popularity
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import SchemeLike, least_delay, scheme_of
from controller.schemes.solved import Sites, Task
from protocol.errors import InputError
from protocol.quantities import DEFAULT_BANDWIDTH

MAX_ROUNDS = 1_000_000


def plan(
    network: Network,
    popularity: PopularityLike,
    *,
    scheme: SchemeLike = "paper",
    solver: Solver = "exact",
    max_coded: int | None = None,
    boundaries: Sequence[int] | None = None,
    copies: Sequence[float] | None = None,
    rounds: int = 1000,
    seed: int = 0,
    snr_db: float | None = None,
    bandwidth: float = DEFAULT_BANDWIDTH,
    file_size: int = DEFAULT_FILE_BYTES,
    topology: TopologyLike | None = None,
    power: str = "total",
    fec: bool = False,
    min_copies: int = 1,
    backhaul: float | None = None,
) -> Plan:
    """Place the library, and simulate `rounds` rounds of random requests on it.

    With `boundaries`, and perhaps `copies`, it judges that placement instead of searching for one. With `snr_db`
    it also gives seconds, for a `bandwidth` in hertz and files of `file_size` bytes, unless the popularity has sizes.
    With a `topology`, or a file of one, the seconds are for its losses, and by default at its SNR. `power` is
    `total`, or `each` to hold every transmitter to its own share. The seconds are ideal ones, and with `fec` they are
    those that `deliver(fec=True)` takes.

    With `min_copies` 0 a file may have no copy, and the caches may be smaller than the library. One transmitter then
    fetches it for each round that asks for it, at `backhaul` bytes a second.

    `scheme` is `paper`, `merged`, `uniform`, `fastest` or `hybrid`, a `Scheme` of yours, or `"FILE.py:CLASS"`.
    """
    if copies is not None and boundaries is None:
        raise InputError("--copies needs the --boundaries that they belong to.")
    chosen = scheme_of(scheme)
    conditions = Conditions(
        rounds=rounds,
        seed=seed,
        snr_db=snr_db,
        bandwidth=bandwidth,
        file_size=file_size,
        topology=topology_for(network, topology, snr_db),
        power=power,
        fec=fec,
        min_copies=min_copies,
        backhaul=backhaul,
    )
    evaluator = Evaluator(network, read_popularity(popularity), conditions)
    if boundaries is None:
        placement = evaluator.place(chosen, solver, max_coded)
    else:
        given = None if copies is None else list(copies)
        ends = [int(end) for end in boundaries]
        placement = constraints.checked_placement(evaluator.problem, ends, given, has_paper_caps=chosen.has_paper_caps)
    return evaluator.plans([(chosen, placement)], max_coded).plans[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Conditions:
    """The conditions under which a placement is timed."""

    rounds: int
    seed: int
    snr_db: float | None
    bandwidth: float
    file_size: int
    topology: Topology | None
    power: str = "total"
    fec: bool = False
    min_copies: int = 1
    backhaul: float | None = None
    # Whether a standard topology will be drawn for each case, and give it an SNR.
    is_drawn_later: bool = False

    def __post_init__(self) -> None:
        check_power(self.power)
        check_backhaul(self.backhaul)
        check_has_snr(self.fec, self.link is not None or self.is_drawn_later)
        if not 0 <= self.rounds <= MAX_ROUNDS or self.seed < 0:
            raise InputError(
                f"--rounds must be from 0 to {MAX_ROUNDS:,} and --seed 0 or more, not {self.rounds}, {self.seed}."
            )
        if self.link and not (self.rounds and 1 <= self.file_size <= MAX_FILE_BYTES):
            raise InputError("--snr-db and --topology need --rounds above 0, and a --file-size from 1 byte to 1 TiB.")

    @property
    def link(self) -> Link | None:
        snr_db = self.topology.snr_db if self.topology else self.snr_db
        return None if snr_db is None else Link(snr_db, self.bandwidth, fec=self.fec)


class Evaluation(NamedTuple):
    plans: list[Plan]
    # By scheme or baseline: what the ratio of uniform placement's seconds to its own must be multiplied by, to be over
    # the requests that both serve.
    fairness: dict[str, float]


def _gain(times: Times, seconds: float | None, other: Times) -> float | None:
    """Another's `seconds` over those of `times`, on the requests that both serve."""
    if seconds is None or not (times.seconds and times.seconds.mean):
        return None
    gain = seconds / times.seconds.mean * fairness(times, other)
    return None if math.isnan(gain) else gain


class Evaluator:
    """Times placements of one library on one network, beside uniform placement and the baselines."""

    def __init__(self, network: Network, popularity: Popularity, conditions: Conditions) -> None:
        check_min_copies(network, conditions.min_copies)
        self.network = network
        self.ranked = popularity.ranked()
        self.problem = Problem.of_popularity(network, self.ranked, conditions.min_copies)
        self._traffic = Traffic.of_problem(self.problem)
        self._conditions = conditions
        record = record_of(conditions.topology) if conditions.topology else None
        self._sites = Sites.of(network, record)
        medium = medium_of(
            network,
            record,
            conditions.snr_db,
            conditions.power,
            conditions.bandwidth,
            fec=conditions.fec,
            backhaul=None if conditions.min_copies else conditions.backhaul,
        )
        file_bytes: float = conditions.file_size
        if self.ranked.sizes is not None:
            file_bytes = mean_request(self.ranked.weights, self.ranked.sizes.astype(float))
        self.timer = Timer(rounds=conditions.rounds, seed=conditions.seed, medium=medium, file_bytes=file_bytes)

    def place(self, scheme: LoadedScheme, solver: Solver = "exact", max_coded: int | None = None) -> Placement:
        return scheme.place(
            Task(self.problem, lambda: self.ranked, self.timer.medium, solver, max_coded, sites=self._sites)
        )

    def times(
        self, entries: Sequence[tuple[Delivery, Placement]], rx_cache: float
    ) -> tuple[list[Times], dict[str, Baseline]]:
        """The times of the entries, and those of the baselines for receivers with this cache."""
        baselines = Baselines(self.problem, self.timer, rx_cache)
        others = baselines.entries()
        times = self.timer.time(self._traffic, entries, roughly=list(others.values()))
        figures = baselines.figures(dict(zip(others, times[len(entries) :], strict=True)))
        for name, (_, placement) in others.items():
            figures[name] = figures[name]._replace(hit_ratio=self._traffic.hit_ratio(placement))
        return times[: len(entries)], figures

    def plans(self, placed: Sequence[tuple[LoadedScheme, Placement]], max_coded: int | None = None) -> Evaluation:
        """The public form of each placement, with its figures."""
        problem = self.problem
        medium = self.timer.medium
        bound = 0.0 if problem.allows_misses else least_delay(problem, max_coded)
        entries = [(scheme.delivery, placement) for scheme, placement in placed]
        entries.append((PAPER_DELIVERY, problem.placement(problem.uniform())))
        (*all_times, uniform), baselines = self.times(entries, self.network.rx_cache)
        plans = []
        for (scheme, placement), times in zip(placed, all_times, strict=True):
            delay = problem.delay_of(placement)
            gains = scheme.delivery_gains(self._traffic, placement, medium) if self.timer.rounds else {}
            timed = baselines if times.seconds else {}
            plan = Plan(
                network=self.network,
                popularity=self.ranked,
                scheme=scheme.name,
                boundaries=placement.boundaries(),
                copies=list(placement.copies[1:]),
                cached=list(placement.cached[1:]),
                delay=delay,
                lower_bound=min(delay, bound),
                airtime=times.airtime,
                uniform_airtime=uniform.airtime,
                baselines={name: baseline.airtime for name, baseline in baselines.items()},
                airtime_lower_bound=self._airtime_bound(scheme),
                seconds=times.seconds,
                uniform_seconds=uniform.seconds,
                baseline_seconds={name: baseline.seconds for name, baseline in timed.items()},
                unreachable=times.unreachable,
                uniform_unreachable=uniform.unreachable,
                baseline_unreachable={name: baseline.times.unreachable for name, baseline in timed.items()},
                power=self._conditions.power,
                delivery=scheme.delivery.name,
                code=None if scheme.is_built_in else scheme.code,
                code_source=None if scheme.is_built_in else scheme.source,
                delivery_gains=gains,
                fec=self._conditions.fec,
                seconds_gain=_gain(times, uniform.seconds.mean if uniform.seconds else None, uniform),
                baseline_gains={name: _gain(times, each.seconds, each.times) for name, each in timed.items()},
                min_copies=self._conditions.min_copies,
                backhaul=self._conditions.backhaul,
                hit_ratio=self._traffic.hit_ratio(placement),
                backhaul_bytes=self._traffic.fetched(placement) * self.timer.file_bytes,
                baseline_hit_ratios={name: each.hit_ratio for name, each in baselines.items() if problem.allows_misses},
                holders=placement.file_holders(),
            )
            plans.append(dataclasses.replace(plan, holder_gain=self._holder_gain(plan)))
        by_name = {plan.scheme: times for plan, times in zip(plans, all_times, strict=True)}
        by_name |= {name: baseline.times for name, baseline in baselines.items()}
        return Evaluation(plans, {name: fairness(times, uniform) for name, times in by_name.items()})

    def _airtime_bound(self, scheme: LoadedScheme) -> float | None:
        is_for_airtime = medium_judged_on(scheme.delivery, self.timer.medium).link is None
        is_bounded = is_for_airtime and self.ranked.sizes is None and self.timer.rounds > 0
        return scheme.airtime_bound(self.problem) if is_bounded else None

    @cached_property
    def _in_order(self) -> PathLoss | None:
        conditions = self._conditions
        if not (conditions.topology and conditions.link):
            return None
        holder_sets = partial(sets_in_order, capacities=dict.fromkeys(range(self.network.transmitters), 1))
        return PathLoss(
            conditions.topology.power,
            conditions.link,
            holder_sets,
            self.network,
            limits_each=conditions.power == "each",
        )

    def _holder_gain(self, plan: Plan) -> float | None:
        def mean_cost(medium: Medium) -> float:
            parts = (part for part in plan.sub_libraries if part.cached < 1 and part.copies)
            return sum(
                part.mass * medium.request_cost(caching(self.network, part.cached), part.copies) for part in parts
            )

        if self._in_order is None or plan.holders:
            return None
        spread = mean_cost(self.timer.medium)
        return mean_cost(self._in_order) / spread if spread else 1.0
