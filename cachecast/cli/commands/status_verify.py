"""The commands that check a running fleet."""

import sys

from cachecast.cli import output, reports
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags, wait_option
from cachecast.cli.help import command
from cachecast.fleet.client import NotConverged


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
    with fleet.reached() as running:
        try:
            status = running.status() if wait is None else running.wait_converged(wait)
        except NotConverged as error:
            if error.status:
                show(error.status)
            elif as_json:
                output.say_json({"epoch": None, "converged": False, "agents": []})
            raise
    show(status)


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
    with fleet.reached() as running:
        verdict = running.verify(repair=repair)
    (output.say_json if as_json else reports.show_verdict)(verdict)
    sys.exit(0 if verdict.ok else 1)
