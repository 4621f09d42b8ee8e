"""The commands that take a hand in the placement: `pin`, `unpin` and `drain`."""

import math
from pathlib import Path

import click

from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags, wait_option
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH


@command("pin")
@click.argument("file", type=PATH)
@wait_option
@group("fleet", FleetFlags)
@common
def pin_command(file: Path, wait: float | None, fleet: FleetFlags, as_json: bool) -> None:
    """Hold a plan, or a JSON object of file names by agent, until `unpin`.

    \b
    Example:
      cachecast pin plan.json --wait 60
    """
    with fleet.reached(wait=wait, as_json=as_json) as running:
        running.pin(file)


@command("unpin")
@wait_option
@group("fleet", FleetFlags)
@common
def unpin_command(wait: float | None, fleet: FleetFlags, as_json: bool) -> None:
    """Release the pin, and place for the latest estimate.

    \b
    Example:
      cachecast unpin --wait 60
    """
    with fleet.reached(wait=wait, as_json=as_json) as running:
        running.unpin()


@command("drain")
@click.argument("agent")
@option("--undo", bool, "Take the agent back.")
@option("--force", bool, "Drain it even if the rest have no room for --min-copies.")
@wait_option
@option("--no-wait", bool, "Return at once. By default it returns when the agent can be stopped.")
@group("fleet", FleetFlags)
@common
def drain_command(
    agent: str, undo: bool, force: bool, wait: float | None, no_wait: bool, fleet: FleetFlags, as_json: bool
) -> None:
    """Move an agent's copies to the others, so that it can be stopped.

    \b
    Examples:
      cachecast drain tx-2
      cachecast drain tx-2 --undo
    """
    if wait is None and not undo:
        wait = math.inf
    with fleet.reached(wait=wait, as_json=as_json) as running:
        running.drain(agent, undo=undo, force=force, wait=not no_wait)
