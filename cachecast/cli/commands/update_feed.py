"""The commands that tell a running fleet what is popular."""

import contextlib
import logging
from pathlib import Path

import click

from cachecast.cli import output, reports
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags, wait_option
from cachecast.cli.help import command
from cachecast.cli.input_flags import PopularityFlags, ReaderFlags
from cachecast.cli.option_types import PATH
from cachecast.fleet.rpc import NoController
from cachecast.reading import reader
from protocol.errors import FleetError, InputError
from protocol.host.logs import Throttle

log = logging.getLogger("cachecast.operator")

_SECONDS_FOR_A_RESTART = 300


@command("update")
@group("source", PopularityFlags)
@option("--force", bool, "Re-place whatever the gain and the cooldown.")
@option("--dry-run", bool, "Show the gain and the cost, and change nothing.")
@option("--rescan", bool, "Pick up added, removed and edited library files.")
@option("--grow", bool, "Give a generated library a file for each new name.")
@wait_option
@group("fleet", FleetFlags)
@group("reading", ReaderFlags)
@common
def update_command(
    source: PopularityFlags,
    reading: ReaderFlags,
    fleet: FleetFlags,
    force: bool,
    dry_run: bool,
    rescan: bool,
    grow: bool,
    wait: float | None,
    as_json: bool,
) -> None:
    """Offer the controller a new popularity.

    \b
    Examples:
      cachecast update --popularity today.csv --wait 60
      cachecast update --zipf 1.2 --dry-run
      cachecast update --rescan
    """
    if not (source.is_given or rescan or force or dry_run):
        raise InputError("There is nothing to update. Give --popularity FILE, --zipf A or --rescan.")
    with fleet.reached(wait=wait, as_json=as_json) as running:
        popularity = source.from_file(reading)
        if source.is_given and not popularity:
            popularity = source.read(reading, running.status().plan.files)
        running.update(popularity, force=force, dry_run=dry_run, rescan=rescan, grow=grow)


@command("feed")
@click.argument("files", metavar="[FILE...]", type=PATH, nargs=-1)
@group("fleet", FleetFlags)
@group("reading", ReaderFlags)
@common
def feed_command(files: tuple[Path, ...], fleet: FleetFlags, reading: ReaderFlags, as_json: bool) -> None:
    """Report requests as they arrive on standard input, or from FILE.

    \b
    Example:
      tail -F access.log | cachecast feed
    """
    totals = {"requests": 0, "known": 0}
    unknown = Throttle()
    examples: list[str] = []

    def send(names: list[str]) -> None:
        while names:
            try:
                seen = running.observe(names)
                totals["known"] += seen.known
                totals["requests"] += len(names)
                examples[:] = seen.unknown_examples or examples
                reports.warn_of_unknown(examples, unknown.add(len(names) - seen.known), "request(s)")
                return
            except (NoController, FleetError) as error:
                log.warning("waiting for the controller to come back: %s", error)
                running.wait_until(lambda status: True, _SECONDS_FOR_A_RESTART)

    with fleet.reached() as running:
        running.status()
        with contextlib.suppress(KeyboardInterrupt):
            reader.stream_requests(files or "-", reading, send)
        running.report([])
    reports.warn_of_unknown(examples, unknown.untold, "more request(s)")
    if as_json:
        output.say_json(totals)
    else:
        output.say(f"Reported {totals['requests']:,} requests, {totals['known']:,} of them for files of the library.")
