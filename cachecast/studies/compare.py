"""Schemes and the baselines, over a grid of networks."""

import dataclasses
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any

from cachecast.files.topologies import TopologyLike, load_topology
from cachecast.radio.options import DeliveryOptions
from cachecast.reading.reader import PopularityLike, read_popularity
from cachecast.studies import sweep
from cachecast.studies.case import FAIRNESS, RADIO_VARIABLES, SPEEDUP_WITH, Case, Row, always_planned
from cachecast.studies.intervals import gain_columns, mean_columns
from cachecast.studies.planning import Conditions
from controller.delivery.link import Link
from controller.delivery.topology import Topology, check_fits, check_side
from controller.evaluation import advice
from controller.network import Network, check_min_copies, most_states
from controller.popularity import table
from controller.popularity.table import DEFAULT_FILE_BYTES
from controller.scheduling.precoders import BUILT_IN
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import BASELINE_NAMES, UNIFORM, SchemeLike, scheme_of
from protocol.errors import InputError
from protocol.host.progress import progress as shown_progress
from protocol.quantities import DEFAULT_BANDWIDTH

log = logging.getLogger("cachecast.compare")

VARIABLES = (
    "zipf",
    "files",
    "users",
    "transmitters",
    "tx_cache",
    "rx_cache",
    "states",
    "max_subfiles",
    "snr_db",
    "side",
    "backhaul",
    *RADIO_VARIABLES,
)
MAX_CASES = 100_000
_LEAVING_OUT = ("fastest", "hybrid")
_WHOLE = {"files", "users", "transmitters", "states", "max_subfiles", "pilots"}


def compare(
    network: Network,
    vary: Mapping[str, Sequence[Any]],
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
    topology: TopologyLike | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    deliver: bool = False,
    on_rows: Callable[[list[Row]], None] | None = None,
    schemes: Sequence[SchemeLike] | None = None,
    side: float | None = None,
    topologies: int = 1,
    power: str = "total",
    fec: bool = False,
    deliver_rounds: int | None = None,
    min_copies: int = 1,
    backhaul: float | None = None,
) -> list[Row]:
    """One row for every combination of the values in `vary`, which replace those given otherwise.

    Each of the `schemes` has columns such as `NAME_airtime` and `NAME_gain`, which is over uniform placement. `paper`,
    `merged` and `uniform` always have theirs. With `snr_db`, a `topology`, or the `side` of the standard topology, rows
    also have seconds, as in `plan`, and gains are in seconds, over the requests that both sides serve. `deliver` adds
    `NAME_delivered_seconds` and `NAME_delivered_gain`, from one round of real bytes or from `deliver_rounds`, and lets
    `csi_error`, `precoder` and `pilots` be varied. With several `topologies`, figures are means over so many draws.
    Columns that end in `_ci95_low` and `_ci95_high` give the interval over those, or over rounds. Gains are paired.

    `min_copies` and `backhaul` are as in `plan`. With `min_copies` 0 the schemes are by default `fastest` and `hybrid`,
    `paper` and `merged` have no columns unless they are named, and rows have `NAME_hit_ratio` and
    `NAME_backhaul_bytes`.

    A row whose `rx_cache` gives no whole number of states for a subfile is marked `memory_sharing`. A case that
    fails has an `error` in place of its figures.

    The cases run here, one after another, or in so many `jobs`, or on the `dask` scheduler at an address, or on any
    `executor`. `progress` is called with the cases done and their number, in place of the usual display. `on_rows` is
    called with the rows so far whenever there is a new one, so that an interrupted sweep loses none.
    """
    if rounds < 2:
        raise InputError("A sweep needs --rounds of 2 or more.")
    points = _points(
        vary,
        {"files": files, "zipf": zipf, "snr_db": snr_db, "side": side, "backhaul": backhaul},
        has_table=popularity is not None,
    )
    table_given = None if popularity is None else read_popularity(popularity)
    if topology is not None and not isinstance(topology, Topology):
        topology = load_topology(topology, points[0].get("snr_db"))
    chosen = schemes_to_compare(schemes, min_copies)
    measured_rounds = int(deliver) if deliver_rounds is None else deliver_rounds
    _check_places(points, topology, topologies, bool(measured_rounds))
    _check_radio(points, deliver_rounds, is_measured=bool(measured_rounds))

    # Every case is checked before any runs, so that a bad corner does not end a long sweep.
    has_side = "side" in points[0]
    cases = []
    for point in points:
        its_network, rx_cache = _network_at(network, point)
        check_min_copies(its_network, min_copies)
        if topology:
            check_fits(topology, its_network)
        conditions = Conditions(
            rounds=rounds,
            seed=seed,
            snr_db=point.get("snr_db"),
            bandwidth=bandwidth,
            file_size=file_size,
            topology=topology,
            power=power,
            fec=fec,
            min_copies=min_copies,
            backhaul=point.get("backhaul"),
            is_drawn_later=has_side,
        )
        case = Case(
            point=point,
            network=its_network,
            rx_cache=rx_cache,
            popularity=table_given,
            shared_conditions=conditions,
            # A scheme from a file is loaded again by whoever runs the case.
            schemes=[scheme.source or scheme.code or scheme.name for scheme in chosen],
            deliver_rounds=measured_rounds,
        )
        cases += [dataclasses.replace(case, draw=draw) for draw in range(topologies)]

    names = list(dict.fromkeys([*(scheme.name for scheme in (*always_planned(min_copies), *chosen)), *BASELINE_NAMES]))
    draws: dict[int, dict[int, Row | Exception]] = defaultdict(dict)
    rows: dict[int, Row] = {}
    with (
        sweep.workers(executor=executor, jobs=jobs, dask=dask) as pool,
        shown_progress("comparing") if progress is None else nullcontext(progress) as advance,
    ):
        advance(0, len(cases))
        for done, (number, result) in enumerate(sweep.results(Case.row, cases, pool), 1):
            point_number, draw = divmod(number, topologies)
            draws[point_number][draw] = result
            advance(done, len(cases))
            if len(draws[point_number]) == topologies:
                in_order = [found for _, found in sorted(draws.pop(point_number).items())]
                rows[point_number] = _combined(cases[number], in_order, names)
                if on_rows:
                    on_rows([rows[number] for number in sorted(rows)])
    finished = [rows[number] for number in range(len(points))]
    _warn_of_slow_deliveries(finished, chosen)
    return finished


