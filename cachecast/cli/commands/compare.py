"""`cachecast compare`: a sweep, its table and its picture."""

import contextlib
import dataclasses
import logging
import math
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from cachecast.cli import output
from cachecast.cli.flags import common, group, option, prefers
from cachecast.cli.groups import LinkFlags, NetworkFlags, seed_option
from cachecast.cli.help import command
from cachecast.cli.input_flags import PopularityFlags, ReaderFlags
from cachecast.cli.option_types import PATH
from cachecast.files.spreadsheet import write_csv
from controller.evaluation import baselines
from controller.evaluation.advice import IDEAL_SECONDS
from controller.network import Network, parse_share
from controller.popularity.table import DEFAULT_ZIPF
from controller.schemes.registry import PAPER, UNIFORM
from protocol.errors import InputError
from protocol.host.process import cores
from protocol.quantities import rate_in

log = logging.getLogger("cachecast.compare")

_MAX_STEPS = 10_000
_WORTH_SAYING = 0.99
# Up to this many rows, the file is rewritten for each new one. After that, for every hundredth part more.
_ROWS_SAVED_SINGLY = 100


@command("compare")
@option(
    "--vary", str, "NAME=A,B,C or NAME=FIRST:LAST:STEP. The first runs along the plot.", multiple=True, required=True
)
@option("--schemes", str, "The schemes to compare, by name or as FILE.py:CLASS.", metavar="A,B")
@option("--side", float, "Give seconds on the standard topology, on a square of this side.", metavar="METRES")
@option("--topologies", int, "Average over so many draws of the standard topology.", 1)
@option("--rounds", int, "Random rounds for each airtime.", 1000)
@seed_option
@option("--deliver", bool, "Add the measured seconds of a round with real bytes, for each scheme.")
@option("--deliver-rounds", click.IntRange(1), "Measure so many rounds, and give intervals. It implies --deliver.")
@option("--jobs", int, "The cases to run at once; by default one for each core.")
@option("--dask", str, "Run the cases on the Dask scheduler here.", metavar="ADDRESS")
@option("--out", PATH, "The CSV to write.", Path("compare.csv"))
@option("--plot", PATH, "The picture to draw; by default a PNG beside --out.")
@group("network", NetworkFlags)
@group("source", PopularityFlags)
@group("link", LinkFlags)
@group("reading", ReaderFlags)
@common
def compare_command(
    vary: tuple[str, ...],
    network: NetworkFlags,
    source: PopularityFlags,
    reading: ReaderFlags,
    schemes: str | None,
    side: float | None,
    topologies: int,
    rounds: int,
    seed: int,
    deliver: bool,
    deliver_rounds: int | None,
    jobs: int | None,
    dask: str | None,
    link: LinkFlags,
    out: Path,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Sweep options, and compare schemes with the baselines.

    \b
    Examples:
      cachecast compare --scenario tv --vary zipf=0.2:2:0.2 --vary users=500,2000
      cachecast compare --scenario tv --vary snr_db=0:30:10 --file-size 100MB
      cachecast compare --scenario tv --vary rx_cache=0:1:0.1
      cachecast compare --config network.toml --schemes fastest,mine.py:Mine --vary side=300,600 --topologies 10
    """
    from cachecast.studies import plots
    from cachecast.studies.compare import compare, schemes_to_compare

    if out.is_dir() or not out.suffix:
        out.mkdir(parents=True, exist_ok=True)
        out /= "compare.csv"
    plot = plot or out.with_suffix(".png")
    output.check_writable(out)
    output.check_picture(plot)
    varied = variations(vary)
    chosen = schemes_to_compare(schemes, link.min_copies)
    names = [scheme.name for scheme in chosen]
    base, grid = _base_and_grid(network, varied)
    popularity = source.from_file(reading)
    zipf = DEFAULT_ZIPF if source.zipf is None else source.zipf
    jobs, dask = _where_to_run(jobs, dask, cases=topologies * math.prod(map(len, grid.values())))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _KeptRows(out) as kept:
        rows = compare(
            base,
            grid,
            files=None if popularity else source.files or network.files,
            zipf=None if popularity else zipf,
            popularity=popularity,
            rounds=rounds,
            seed=seed,
            jobs=jobs,
            dask=dask,
            deliver=deliver,
            deliver_rounds=deliver_rounds,
            on_rows=kept.take,
            schemes=[scheme.source or scheme.name for scheme in chosen],
            side=side,
            topologies=topologies,
            **vars(link),
        )
    done = [row for row in rows if "error" not in row]
    if done:
        plots.save(plots.comparison_figure(done, list(varied), names), plot)
    _log_failures(rows, list(varied))
    if as_json:
        output.say_json({"rows": rows, "csv": str(out), "plot": str(plot) if done else None})
    elif done:
        _show(done, list(varied), names)
        if f"{UNIFORM.name}_seconds" in done[0] and not link.fec:
            output.say(IDEAL_SECONDS.replace("These", "The predicted"))
        output.say(f"Wrote {out} and {plot}.")
    sys.exit(0 if len(done) == len(rows) else 1)


def _where_to_run(jobs: int | None, dask: str | None, cases: int) -> tuple[int | None, str | None]:
    """The number of jobs, or else the address of a Dask scheduler. The other is None."""
    if dask and (jobs is None or not prefers("jobs", "dask")):
        return None, dask
    return min(cores(), cases or 1) if jobs is None else jobs, None


def _log_failures(rows: list[dict[str, Any]], varied: list[str]) -> None:
    for row in rows:
        if "error" in row:
            log.error("%s: %s", ", ".join(f"{name} {output.value(row[name])}" for name in varied), row["error"])


class _KeptRows(contextlib.AbstractContextManager["_KeptRows"]):
    """Writes rows as they come, so that a sweep which is interrupted or killed keeps them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: list[dict[str, Any]] = []
        self._saved = 0

    def take(self, rows: list[dict[str, Any]]) -> None:
        self._rows = rows
        if len(rows) - self._saved > len(rows) // _ROWS_SAVED_SINGLY:
            self._save()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._rows:
            self._save()
            if kind:
                log.warning("the sweep was interrupted; %s has the %d row(s) that were done", self._path, self._saved)

    def _save(self) -> None:
        write_csv(self._path, self._rows)
        self._saved = len(self._rows)


def _base_and_grid(flags: NetworkFlags, varied: dict[str, list[Any]]) -> tuple[Network, dict[str, list[Any]]]:
    """Options that are varied need not be given, and need not fit each other at their first values."""
    grid = dict(varied)
    if flags.max_subfiles and flags.states is None and not {"states", "max_subfiles"} & varied.keys():
        grid["max_subfiles"] = [float(flags.max_subfiles)]
    first: dict[str, Any] = {
        name: values[0] if name.endswith("cache") else int(values[0])
        for name, values in varied.items()
        if name in vars(flags)
    }
    if "states" in varied and "rx_cache" not in varied and flags.rx_cache is not None:
        grid["rx_cache"] = [flags.rx_cache]
    if "rx_cache" in grid:
        first["rx_cache"] = 0
    return dataclasses.replace(flags, **first).network(), grid


def _columns_to_show(rows: list[dict[str, Any]], schemes: list[str], unit: str) -> list[str]:
    first = rows[0]
    plans = [name for name in schemes if name != UNIFORM.name]
    shown = [f"{name}_{unit}" for name in (UNIFORM.name, *plans)]
    if unit == "seconds":
        shown += [
            "most_popular_planned_seconds",
            *(f"{name}_delivered_gain" for name in plans if f"{name}_delivered_gain" in first),
        ]
        left_out = [
            column
            for name in (*schemes, "most_popular_planned")
            for column in (f"{name}_unreachable", f"{name}_delivered_unreachable")
            if any(row.get(column) for row in rows)
        ]
        shown += [*(f"{name}_gain" for name in plans if left_out), *left_out]
    elif PAPER.name in plans:
        shown = ["delay", "gain", *shown]
    return shown + [column for name in plans if (column := f"{name}_hit_ratio") in first]


def _cell(row: dict[str, Any], column: str, digits: str) -> str:
    """A figure, and its interval if it was measured."""
    text = output.figure(row.get(column), ".2%" if column.endswith(("_unreachable", "_hit_ratio")) else digits)
    if column.endswith("_delivered_gain") and f"{column}_ci95_low" in row:
        return f"{row[column]:.2f} ({row[f'{column}_ci95_low']:.2f} to {row[f'{column}_ci95_high']:.2f})"
    return text


def _show(rows: list[dict[str, Any]], varied: list[str], schemes: list[str]) -> None:
    unit = "seconds" if f"{UNIFORM.name}_seconds" in rows[0] else "airtime"
    shown = _columns_to_show(rows, schemes, unit)
    digits = ".4g" if unit == "seconds" else ".2f"
    lines = []
    for row in rows:
        cells = [output.value(row[name]) for name in varied] + [_cell(row, name, digits) for name in shown]
        lines.append([*cells, "memory sharing" if row["memory_sharing"] else ""])
    output.table("|".join(">" + name for name in [*varied, *shown]) + "|", lines)
    output.say("")
    for name, assumption in baselines.ASSUMPTIONS.items():
        best_gains = (max(row.get(f"{scheme}_gain", 1.0) for scheme in schemes) for row in rows)
        wins = sum(
            _WORTH_SAYING * row.get(f"{name}_gain", 0) > best for row, best in zip(rows, best_gains, strict=True)
        )
        if wins:
            output.say(
                f"The baseline {name} beats every scheme in {wins} of {len(rows)} cases. It assumes that {assumption}."
            )


def variations(texts: Sequence[str]) -> dict[str, list[Any]]:
    varied = dict(map(_parse_variation, texts))
    if len(varied) < len(texts):
        raise InputError("An option is varied twice. Give all its values in one --vary.")
    return varied


def _parse_variation(text: str) -> tuple[str, list[Any]]:
    name, _, listed = text.partition("=")
    if name.strip() == "precoder":
        return "precoder", [word.strip() for word in listed.split(",")]
    if name.strip() == "backhaul" and all(rates := [rate_in(word.strip()) for word in listed.split(",")]):
        return "backhaul", rates
    values: list[float] = []
    with contextlib.suppress(ValueError, ZeroDivisionError, OverflowError):
        if ":" not in listed:
            values = list(map(parse_share, listed.split(",")))
        else:
            first, last, step = map(parse_share, listed.split(":"))
            steps = math.floor((last - first) / step + 1e-9)
            values = [round(first + n * step, 12) for n in range(steps + 1)] if steps < _MAX_STEPS else []
    if not values or not all(map(math.isfinite, values)):
        raise InputError(f"--vary {text!r} gives no usable values. Write it like users=500,2000 or zipf=0.2:2:0.2.")
    return name.strip().replace("-", "_"), values
