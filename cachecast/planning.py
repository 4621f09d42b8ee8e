"""Makes a plan, and works out the figures that judge it."""

from collections.abc import Sequence

from cachecast.reading.reader import PopularityLike, read_popularity
from controller.delivery import baselines
from controller.delivery.link import DEFAULT_BANDWIDTH, Link
from controller.network import Network
from controller.placement import planner
from controller.placement.plan import Plan, problem_of, time_rounds
from controller.placement.problem import mean_request
from controller.placement.schemes import MERGED, UNIFORM, SchemeName, Solver, scheme_named
from controller.placement.solvers import airtime_bound, exact
from controller.popularity.table import DEFAULT_FILE_BYTES, MAX_FILE_BYTES
from protocol.errors import InputError

MAX_ROUNDS = 1_000_000


def plan(
    network: Network,
    popularity: PopularityLike,
    *,
    scheme: SchemeName = "paper",
    solver: Solver = "exact",
    max_coded: int | None = None,
    boundaries: Sequence[int] | None = None,
    copies: Sequence[float] | None = None,
    rounds: int = 1000,
    seed: int = 0,
    snr_db: float | None = None,
    bandwidth: float = DEFAULT_BANDWIDTH,
    file_size: int = DEFAULT_FILE_BYTES,
) -> Plan:
    """Place the library, and simulate `rounds` rounds of random requests on it.

    With `boundaries`, and perhaps `copies`, it judges that placement instead of searching for one. With `snr_db`
    it also gives seconds, for a `bandwidth` in hertz and files of `file_size` bytes, unless the popularity has sizes.
    """
    if not 0 <= rounds <= MAX_ROUNDS or seed < 0:
        raise InputError(f"--rounds must be from 0 to {MAX_ROUNDS:,} and --seed 0 or more, not {rounds}, {seed}.")
    if copies is not None and boundaries is None:
        raise InputError("--copies needs the --boundaries that they belong to.")
    link = None if snr_db is None else Link(snr_db, bandwidth)
    if link and not (rounds and 1 <= file_size <= MAX_FILE_BYTES):
        raise InputError("--snr-db needs --rounds above 0, and a --file-size from 1 byte to 1 TiB.")
    chosen = scheme_named(scheme)
    ranked = read_popularity(popularity).ranked()
    problem = problem_of(network, ranked)
    if boundaries is None:
        solution, bound = planner.solve(problem, chosen, solver, max_coded)
    else:
        given = None if copies is None else list(copies)
        solution, bound = planner.evaluate(problem, chosen, [int(b) for b in boundaries], given), None
    if bound is None:
        bound = min(solution.delay, exact.solve(problem, max_coded)[1])
    size = file_size if ranked.sizes is None else mean_request(ranked.weights, ranked.sizes.astype(float))
    (airtime, seconds), (uniform_airtime, uniform_seconds), (uniform_merged, _) = (
        time_rounds(problem, placed, delivery, rounds, seed, own_link, size)
        for placed, delivery, own_link in (
            (solution, chosen, link),
            (problem.uniform(), UNIFORM, link),
            (problem.uniform(), MERGED, None),
        )
    )
    simple = {
        "no_cache": baselines.no_cache(network),
        "most_popular": baselines.most_popular(network, problem.mass, problem.size),
    }
    is_bounded = chosen.minimises_airtime and ranked.sizes is None and rounds > 0
    return Plan(
        network,
        ranked,
        scheme,
        list(solution.boundaries),
        list(solution.copies),
        solution.delay,
        bound,
        airtime,
        uniform_airtime,
        baselines={**simple, "uniform_merged": uniform_merged.mean if uniform_merged else None},
        airtime_lower_bound=airtime_bound.lower_bound(problem) if is_bounded else None,
        seconds=seconds,
        uniform_seconds=uniform_seconds,
    )
