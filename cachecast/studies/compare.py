"""The three schemes and the paper's baselines, over a grid of networks."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from typing import Any

from cachecast.planning import plan
from cachecast.progress import progress as shown_progress
from cachecast.reading.reader import PopularityLike, read_popularity
from cachecast.studies import sweep
from controller.delivery.link import DEFAULT_BANDWIDTH, Link
from controller.network import Network, most_states
from controller.popularity import table
from controller.popularity.table import DEFAULT_FILE_BYTES, Popularity
from protocol.errors import InputError

VARIABLES = ("zipf", "files", "users", "transmitters", "tx_cache", "rx_cache", "states", "max_subfiles", "snr_db")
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
    snr_db: float | None = None,
    bandwidth: float = DEFAULT_BANDWIDTH,
    file_size: int = DEFAULT_FILE_BYTES,
) -> list[dict[str, float]]:
    """One row for every combination of the values in `vary`, which replace those given otherwise.

    Without an `executor` the cases run here, one after another. With `snr_db`, given or varied, rows also have
    seconds, as in `plan`. `progress` is called with the cases done and their number, in place of the usual display.
    """
    if unknown := [name for name in vary if name not in VARIABLES]:
        raise InputError(f"--vary cannot vary {unknown[0]!r}. Use one of {', '.join(VARIABLES)}.")
    if not 0 < math.prod(map(len, vary.values())) <= MAX_CASES or rounds < 2:
        raise InputError(f"A sweep needs from 1 to {MAX_CASES:,} cases, and --rounds of 2 or more.")
    given = {name: value for name, value in (("files", files), ("zipf", zipf), ("snr_db", snr_db)) if value is not None}
    zipf_terms = {"files", "zipf"} & {*given, *vary}
    if len(zipf_terms) != (2 if popularity is None else 0):
        raise InputError("Give either a popularity, or both files and zipf, as options or in --vary.")
    points = [given | dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    cases = [_case(network, point) for point in points]
    counts = None if popularity is None else read_popularity(popularity)
    for point in (point for point in points if "snr_db" in point):
        Link(point["snr_db"], bandwidth)
    options = {"rounds": rounds, "seed": seed, "bandwidth": bandwidth, "file_size": file_size}
    with shown_progress("comparing") if progress is None else nullcontext(progress) as advance:
        return sweep.run(partial(_row, counts, options), cases, executor, advance)


def _case(network: Network, point: dict[str, float]) -> tuple[Network, dict[str, float]]:
    """Checked before anything runs, so that a bad corner does not end a long sweep."""
    if fractional := [name for name in _WHOLE & point.keys() if not float(point[name]).is_integer()]:
        raise InputError(f"--vary {fractional[0]} takes whole numbers, not {point[fractional[0]]:g}.")
    point = {name: int(value) if name in _WHOLE else float(value) for name, value in point.items()}
    changes = {name: value for name, value in point.items() if name in vars(network)}
    if "max_subfiles" in point:
        changes["states"] = most_states(point.get("rx_cache", network.rx_cache), int(point["max_subfiles"]))
    return dataclasses.replace(network, **changes), point  # type: ignore[arg-type]


def _row(
    counts: Popularity | None, options: dict[str, Any], case: tuple[Network, dict[str, float]]
) -> dict[str, float]:
    network, point = case
    popularity = counts or table.zipf(int(point["files"]), point["zipf"])
    paper = plan(network, popularity, snr_db=point.get("snr_db"), **options)
    merged = plan(network, popularity, scheme="merged", snr_db=point.get("snr_db"), **options)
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
    row |= {f"{name}_airtime": airtime for name, airtime in paper.baselines.items() if airtime is not None}
    row |= {} if merged.airtime_lower_bound is None else {"airtime_lower_bound": merged.airtime_lower_bound}
    for scheme, seconds in ("uniform", paper.uniform_seconds), ("paper", paper.seconds), ("merged", merged.seconds):
        row |= {f"{scheme}_seconds": seconds.mean} if seconds else {}
    return row
