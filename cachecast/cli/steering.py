"""The commands that look inside a fleet, or take a hand in its placement."""

import math
from collections.abc import Callable
from pathlib import Path

import click

from cachecast.cli import output, reports
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags, wait_option
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH
from cachecast.fleet.client import Client
from cachecast.fleet.waiting import Accepted
from cachecast.testbed.corruption import corrupt
from controller.network import network_of
from protocol.errors import InputError
from protocol.host.progress import progress, size
from protocol.host.storage import replacing
from protocol.messages import agent_name, tx_number


@command("where")
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@group("fleet", FleetFlags)
@common
def where_command(names: tuple[str, ...], fleet: FleetFlags, as_json: bool) -> None:
    """Say who holds these files now.

    \b
    Example:
      cachecast where pilot.mp4
    """
    with fleet.client() as client:
        files = client.where(names)
    if as_json:
        output.say_json({"files": files})
    else:
        reports.show_whereabouts(files)


@command("get")
@click.argument("name")
@option("--from", str, "Read only this agent's cache.", name="agent", metavar="AGENT")
@option("--out", PATH, "The file to write.", required=True)
@group("fleet", FleetFlags)
@common
def get_command(name: str, agent: str | None, out: Path, fleet: FleetFlags, as_json: bool) -> None:
    """Read a file out of the agents' caches, and check it against its hash.

    \b
    Example:
      cachecast get pilot.mp4 --from tx-1 --out pilot.mp4
    """
    # Imported late, since the other commands here start twice as fast without NumPy.
    from cachecast.fleet import readback

    output.check_writable(out)
    if str(out) == "-" or (out.exists() and not out.is_file()):
        raise InputError(f"--out {out} is not an ordinary file, so bad bytes could not be taken back. Name a file.")
    written = 0
    with (
        fleet.client() as client,
        replacing(out) as draft,
        draft.open("wb") as file,
        progress("reading", in_bytes=True) as advance,
    ):
        for chunk in readback.read_chunks(client, name, agent):
            written += file.write(chunk)
            advance(written, None)
    if as_json:
        output.say_json({"name": name, "size": written, "out": str(out)})
    else:
        output.say(f"Wrote {size(written)} to {out}. It matches its hash.")


@command("corrupt")
@click.argument("agent")
@click.argument("name", required=False)
@option("--state", PATH, "The folder of the controller and its agents.", Path(".cachecast"))
@common
def corrupt_command(agent: str, name: str | None, state: Path, as_json: bool) -> None:
    """Flip one bit in a local agent's cache, to see `verify` find it.

    \b
    Example:
      cachecast corrupt tx-1 pilot.mp4
    """
    with Client(state) as client:
        agent = agent_name(tx_number(agent, network_of(client.status()).transmitters))
        hit = corrupt(client, agent, state / "agents" / agent, name)
    if as_json:
        output.say_json(hit._asdict())
    else:
        output.say(f"Flipped a bit of byte {hit.byte} of {hit.name} on {agent}.")


def _steer(fleet: FleetFlags, ask: Callable[[Client], Accepted], wait: float | None, as_json: bool) -> None:
    with fleet.client() as client:
        reports.follow_decision(client, ask(client), wait, as_json)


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
    _steer(fleet, lambda client: client.pin(file), wait, as_json)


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
    _steer(fleet, Client.unpin, wait, as_json)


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
    _steer(fleet, lambda client: client.drain(agent, undo=undo, force=force), None if no_wait else wait, as_json)
