"""The commands that change a fleet's members and settings: `add`, `retire` and `set`."""

import math
from pathlib import Path

import click

from cachecast.cli import output
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags, wait_option
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH, Bytes, Numbers, Rate


@command("add")
@option("--capacity", Bytes(), "The most that it will hold; by default as much as the others.", is_flag_only=True)
@option("--key", PATH, "The file of its public key, unless that is in the controller's --keys.")
@option("--losses", PATH, "With a topology: a file of its loss to each user, in dB.", is_flag_only=True)
@option(
    "--position", Numbers(float), "With a topology: where it stands, in metres or in its degrees.", metavar="X,Y[,Z]"
)
@wait_option
@group("fleet", FleetFlags)
@common
def add_command(
    capacity: int | None,
    key: Path | None,
    losses: Path | None,
    position: list[float] | None,
    wait: float | None,
    fleet: FleetFlags,
    as_json: bool,
) -> None:
    """Take a new agent in, under the next unused number. Under `up`, it is started too.

    \b
    Example:
      cachecast add --capacity 2GB --wait 60
    """
    with fleet.reached(wait=wait, as_json=as_json) as running:
        running.add(capacity=capacity, key=key, losses=losses, position=position or ())


@command("retire")
@click.argument("agent")
@option("--force", bool, "Retire it even if the rest have no room for --min-copies.")
@wait_option
@option("--no-wait", bool, "Return at once. By default it returns when the agent can be stopped.")
@group("fleet", FleetFlags)
@common
def retire_command(
    agent: str, force: bool, wait: float | None, no_wait: bool, fleet: FleetFlags, as_json: bool
) -> None:
    """Drain an agent, and forget it. The others keep their names.

    \b
    Example:
      cachecast retire tx-1
    """
    with fleet.reached(wait=math.inf if wait is None else wait, as_json=as_json) as running:
        running.retire(agent, force=force, wait=not no_wait)


@command("set")
@option(
    "--max-rate", Rate(may_be_none=True), "Bytes a second for all agents together; 0 for no limit.", is_flag_only=True
)
@option("--threshold", float, "Re-place for a gain above this share.", is_flag_only=True)
@option("--cooldown", float, "Seconds between re-placements.", is_flag_only=True)
@option("--grace", float, "Seconds after which an absent agent is planned around.", is_flag_only=True)
@group("fleet", FleetFlags)
@common
def set_command(fleet: FleetFlags, as_json: bool, **values: float | None) -> None:
    """Change the rate limit, threshold, cooldown or grace, with no restart.

    \b
    Example:
      cachecast set --max-rate 5MB --cooldown 600
    """
    with fleet.reached() as running:
        said = running.set(**values).reason
        if as_json:
            output.say_json(running.status().tuning)
        else:
            output.say(f"{said.capitalize()}.")
