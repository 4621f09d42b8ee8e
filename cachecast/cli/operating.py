"""The commands that talk to a running fleet."""

import contextlib
import logging
import sys
from pathlib import Path

import click

from cachecast.cli import output, reports
from cachecast.cli.flags import common, group, option
from cachecast.cli.groups import FleetFlags, PopularityFlags, ReaderFlags, wait_option
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH
from cachecast.client import NotConverged
from cachecast.progress import progress
from cachecast.radio.delivery import deliver
from cachecast.radio.options import DeliveryOptions
from cachecast.reading import reader
from cachecast.rpc import NoController
from protocol.errors import FleetError, InputError
from protocol.host.logs import Throttle

log = logging.getLogger("cachecast.operator")

_PATIENCE = 300


@command("status")
@group("fleet", FleetFlags)
@wait_option
@common
def status_command(fleet: FleetFlags, wait: float | None, as_json: bool) -> None:
    """Show the epoch, the latest decision and every agent.

    \b
    Example:
      cachecast status --wait 60
    """
    show = output.say_json if as_json else reports.show_status
    with fleet.client() as client:
        try:
            with progress("filling caches", in_bytes=True) as advance:
                status = client.status() if wait is None else client.wait_converged(wait, advance)
        except NotConverged as error:
            if error.status:
                show(error.status)
            elif as_json:
                output.say_json({"epoch": None, "converged": False, "agents": []})
            raise
    show(status)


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
    with fleet.client() as client:
        popularity = source.from_file(reading)
        if source.is_given and not popularity:
            popularity = source.read(reading, client.status().plan.files)
        accepted = client.update(popularity, force=force, dry_run=dry_run, rescan=rescan, grow=grow)
        reports.follow_decision(client, accepted, None if dry_run else wait, as_json)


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
                seen = client.observe(names, sync=False)
                totals["known"] += seen.known
                totals["requests"] += len(names)
                examples[:] = seen.unknown_examples or examples
                reports.warn_of_unknown(examples, unknown.add(len(names) - seen.known), "request(s)")
                return
            except (NoController, FleetError) as error:
                log.warning("waiting for the controller to come back: %s", error)
                client.wait_for_controller(_PATIENCE)

    with fleet.client() as client:
        client.status()
        with contextlib.suppress(KeyboardInterrupt):
            reader.stream_requests(files or "-", reading, send)
        client.report([])
    reports.warn_of_unknown(examples, unknown.untold, "more request(s)")
    if as_json:
        output.say_json(totals)
    else:
        output.say(f"Reported {totals['requests']:,} requests, {totals['known']:,} of them for files of the library.")


@command("verify")
@option("--repair", bool, "Fetch again whatever is bad, and check once more.")
@group("fleet", FleetFlags)
@common
def verify_command(fleet: FleetFlags, repair: bool, as_json: bool) -> None:
    """Have every agent re-read its disk; check hashes, copies and capacity.

    \b
    Example:
      cachecast verify --repair
    """
    with fleet.client() as client:
        verdict = client.verify(repair, _PATIENCE)
    (output.say_json if as_json else reports.show_verdict)(verdict)
    sys.exit(0 if verdict.ok else 1)


@command("deliver")
@option("--requests", PATH, "A trace to serve, in place of random requests.")
@option("--idle", str, "The name that, in --requests, stands for a user who asks for nothing.")
@option("--plot", PATH, "With --fec, draw the seconds at which users had their files.")
@group("options", DeliveryOptions)
@group("fleet", FleetFlags)
@group("reading", ReaderFlags)
@common
def deliver_command(
    fleet: FleetFlags,
    reading: ReaderFlags,
    options: DeliveryOptions,
    requests: Path | None,
    idle: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Serve requests over an emulated channel, and compare what arrives with the library.

    \b
    Examples:
      cachecast deliver --rounds 5 --seed 1
      cachecast deliver --fec --snr-db 20
      cachecast deliver --fec --topology town.json --plot times.png
      cachecast deliver --array multi-server
    """
    output.check_picture(plot)
    if plot and not options.fec:
        raise InputError("--plot draws seconds, which only a delivery with --fec has. Give --fec too.")
    trace = reading.trace(requests, needs_order=False) if requests else None
    names = [None if name == idle else name for name in trace.names] if trace else []
    asked = [names[at] for at in trace.requests.tolist()] if trace else None
    with fleet.client() as client:
        report = deliver(client, options, asked)
    if plot:
        from cachecast.studies import plots

        plots.save(plots.delivery_figure(report), plot)
    if as_json:
        output.say_json(report)
        for name in report.unavailable:
            log.error("no live holder: %s", name)
        for note in report.notes:
            log.log(logging.INFO if report.ok else logging.WARNING, "%s", note)
    else:
        reports.show_delivery(report, noisy=options.snr_db is not None or bool(options.csi_error))
    sys.exit(0 if report.ok else 1)
