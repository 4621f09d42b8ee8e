"""The commands that look inside the caches: `where`, `get` and `corrupt`."""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import click

from cachecast.cli import output, reports
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH
from cachecast.fleet.client import Client
from cachecast.testbed.corruption import corrupt
from controller.network import network_of
from protocol.host.progress import progress, size
from protocol.host.storage import replacing
from protocol.messages import agent_name, tx_number

_STANDARD_OUTPUT = "-"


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
    with fleet.reached() as running:
        files = {name: running.where(name) for name in names}
    if as_json:
        output.say_json({"files": files})
    else:
        reports.show_whereabouts(files)


@command("get")
@click.argument("name")
@option("--from", str, "Read only this agent's cache.", name="agent", metavar="AGENT")
@option("--out", PATH, "The file to write, or - for standard output.", required=True)
@group("fleet", FleetFlags)
@common
def get_command(name: str, agent: str | None, out: Path, fleet: FleetFlags, as_json: bool) -> None:
    """Read a file out of the agents' caches, and check it against its hash.

    \b
    Example:
      cachecast get pilot.mp4 --from tx-1 --out pilot.mp4
    """
    output.check_writable(out)
    with (
        fleet.reached() as running,
        _once_whole(out) as file,
        progress("reading", in_bytes=True) as advance,
    ):
        written = running.get_into(file, name, agent=agent, advance=lambda done: advance(done, None))
    if str(out) in (_STANDARD_OUTPUT, "/dev/stdout"):
        return
    if as_json:
        output.say_json({"name": name, "size": written, "out": str(out)})
    else:
        output.say(f"Wrote {size(written)} to {out}. It matches its hash.")


@contextlib.contextmanager
def _once_whole(out: Path) -> Iterator[BinaryIO]:
    """A file whose bytes reach `out` only once all are checked, since a pipe cannot take bad ones back."""
    if str(out) != _STANDARD_OUTPUT and (out.is_file() or not out.exists()):
        with replacing(out) as draft, draft.open("wb") as file:
            yield file
        return
    with tempfile.TemporaryFile() as spool:
        yield spool
        spool.seek(0)
        with contextlib.nullcontext(sys.stdout.buffer) if str(out) == _STANDARD_OUTPUT else out.open("wb") as pipe:
            shutil.copyfileobj(spool, pipe)
            pipe.flush()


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
