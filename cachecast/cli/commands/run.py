"""The `run` command."""

import sys
from pathlib import Path
from typing import Any

import click

from cachecast.cli import output
from cachecast.cli.commands.compare import variations
from cachecast.cli.flags import common, option
from cachecast.cli.groups import SchemeChoice
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH
from protocol.errors import InputError
from protocol.host.progress import size

_FORMS = {
    "rounds": ",.0f",
    "airtime": ".2f",
    "seconds": ".4g",
    "latency_mean": ".3g",
    "latency_p95": ".3g",
    "air_busy": ".0%",
    "stall_share": ".1%",
    "replacements": ",.0f",
    "moved_bytes": "",
    "failed_requests": ",.0f",
    "failed_share": ".2%",
}
_HEADINGS = {"replacements": "re-placements", "moved_bytes": "moved"}
_COUNTS = ("rounds", "replacements", "failed_requests", "failed_share")
_ALWAYS_SHOWN = ("airtime", *_COUNTS)


@command("run")
@click.argument("file", type=PATH)
@option("--out", PATH, "The folder for the rounds, the history and a figure.", Path("results"))
@option("--real", bool, "Use real processes and real time, in place of a virtual clock.")
@option("--vary", str, "Sweep a key, as backhaul=1kB,1MB or zipf=0.4:1.2:0.4.", multiple=True, metavar="KEY=VALUES")
@option("--seeds", click.IntRange(1), "Repeat each case with so many seeds.", 1)
@option("--scheme", SchemeChoice(), "Use this in place of the file's.", is_flag_only=True)
@option("--jobs", int, "Run so many cases at once.")
@option("--dask", str, "Run the cases on the Dask scheduler at this address.", metavar="ADDRESS")
@common
def run_command(file: Path, out: Path, vary: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Run an experiment's file: popularity over time, faults and deliveries.

    \b
    Example:
      cachecast run day.toml --out day --vary backhaul=1MB,10MB --seeds 3
    """
    from cachecast.studies.experiments.run import run

    varied = _varied(vary)
    result = run(file, out=out, vary=varied, **options)
    cases = result.get("cases", [])
    failures = [f"Case {case['case']} failed: {case['error']}" for case in cases if case["error"]]
    if as_json:
        output.say_json(result)
    else:
        _show(result["summary"] if cases else [result], [key for key in varied if key != "seed"])
        output.say("", *result["notes"], *failures, f"The results are in {out}.")
    sys.exit(1 if failures else 0)


def _varied(texts: tuple[str, ...]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for text in texts:
        name, _, listed = text.partition("=")
        if not listed.strip():
            raise InputError(f"--vary {text!r} gives no values. Write it like cooldown=60,600.")
        varied |= variations([text]) if ":" in listed else {name.strip().replace("-", "_"): listed.split(",")}
    if len(varied) < len(texts):
        raise InputError("A key is varied twice. Give all its values in one --vary.")
    return varied


def _show(rows: list[dict[str, Any]], keys: list[str]) -> None:
    shown = [name for name in _FORMS if name in _ALWAYS_SHOWN or any(row.get(name) is not None for row in rows)]
    output.table(
        "|>".join([*keys, *(_HEADINGS.get(name, name.replace("_", " ")) for name in shown)]),
        [(*(row[key] for key in keys), *(_cell(row, name) for name in shown)) for row in rows],
    )
    if any(row.get("airtime_ci95_low") is not None for row in rows):
        output.say("± is half of the 95% interval over the seeds.")


def _cell(row: dict[str, Any], name: str) -> str:
    if name == "moved_bytes":
        return size(row[name] or 0)
    text = output.figure(row.get(name), _FORMS[name])
    high = row.get(f"{name}_ci95_high")
    return text if high is None or name in _COUNTS else f"{text} ± {high - row[name]:{_FORMS[name]}}"
