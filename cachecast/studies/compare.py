"""The three schemes and the paper's baselines, over a grid of networks."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial

from cachecast.studies import sweep
from controller.network import Network, most_states
from controller.placement.plan import plan
from controller.popularity import table
from controller.popularity.reading.reader import PopularityLike, read_popularity
from controller.popularity.table import Popularity
from protocol.errors import InputError

VARIABLES = ("zipf", "files", "users", "transmitters", "tx_cache", "rx_cache", "states", "max_subfiles")
MAX_CASES = 100_000
_WHOLE = {"files", "users", "transmitters", "states", "max_subfiles"}


def compare(
    network: Network,
    vary: Mapping[str, Sequence[float]],
    *,
    files: int | None = None,
    zipf: float | None = None,
    popularity: PopularityLike | None = None,
    rounds: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    progress: sweep.Progress | None = None,
) -> list[dict[str, float]]:
    """One row for every combination of the values in `vary`, which replace those given otherwise.

    Without an `executor` the cases run here, one after another.
    """
    if unknown := [name for name in vary if name not in VARIABLES]:
        raise InputError(f"--vary cannot vary {unknown[0]!r}. Use one of {', '.join(VARIABLES)}.")
    if not 0 < math.prod(map(len, vary.values())) <= MAX_CASES or rounds < 2:
        raise InputError(f"A sweep needs from 1 to {MAX_CASES:,} cases, and --rounds of 2 or more.")
    given = {name: value for name, value in (("files", files), ("zipf", zipf)) if value is not None}
    zipf_terms = {"files", "zipf"} & {*given, *vary}
    if len(zipf_terms) != (2 if popularity is None else 0):
        raise InputError("Give either a popularity, or both files and zipf, as options or in --vary.")
    points = [given | dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    cases = [_case(network, point) for point in points]
    counts = None if popularity is None else read_popularity(popularity)
    return sweep.run(partial(_row, counts, rounds, seed), cases, executor, progress)


def _case(network: Network, point: dict[str, float]) -> tuple[Network, dict[str, float]]:
    """Checked before anything runs, so that a bad corner does not end a long sweep."""
    if fractional := [name for name in _WHOLE & point.keys() if not float(point[name]).is_integer()]:
        raise InputError(f"--vary {fractional[0]} takes whole numbers, not {point[fractional[0]]:g}.")
    point = {name: int(value) if name in _WHOLE else float(value) for name, value in point.items()}
    changes = {name: value for name, value in point.items() if name in vars(network)}
    if "max_subfiles" in point:
        changes["states"] = most_states(point.get("rx_cache", network.rx_cache), int(point["max_subfiles"]))
    return dataclasses.replace(network, **changes), point  # type: ignore[arg-type]


def _row(counts: Popularity | None, rounds: int, seed: int, case: tuple[Network, dict[str, float]]) -> dict[str, float]:
    network, point = case
    popularity = counts or table.zipf(int(point["files"]), point["zipf"])
    paper = plan(network, popularity, rounds=rounds, seed=seed)
    merged = plan(network, popularity, scheme="merged", rounds=rounds, seed=seed)
    row = point | vars(network) | {"files": paper.files, "subfiles": network.subfiles}
    row |= {
        "unlimited_subfiles_delay": network.users * (1 - network.rx_cache) / (1 + network.users * network.rx_cache),
        "single_antenna_delay": network.single_antenna_delay,
        "uniform_formula_delay": network.single_antenna_delay / network.mean_copies,
        "uniform_delay": paper.uniform_delay,
        "delay": paper.delay,
        "lower_bound": paper.lower_bound,
        "gain": paper.gain,
        "gain_bound": paper.gain_bound,
    }
    for scheme, airtime in (("uniform", paper.uniform_airtime), ("paper", paper.airtime), ("merged", merged.airtime)):
        assert airtime
        row[f"{scheme}_airtime"] = airtime.mean
        row[f"{scheme}_airtime_ci95_low"] = airtime.mean - airtime.margin
        row[f"{scheme}_airtime_ci95_high"] = airtime.mean + airtime.margin
    return row
