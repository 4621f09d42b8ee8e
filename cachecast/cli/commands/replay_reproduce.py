"""The commands for researchers: `reproduce` and `replay`."""

import runpy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cachecast.cli import output
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags
from cachecast.cli.groups import LinkFlags, NetworkFlags, scheme_option, seed_option
from cachecast.cli.help import command
from cachecast.cli.input_flags import ReaderFlags
from cachecast.cli.option_types import PATH
from cachecast.files.topologies import fleet_topology
from cachecast.fleet.operated import OperatedFleet
from controller.network import network_of
from controller.schemes.registry import scheme_named, scheme_of
from controller.settings import Policy, Settings
from protocol.errors import InputError
from protocol.host.process import cores
from protocol.host.progress import progress

if TYPE_CHECKING:
    from cachecast.studies.replay import Replay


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

    with sweep.workers(jobs=cores()) as pool, progress("solving") as advance:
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
@option(
    "--policy", str, "Score this function of yours too.", name="own_policy", metavar="FILE.py:FUNCTION", runs_code=True
)
@option("--plot", PATH, "Draw airtime and moves over time.")
@group("link", LinkFlags)
@group("policy", Policy)
@group("fleet", FleetFlags)
@group("reading", ReaderFlags)
@common
def replay_command(
    trace: tuple[Path, ...],
    network: NetworkFlags,
    scheme: str,
    link: LinkFlags,
    warm_up: int,
    live: bool,
    own_policy: str | None,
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
    with fleet.reached() as running:
        status = running.status() if live else None
        net = network.network(network_of(status) if status else None)
        if status and net != network_of(status):
            raise InputError("The running fleet has another network. Leave the network options out with --live.")
        chosen = scheme_of(scheme)
        settings = Settings(
            network=net,
            state="",
            scheme=scheme_named(status.plan.scheme, chosen) if status else chosen,
            policy=policy,
            topology=fleet_topology(net, link.topology or (running.topology() if live else None), link.snr_db),
            snr_db=link.snr_db,
            power=link.power,
            fec=link.fec,
            file_size=link.file_size,
            bandwidth=link.bandwidth,
            min_copies=status.min_copies if status else link.min_copies,
            backhaul=status.backhaul if status else link.backhaul,
        )
        function = _load_function(own_policy) if own_policy else None
        result = replay.run(
            reading.trace(trace),
            settings,
            warm_up,
            live=OperatedFleet.of(running) if live else None,
            policy=function,
        )
    if plot:
        from cachecast.studies import plots

        plots.save(plots.replay_figure(result), plot)
    if as_json:
        output.say_json(result.summary())
    else:
        _show_replay(result, users=net.users, warm_up=warm_up, link=link)


def _show_replay(result: "Replay", *, users: int, warm_up: int, link: LinkFlags) -> None:
    summary = result.summary()
    output.say(
        f"{summary['rounds']:,} rounds of {users:,} requests; airtime is the mean after the first {warm_up}.", ""
    )
    rows = {name: summary[name] for name in result.tracks}
    forms = {
        "airtime": ".2f",
        "seconds": ".4g",
        "unreachable": ".2%",
        "hit_ratio": ".3f",
        "backhaul_bytes": ",d",
        "replacements": "d",
        "moved_files": ",.0f",
        "refill_bytes": ",d",
    }
    always = ("airtime", "replacements", "moved_files")
    shown = [key for key in forms if key in (*always, "hit_ratio") or any(row[key] for row in rows.values())]
    if "backhaul_bytes" not in shown:
        shown.remove("hit_ratio")
    headings = {
        "hit_ratio": "hit ratio",
        "backhaul_bytes": "bytes of misses",
        "seconds": "seconds" if link.fec else "ideal seconds",
        "replacements": "re-placements",
        "moved_files": "files moved",
        "refill_bytes": "bytes refilled",
    }
    output.table(
        "|>".join(["placement", *(headings.get(key, key) for key in shown)]),
        [(name, *(format(row[key], forms[key]) for key in shown)) for name, row in rows.items()],
    )
    output.say(*result.notes)


def _load_function(place: str) -> Any:
    path, _, name = place.rpartition(":")
    if not path.endswith(".py") or not Path(path).is_file():
        raise InputError(f"--policy {place!r} names no Python file. Write it like my_policy.py:policy.")
    function = runpy.run_path(path).get(name)
    if not callable(function):
        raise InputError(f"{path} has no function named {name!r}. Check --policy.")
    return function
