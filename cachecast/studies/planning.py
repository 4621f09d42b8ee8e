"""Makes a plan, and works out the figures that judge it."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property, partial

from cachecast.files.topologies import TopologyLike, topology_for
from cachecast.reading.reader import PopularityLike, read_popularity
from controller.delivery.link import DEFAULT_BANDWIDTH, Link, check_power
from controller.delivery.medium import Medium
from controller.delivery.path_loss import PathLoss
from controller.delivery.placed import Placement
from controller.delivery.topology import Topology, record_of
from controller.network import Network, caching
from controller.placement import planner
from controller.placement.place import medium_of
from controller.placement.plan import Plan
from controller.placement.problem import Problem, Solution, Solver, mean_request
from controller.placement.spread import sets_in_order
from controller.placement.timing import Timer, Times
from controller.placement.traffic import Traffic
from controller.popularity.table import DEFAULT_FILE_BYTES, MAX_FILE_BYTES, Popularity
from controller.schemes.baselines import Baseline, Baselines
from controller.schemes.registry import PAPER, SCHEMES, UNIFORM, SchemeLike, scheme_of
from controller.schemes.strategy import Strategy, Task
from protocol.errors import InputError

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
) -> Plan:
    """Place the library, and simulate `rounds` rounds of random requests on it.

    With `boundaries`, and perhaps `copies`, it judges that placement instead of searching for one. With `snr_db`
    it also gives seconds, for a `bandwidth` in hertz and files of `file_size` bytes, unless the popularity has sizes.
    With a `topology`, or a file of one, the seconds are for its losses, and by default at its SNR. `power` is
    `total`, or `each` to hold every transmitter to its own share.

    `scheme` is `paper`, `merged`, `uniform`, `fastest` or `hybrid`, a `Scheme` of yours, or `"FILE.py:CLASS"`.
    """
    if copies is not None and boundaries is None:
        raise InputError("--copies needs the --boundaries that they belong to.")
    chosen = scheme_of(scheme)
    trial = Trial(
        rounds=rounds,
        seed=seed,
        snr_db=snr_db,
        bandwidth=bandwidth,
        file_size=file_size,
        topology=topology_for(network, topology, snr_db),
        power=power,
    )
    judge = Judge(network, read_popularity(popularity), trial)
    if boundaries is None:
        solution = judge.solve(chosen, solver, max_coded)
    else:
        given = None if copies is None else list(copies)
        solution = planner.evaluate(judge.problem, chosen, [int(end) for end in boundaries], given)
    bound = solution.lower_bound
    if bound is None:
        bound = min(solution.delay, judge.solve(PAPER, "exact", max_coded).lower_bound or 0.0)
    return judge.plans([(chosen, solution)], bound)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial:
    """The conditions under which a placement is timed."""

    rounds: int
    seed: int
    snr_db: float | None
    bandwidth: float
    file_size: int
    topology: Topology | None
    power: str = "total"

    def __post_init__(self) -> None:
        check_power(self.power)
        if not 0 <= self.rounds <= MAX_ROUNDS or self.seed < 0:
            raise InputError(
                f"--rounds must be from 0 to {MAX_ROUNDS:,} and --seed 0 or more, not {self.rounds}, {self.seed}."
            )
        if self.link and not (self.rounds and 1 <= self.file_size <= MAX_FILE_BYTES):
            raise InputError("--snr-db and --topology need --rounds above 0, and a --file-size from 1 byte to 1 TiB.")

    @property
    def link(self) -> Link | None:
        snr_db = self.topology.snr_db if self.topology else self.snr_db
        return None if snr_db is None else Link(snr_db, self.bandwidth)


class Judge:
    """Times placements of one library on one network, beside uniform placement and the baselines."""

    def __init__(self, network: Network, popularity: Popularity, trial: Trial) -> None:
        self.network = network
        self.ranked = popularity.ranked()
        self.problem = Problem.of_popularity(network, self.ranked)
        self._trial = trial
        record = record_of(trial.topology) if trial.topology else None
        medium = medium_of(network, record, trial.snr_db, trial.power, trial.bandwidth)
        file_bytes: float = trial.file_size
        if self.ranked.sizes is not None:
            file_bytes = mean_request(self.ranked.weights, self.ranked.sizes.astype(float))
        self.timer = Timer(rounds=trial.rounds, seed=trial.seed, medium=medium, file_bytes=file_bytes)

    def solve(self, scheme: Strategy, solver: Solver = "exact", max_coded: int | None = None) -> Solution:
        task = Task(self.problem, lambda: self.ranked, scheme.plans_on(self.timer.medium), solver, max_coded)
        return planner.solve(task, scheme)

    def times(
        self, entries: Sequence[tuple[Strategy, Placement]], rx_cache: float
    ) -> tuple[list[Times], dict[str, Baseline]]:
        """Of the entries, and of the baselines for receivers with this cache."""
        baselines = Baselines(self.problem, self.timer, rx_cache)
        others = baselines.entries()
        times = self.timer.time(Traffic.of_problem(self.problem), [*entries, *others.values()])
        return times[: len(entries)], baselines.figures(dict(zip(others, times[len(entries) :], strict=True)))

    def plans(self, solved: Sequence[tuple[Strategy, Solution]], bound: float) -> list[Plan]:
        problem = self.problem
        entries = [
            (scheme, problem.placement(solution)) for scheme, solution in [*solved, (UNIFORM, problem.uniform())]
        ]
        (*all_times, uniform), baselines = self.times(entries, self.network.rx_cache)
        plans = []
        for (scheme, solution), times in zip(solved, all_times, strict=True):
            is_for_airtime = scheme.plans_on(self.timer.medium).link is None
            is_bounded = is_for_airtime and self.ranked.sizes is None and self.timer.rounds > 0
            timed = baselines if times.seconds else {}
            plan = Plan(
                network=self.network,
                popularity=self.ranked,
                scheme=scheme.name,
                boundaries=list(solution.boundaries),
                copies=list(solution.copies),
                cached=list(solution.cached),
                delay=solution.delay,
                lower_bound=bound,
                airtime=times.airtime,
                uniform_airtime=uniform.airtime,
                baselines={name: baseline.airtime for name, baseline in baselines.items()},
                airtime_lower_bound=scheme.airtime_bound(problem) if is_bounded else None,
                seconds=times.seconds,
                uniform_seconds=uniform.seconds,
                baseline_seconds={name: baseline.seconds for name, baseline in timed.items()},
                unreachable=times.unreachable,
                uniform_unreachable=uniform.unreachable,
                baseline_unreachable={name: baseline.unreachable for name, baseline in timed.items()},
                power=self._trial.power,
                delivery=scheme.delivery,
                code=None if scheme.name in SCHEMES else scheme,
            )
            plans.append(dataclasses.replace(plan, holder_gain=self._holder_gain(plan)))
        return plans

    @cached_property
    def _in_order(self) -> PathLoss | None:
        trial = self._trial
        if not (trial.topology and trial.link):
            return None
        holder_sets = partial(sets_in_order, capacities=dict.fromkeys(range(self.network.transmitters), 1))
        return PathLoss(trial.topology.power, trial.link, holder_sets, self.network, limits_each=trial.power == "each")

    def _holder_gain(self, plan: Plan) -> float | None:
        def mean_cost(medium: Medium) -> float:
            parts = (part for part in plan.sub_libraries if part.cached < 1)
            return sum(
                part.mass * medium.request_cost(caching(self.network, part.cached), part.copies) for part in parts
            )

        if self._in_order is None:
            return None
        spread = mean_cost(self.timer.medium)
        return mean_cost(self._in_order) / spread if spread else 1.0