def _warn_of_slow_deliveries(rows: list[Row], schemes: list[LoadedScheme]) -> None:
    """Warns where a figure could credit another scheme's placement for what is only its delivery."""
    for scheme in schemes:
        prefix = scheme.name + SPEEDUP_WITH
        gains: dict[str, float] = defaultdict(float)
        for column, gain in (item for row in rows for item in row.items() if item[0].startswith(prefix)):
            rule = column.removeprefix(prefix)
            gains[rule] = max(gains[rule], gain)
        for note in advice.on_deliveries(scheme.name, gains):
            log.warning("%s That is in the case where it matters most.", note)


def schemes_to_compare(schemes: Sequence[SchemeLike] | str | None, min_copies: int) -> list[LoadedScheme]:
    """The chosen schemes, and uniform placement, which every gain is over."""
    if schemes is None:
        return [*(always_planned(min_copies) or map(scheme_of, _LEAVING_OUT)), UNIFORM]
    given = schemes.split(",") if isinstance(schemes, str) else schemes
    chosen = [scheme_of(scheme.strip() if isinstance(scheme, str) else scheme) for scheme in given]
    names = [scheme.name for scheme in chosen]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--schemes has the name {twice[0]!r} twice. Give each scheme a name of its own.")
    return chosen if UNIFORM in chosen else [*chosen, UNIFORM]


def _check_places(points: list[dict[str, Any]], topology: Topology | None, topologies: int, deliver: bool) -> None:
    has_side = "side" in points[0]
    if has_side and topology:
        raise InputError("--side draws the standard topology. Give that or a --topology, not both.")
    if not (isinstance(topologies, int) and 1 <= topologies * len(points) <= MAX_CASES):
        raise InputError(f"--topologies must be 1 or more, and make at most {MAX_CASES:,} cases.")
    if topologies > 1 and not has_side:
        raise InputError("--topologies draws the standard topology, so it needs --side, or --vary side=....")
    if deliver and not (has_side or topology or "snr_db" in points[0]):
        raise InputError("--deliver measures seconds, so it needs --snr-db, --side or a --topology.")
    for point in points:
        Link(point.get("snr_db", 0.0))
        check_side(point.get("side", 1.0))


