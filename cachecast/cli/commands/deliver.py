"""The command that delivers files over the emulated radio."""

import logging
import sys
from pathlib import Path

from cachecast.cli import output, reports
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags
from cachecast.cli.help import command
from cachecast.cli.input_flags import ReaderFlags
from cachecast.cli.option_types import PATH
from cachecast.radio.options import DeliveryOptions
from protocol.errors import InputError

log = logging.getLogger("cachecast.operator")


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
    with fleet.reached() as running:
        report = running.deliver(requests=asked, **vars(options))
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
