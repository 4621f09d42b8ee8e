"""The commands for researchers: `compare`, `reproduce` and `replay`."""

import contextlib
import dataclasses
import math
import runpy
from pathlib import Path
from typing import Any

import click

from cachecast.cli import output
from cachecast.cli.flags import common, group, option
from cachecast.cli.groups import (
    DEFAULT_ZIPF,
    FleetFlags,
    LinkFlags,
    NetworkFlags,
    PopularityFlags,
    ReaderFlags,
    scheme_option,
    seed_option,
)
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH
from cachecast.progress import progress
from cachecast.radio.delivery import network_of
from cachecast.studies.spreadsheet import write_csv
from controller.network import parse_share
from controller.placement import baselines
from controller.placement.schemes import SchemeName, scheme_named
from controller.settings import Policy, Settings
from protocol.errors import InputError

_MAX_STEPS = 10_000


@command("compare")
@option(
    "--vary", str, "NAME=A,B,C or NAME=FIRST:LAST:STEP. The first runs along the plot.", multiple=True, required=True
)
@group("network", NetworkFlags)
@group("source", PopularityFlags)
@option("--rounds", int, "Random rounds for each airtime.", 1000)
@seed_option
@group("link", LinkFlags)
@option("--out", PATH, "The CSV to write.", Path("compare.csv"))
@option("--plot", PATH, "The picture to draw; by default a PNG beside --out.")
@group("reading", ReaderFlags)
@common
def compare_command(
    vary: tuple[str, ...],
    network: NetworkFlags,
    source: PopularityFlags,
    reading: ReaderFlags,
    rounds: int,
    seed: int,
    link: LinkFlags,
    out: Path,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Sweep options, and compare the three schemes with the baselines.

    \b
    Examples:
      cachecast compare --scenario tv --vary zipf=0.2:2:0.2 --vary users=500,2000
      cachecast compare --scenario tv --vary snr_db=0:30:10 --file-size 100MB
    """
    from cachecast.studies import plots, sweep
    from cachecast.studies.compare import compare

    if out.is_dir() or not out.suffix:
        out.mkdir(parents=True, exist_ok=True)
        out /= "compare.csv"
    output.check_writable(out)
    output.check_picture(plot := plot or out.with_suffix(".png"))
    varied = dict(map(_parse_variation, vary))
    if len(varied) < len(vary):
        raise InputError("An option is varied twice. Give all its values in one --vary.")
    if network.max_subfiles and network.states is None and not {"states", "max_subfiles"} & varied.keys():
        grid = varied | {"max_subfiles": [float(network.max_subfiles)]}
    else:
        grid = varied
    first: dict[str, Any] = {
        name: values[0] if name.endswith("cache") else int(values[0])
        for name, values in varied.items()
        if name in vars(network)
    }
    base, popularity = dataclasses.replace(network, **first).network(), source.from_file(reading)
    with sweep.all_cores() as pool:
        rows = compare(
            base,
            grid,
            files=None if popularity else source.files or network.files,
            zipf=None if popularity else DEFAULT_ZIPF if source.zipf is None else source.zipf,
            popularity=popularity,
            rounds=rounds,
            seed=seed,
            executor=pool,
            **vars(link),
        )
    write_csv(out, rows)
    plots.save(plots.comparison_figure(rows, list(varied)), plot)
    if as_json:
        output.say_json({"rows": rows, "csv": str(out), "plot": str(plot)})
        return
    shown = ["delay", "gain", "uniform_airtime", "paper_airtime", "merged_airtime"]
    if "merged_seconds" in rows[0]:
        shown = ["uniform_seconds", "paper_seconds", "merged_seconds"]
    digits = ".4g" if "merged_seconds" in shown else ".2f"
    cells = [[*(f"{row[name]:g}" for name in varied), *(f"{row[name]:{digits}}" for name in shown)] for row in rows]
    output.table("|".join(">" + name for name in [*varied, *shown]), cells)
    output.say("")
    for name, assumption in baselines.ASSUMPTIONS.items():
        if wins := sum(
            row[f"{name}_airtime"] < 0.99 * min(row["paper_airtime"], row["merged_airtime"]) for row in rows
        ):
            output.say(
                f"The baseline {name} beats both plans in {wins} of {len(rows)} cases. It assumes that {assumption}."
            )
    output.say(f"Wrote {out} and {plot}.")


def _parse_variation(text: str) -> tuple[str, list[float]]:
    name, _, listed = text.partition("=")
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


@command("reproduce")
@option("--out", PATH, "The folder to write to.", Path("results"))
@seed_option
@common
def reproduce_command(out: Path, seed: int, as_json: bool) -> None:
    """Recompute the paper's Table II and Figures 1 to 4, as CSV, PNG and PDF.

    \b
    Example:
      cachecast reproduce --out results
    """
    from cachecast.studies import sweep
    from cachecast.studies.reproduce import reproduce

    with sweep.all_cores() as pool, progress("solving") as advance:
        written = reproduce(out, seed, pool, advance)
    if as_json:
        output.say_json({"files": list(map(str, written))})
    else:
        output.say(f"Wrote table2 and figure1 to figure4 in {out}, each as CSV, PNG and PDF.")


@command("replay")
@click.argument("trace", metavar="TRACE...", type=PATH, nargs=-1, required=True)
@group("network", NetworkFlags)
@scheme_option
@option("--warm-up", int, "Rounds that the static plan learns from, and that means leave out.", 25)
@option("--live", bool, "Adapt on the running fleet, with its network, scheme and policy.")
@option("--policy", str, "Score this function of yours too.", name="own", metavar="FILE.py:FUNCTION", runs_code=True)
@option("--plot", PATH, "Draw airtime and moves over time.")
@group("policy", Policy)
@group("fleet", FleetFlags)
@group("reading", ReaderFlags)
@common
def replay_command(
    trace: tuple[Path, ...],
    network: NetworkFlags,
    scheme: SchemeName,
    warm_up: int,
    live: bool,
    own: str | None,
    plot: Path | None,
    policy: Policy,
    fleet: FleetFlags,
    reading: ReaderFlags,
    as_json: bool,
) -> None:
    """Run a trace through the re-placement loop, beside a uniform and a static placement.

    \b
    Example:
      cachecast replay ratings.csv --users 400 --transmitters 20 \\
        --tx-cache 0.2 --rx-cache 0.1 --states 10 --plot replay.png
    """
    from cachecast.studies import replay

    output.check_picture(plot)
    with fleet.client() as client:
        status = client.status() if live else None
        net = network.network(network_of(status) if status else None)
        if status and net != network_of(status):
            raise InputError("The running fleet has another network. Leave the network options out with --live.")
        if status:
            scheme = scheme_named(status.plan.scheme).name
        settings = Settings(network=net, state="", scheme=scheme, policy=policy)
        function = _load_function(own) if own else None
        result = replay.run(reading.trace(trace), settings, warm_up, live=client if live else None, policy=function)
    if plot:
        from cachecast.studies import plots

        plots.save(plots.replay_figure(result), plot)
    summary = result.summary()
    if as_json:
        output.say_json(summary)
        return
    output.say(
        f"{summary['rounds']:,} rounds of {net.users:,} requests; airtime is the mean after the first {warm_up}.", ""
    )
    rows = [(name, summary[name]) for name in result.tracks]
    output.table(
        "placement|>airtime|>re-placements|>files moved",
        [(name, f"{row['airtime']:.2f}", row["replacements"], f"{row['moved_files']:,.0f}") for name, row in rows],
    )
    output.say(*result.notes)


def _load_function(place: str) -> Any:
    path, _, name = place.rpartition(":")
    if not path.endswith(".py") or not Path(path).is_file():
        raise InputError(f"--policy {place!r} names no Python file. Write it like my_policy.py:policy.")
    if not callable(function := runpy.run_path(path).get(name)):
        raise InputError(f"{path} has no function named {name!r}. Check --policy.")
    return function