def _check_radio(points: list[dict[str, Any]], deliver_rounds: int | None, *, is_measured: bool) -> None:
    if deliver_rounds is not None and not (isinstance(deliver_rounds, int) and deliver_rounds >= 1):
        raise InputError(f"--deliver-rounds must be 1 or more, not {deliver_rounds!r}.")
    for point in points:
        radio = {name: point[name] for name in RADIO_VARIABLES if name in point}
        if radio and not is_measured:
            raise InputError(f"{next(iter(radio))} changes only what is measured. Add --deliver.")
        if radio.get("precoder", "zf") not in BUILT_IN:
            raise InputError(f"--vary precoder takes {', '.join(BUILT_IN)}, not {radio['precoder']!r}.")
        DeliveryOptions(**radio)


def _combined(case: Case, draws: list[Row | Exception], names: list[str]) -> Row:
    """One point's draws, as a row."""
    rows = []
    for draw in draws:
        if isinstance(draw, Exception):
            return case.labels() | {"error": sweep.explained(draw)}
        rows.append(draw)
    row = rows[0] | _means(rows, labels=case.labels()) if len(rows) > 1 else dict(rows[0])
    unit = "seconds" if f"{UNIFORM.name}_seconds" in row else "airtime"
    for name in (name for name in names if f"{name}_{unit}" in row and name != UNIFORM.name):
        references = [draw[f"{UNIFORM.name}_{unit}"] * draw.get(name + FAIRNESS, 1.0) for draw in rows]
        row |= gain_columns(f"{name}_gain", references, [draw[f"{name}_{unit}"] for draw in rows])
        if len(rows) > 1 and (column := f"{name}_delivered_gain") in row:
            row |= gain_columns(column, [draw.get(column, math.nan) for draw in rows], [1.0] * len(rows))
    return {column: value for column, value in row.items() if not column.endswith(FAIRNESS)}


def _means(rows: list[Row], labels: Row) -> Row:
    """The mean of each figure. Those of times come with their interval over the rows, in place of that over rounds."""
    means: Row = {}
    for column, value in rows[0].items():
        if (
            isinstance(value, float)
            and "_ci95_" not in column
            and column not in labels
            and not column.endswith(FAIRNESS)
        ):
            columns = mean_columns(column, [row[column] for row in rows if column in row])
            means |= columns if column.endswith(("_airtime", "_seconds")) else {column: columns[column]}
    return means


def _points(
    vary: Mapping[str, Sequence[Any]], fixed: dict[str, float | None], *, has_table: bool
) -> list[dict[str, Any]]:
    if unknown := [name for name in vary if name not in VARIABLES]:
        raise InputError(f"--vary cannot vary {unknown[0]!r}. Use one of {', '.join(VARIABLES)}.")
    if not 0 < math.prod(map(len, vary.values())) <= MAX_CASES:
        raise InputError(f"A sweep needs from 1 to {MAX_CASES:,} cases.")
    given = {name: value for name, value in fixed.items() if value is not None}
    zipf_terms = {"files", "zipf"} & {*given, *vary}
    if len(zipf_terms) != (0 if has_table else 2):
        raise InputError("Give either a popularity, or both files and zipf, as options or in --vary.")
    points = []
    for values in sweep.grid(vary):
        point = given | values
        texts = {"precoder": point.pop("precoder")} if "precoder" in point else {}
        if fractional := [name for name in _WHOLE & point.keys() if not float(point[name]).is_integer()]:
            raise InputError(f"--vary {fractional[0]} takes whole numbers, not {point[fractional[0]]:g}.")
        points.append({name: int(value) if name in _WHOLE else float(value) for name, value in point.items()} | texts)
    for count, exponent in {(point["files"], point["zipf"]) for point in points if not has_table}:
        table.check_zipf(int(count), exponent)
    return points


def _network_at(network: Network, point: dict[str, float]) -> tuple[Network, float]:
    """A point's network with an rx_cache of 0, and the point's own beside it."""
    rx_cache = point.get("rx_cache", network.rx_cache)
    if not 0 <= rx_cache <= 1:
        raise InputError(f"--vary rx_cache takes shares of the library from 0 to 1, not {rx_cache:g}.")
    changes = {name: value for name, value in point.items() if name in vars(network)} | {"rx_cache": 0}
    if "max_subfiles" in point and network.max_subfiles is None:
        most = int(changes.pop("max_subfiles"))
        changes["states"] = most_states(rx_cache, most) if rx_cache < 1 else 1
    return dataclasses.replace(network, **changes), rx_cache  # type: ignore[arg-type]
