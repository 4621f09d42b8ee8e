"""The commands that plan without a fleet: `plan` and `topology`."""

import logging
from pathlib import Path

import click
import numpy as np

from cachecast.cli import output, plan_report, reports
from cachecast.cli.flags import common, group, option, prefers
from cachecast.cli.groups import LinkFlags, NetworkFlags, scheme_option, seed_option
from cachecast.cli.help import command
from cachecast.cli.input_flags import PopularityFlags, ReaderFlags
from cachecast.cli.option_types import LIBRARY, PATH, Numbers
from cachecast.files.plans import save_plan
from cachecast.files.topologies import save_topology
from cachecast.reading.positions import UNITS, PlaceColumns, read_positions
from cachecast.studies.planning import plan
from controller.delivery.topology import Topology
from controller.placement.problem import Solver
from controller.popularity.table import Popularity
from controller.replacement.demand import Demand
from controller.server import index
from protocol.errors import InputError
from protocol.host.progress import progress

log = logging.getLogger("cachecast.plan")


@command("plan")
@group("network", NetworkFlags)
@group("source", PopularityFlags)
@option("--library", LIBRARY, "Plan for the files of this folder or URL, as if their sizes were equal.")
@scheme_option
@option("--solver", click.Choice(["exact", "bisection"]), "Ours, or the paper's Algorithm 1.", "exact")
@option("--max-coded", int, "Use at most this many coded sub-libraries.")
@option("--boundaries", Numbers(int), "Judge these boundaries instead of searching.")
@option("--copies", Numbers(float), "The copies for --boundaries; by default the best.")
@option("--rounds", int, "Random rounds for the airtime; 0 skips them.", 1000)
@seed_option
@group("link", LinkFlags)
@option("--out", PATH, "Save the plan, for `up --plan`.")
@option("--plot", PATH, "Draw popularity and copies against rank.")
@group("reading", ReaderFlags)
@common
def plan_command(
    network: NetworkFlags,
    source: PopularityFlags,
    reading: ReaderFlags,
    library: str | None,
    scheme: str,
    solver: Solver,
    max_coded: int | None,
    boundaries: list[int] | None,
    copies: list[float] | None,
    rounds: int,
    seed: int,
    link: LinkFlags,
    out: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Decide how many transmitters hold each file.

    \b
    Examples:
      cachecast plan --scenario tv --zipf 0.8 --users 2000
      cachecast plan --scenario tv --popularity views.csv --scheme merged
      cachecast plan --scenario tv --zipf 0.8 --boundaries 0,191,1439
      cachecast plan --scenario tv --snr-db 10 --bandwidth 20MHz --file-size 100MB
    """
    output.check_picture(plot)
    output.check_writable(out)
    net = network.network()
    popularity = (
        _for_library(library, source, reading, network.files) if library else source.read(reading, network.files)
    )
    with progress("planning", bar=False):
        result = plan(
            net,
            popularity,
            scheme=scheme,
            solver=solver,
            max_coded=max_coded,
            boundaries=boundaries,
            copies=copies,
            rounds=rounds,
            seed=seed,
            **vars(link),
        )
    if out:
        save_plan(result, out)
    if plot:
        from cachecast.studies import plots

        plots.save(plots.plan_figure(result), plot)
    if as_json:
        output.say_json(result.summary())
        for note in result.notes:
            log.info("%s", note)
    else:
        plan_report.show_plan(result)


def _for_library(library: str, source: PopularityFlags, reading: ReaderFlags, files: int | None) -> Popularity:
    table = source.read(reading, files) if source.is_given else None
    demand = Demand(index.catalog_of(library), table, half_life=1)
    demand.check_matched()
    reports.warn_of_unknown(demand.unknown, len(demand.unknown))
    sizes = demand.catalog.sizes if table and table.sizes is not None else None
    return Popularity(demand.catalog.names, demand.estimator.table, sizes)


@command("topology")
@option("--side", float, "Draw the standard topology on a square of this side.", metavar="METRES")
@option("--positions", PATH, "Or take positions from this table or GeoJSON file, in metres or degrees.")
@option("--user-positions", PATH, "The users, if --positions has only the sites. --users N draws them instead.")
@option(
    "--units",
    click.Choice([*UNITS, "meters"], False),
    "What x and y are in, where their headings do not say.",
    metavar="[degrees|metres]",
)
@option("--columns", str, "The headings to use, where they are unusual.", metavar="x=A,y=B,z=C,kind=D")
@option("--shadowing-db", float, "With --positions: the deviation of a random loss on each link.", 0.0)
@seed_option
@option("--out", PATH, "The file to write, for --topology.", required=True)
@option("--plot", PATH, "Draw a map.")
@group("network", NetworkFlags)
@common
def topology_command(
    network: NetworkFlags,
    side: float | None,
    positions: Path | None,
    user_positions: Path | None,
    units: str | None,
    columns: str | None,
    shadowing_db: float,
    seed: int,
    out: Path,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Lay out transmitters and users, and work out their path losses.

    \b
    Examples:
      cachecast topology --scenario tv --side 500 --out town.json --plot town.png
      cachecast topology --positions sites.csv --shadowing-db 4 --out sites.json
    """
    output.check_writable(out)
    output.check_picture(plot)
    if side is not None and (positions is None or prefers("side", "positions")):
        topology = Topology.standard(network.sizes(), side, seed)
    elif positions:
        points = read_positions(positions, PlaceColumns.of(units, columns), user_positions, network.users, seed)
        topology = Topology.from_positions(**points, shadowing_db=shadowing_db, seed=seed)
    else:
        raise InputError("Give --side METRES for the standard topology, or --positions FILE for your own.")
    save_topology(topology, out)
    if plot:
        from cachecast.studies import plots

        plots.save(plots.topology_figure(topology), plot)
    users, transmitters = topology.loss_db.shape
    weakest, median, strongest = np.percentile(topology.snr_db - topology.loss_db.min(axis=1), [0, 50, 100]).tolist()
    if as_json:
        sizes = {"users": users, "transmitters": transmitters, "snr_db": topology.snr_db}
        best_links = {"least": weakest, "median": median, "most": strongest}
        output.say_json(sizes | {"best_link_snr_db": best_links, "out": str(out)})
    else:
        output.say(
            f"Wrote {out}: {users:,} users and {transmitters:,} transmitters, at an SNR of {topology.snr_db:.1f} dB "
            "before any loss.",
            f"With all the power, a user's best link has {weakest:.1f} to {strongest:.1f} dB; the median is "
            f"{median:.1f} dB.",
        )
