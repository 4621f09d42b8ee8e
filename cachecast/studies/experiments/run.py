"""`run`: one experiment, or a sweep of it."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

from cachecast.files import toml
from cachecast.files.spreadsheet import write_csv
from cachecast.studies import sweep
from cachecast.studies.experiments.experiment import Inputs, experiment_of
from cachecast.studies.experiments.file import read_file
from cachecast.studies.experiments.outcome import mean_of
from cachecast.studies.experiments.results import write_outcome, write_recipe
from cachecast.studies.experiments.running import run_experiment
from cachecast.studies.intervals import mean_columns
from controller.schemes.registry import SchemeLike
from protocol.errors import InputError
from protocol.host.progress import progress

_MOST_CASES = 10_000
_FIGURES = ("rounds", "airtime", "seconds", "moved_bytes", "replacements", "failed_requests")


def run(
    file: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str],
    real: bool = False,
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: int = 1,
    scheme: SchemeLike | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    executor: Executor | None = None,
) -> dict[str, Any]:
    """Run an experiment's file, and write its rounds, its history and a figure in `out`.

    It gives the `rounds`, the mean `airtime` and `seconds` of those that served anyone, `moved_bytes`, `refill_bytes`,
    `replacements`, `failed_requests`, `failed_share` and `notes`. Where users ask at their own times it also gives
    `latency_mean`, `latency_p95` and `air_busy`, and with viewers `stall_share` and `start_delay_median`.

    `real` uses real processes and real time. `vary` gives values for keys of the file, such as `zipf`, `bitrate` or
    `event.2.at`, and `seeds` repeats each case. A sweep gives the means over its `cases`, each case's own row, and a
    `summary` with each case's means and 95% intervals over its seeds.
    """
    path = Path(file)
    folder = Path(out)
    varied = {toml.name_of(name): list(values) for name, values in (vary or {}).items()}
    count = seeds * math.prod(map(len, varied.values())) if isinstance(seeds, int) else 0
    if not 1 <= count <= _MOST_CASES:
        raise InputError(f"--vary and --seeds must give from 1 to {_MOST_CASES:,} cases.")
    if scheme and "scheme" in varied:
        raise InputError("--scheme would replace every value of --vary scheme. Give only one of the two.")
    inputs = Inputs()
    written = read_file(path, {})
    first_seed = written.experiment["seed"]
    axes = {"seed": list(range(first_seed, first_seed + seeds))}
    axes = varied | {name: values for name, values in axes.items() if name not in varied}
    changes = sweep.grid(axes)
    experiments = [experiment_of(read_file(path, change), inputs, scheme) for change in changes]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_recipe(written, folder, _flags(real, varied, seeds), scheme)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Pick another --out.") from None
    if not varied and seeds == 1:
        with progress("running, in seconds") as advance:
            outcome = run_experiment(experiments[0], real, advance)
        write_outcome(outcome, folder)
        return outcome.summary() | {"notes": outcome.notes}
    rows: dict[int, dict[str, Any]] = {}
    with sweep.workers(executor=executor, jobs=jobs, dask=dask) as pool, progress("running cases") as advance:
        for number, result in sweep.results(partial(run_experiment, real=real), experiments, pool):
            row = {"case": number + 1} | changes[number]
            if isinstance(result, Exception):
                rows[number] = row | dict.fromkeys(_FIGURES) | {"notes": "", "error": sweep.explained(result)}
            else:
                write_outcome(result, folder / f"case-{number + 1}")
                rows[number] = row | result.summary() | {"notes": " ".join(result.notes), "error": ""}
            write_csv(folder / "sweep.csv", [rows[done] for done in sorted(rows)])
            advance(len(rows), count)
    return _summed_up([rows[number] for number in sorted(rows)], list(varied), folder)


def _summed_up(cases: list[dict[str, Any]], varied: list[str], folder: Path) -> dict[str, Any]:
    from cachecast.studies import plots, timeline

    labels = {"case", "seed", "notes", "error", *varied}
    figures = list(dict.fromkeys(name for case in cases for name in case if name not in labels))
    keys = [name for name in varied if name != "seed"]
    summary = _over_seeds([case for case in cases if not case["error"]], keys, figures)
    if summary:
        write_csv(folder / "summary.csv", summary)
        plots.save(timeline.sweep_figure(summary, keys), folder / "sweep.png")
    notes = list(dict.fromkeys(case["notes"] for case in cases if case["notes"]))
    return {name: mean_of(cases, name) for name in figures} | {"notes": notes, "cases": cases, "summary": summary}


def _over_seeds(cases: list[dict[str, Any]], keys: list[str], figures: list[str]) -> list[dict[str, Any]]:
    """A row for each combination of the keys, with each figure's mean and interval."""
    alike: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for case in cases:
        alike[repr([case[key] for key in keys])].append(case)
    rows = []
    for runs in alike.values():
        row = {key: runs[0][key] for key in keys} | {"seeds": len(runs)}
        for name in figures:
            values = [each[name] for each in runs if each.get(name) is not None]
            row |= dict.fromkeys([name, f"{name}_ci95_low", f"{name}_ci95_high"])
            row |= mean_columns(name, values) if values else {}
        rows.append(row)
    return rows


def _flags(real: bool, varied: dict[str, list[Any]], seeds: int) -> list[str]:
    flags = [f"--vary={name}={','.join(map(str, values))}" for name, values in varied.items()]
    flags += [f"--seeds={seeds}"] if seeds > 1 else []
    return flags + (["--real"] if real else [])
