"""The `agent` command. It loads neither the controller nor NumPy, which would double an idle agent's memory."""

import logging
import re
import signal
import socket
import sys
import time
from pathlib import Path
from typing import TypeAlias

import click
from click.core import ParameterSource

from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags
from cachecast.cli.help import command
from cachecast.cli.option_types import LIBRARY, PATH, Capacity, absolute
from controller.server import addresses
from protocol.errors import InputError
from protocol.host.process import run_until_stopped
from protocol.location import is_url
from transmitter_agent import runtime
from transmitter_agent.runtime import AgentSettings

log = logging.getLogger("cachecast.up")

Capacities: TypeAlias = tuple[tuple[str, int], ...]

scrub_option = option(
    "--scrub", click.FloatRange(0), "Seconds between an agent's checks of its disk; 0 for none.", AgentSettings.scrub
)


capacity_option = option(
    "--capacity",
    Capacity(),
    "The most that an agent will hold, as 2GB for all or tx-3=1GB for one; by default --tx-cache times the library.",
    multiple=True,
)


def capacity_of(agent: str, given: Capacities) -> int | None:
    sizes = dict(given)
    return sizes.get(agent, sizes.get(""))


@command("agent")
@option("--name", str, "Its name, from tx-0; by default the host's name, if that is one.")
@group("fleet", FleetFlags)
@option("--store", PATH, "The folder for its cache; by default agents/NAME in --state.")
@option("--library", LIBRARY, "Fetch from the library at this URL, and not through the controller.", metavar="URL")
@capacity_option
@scrub_option
@option("--probe-file", PATH, "Touch this file while alive, for a liveness probe.")
@option("--ready-file", PATH, "Keep this file only while the controller answers, for a readiness probe.")
@common
def agent_command(
    name: str | None,
    fleet: FleetFlags,
    store: Path | None,
    library: str | None,
    capacity: Capacities,
    scrub: float,
    probe_file: Path | None,
    ready_file: Path | None,
    as_json: bool,
) -> None:
    """Run one transmitter.

    \b
    Examples:
      cachecast agent --name tx-0
      cachecast agent --name tx-7 --connect tcp://10.0.0.5:7400 --keys keys
    """
    name = name or socket.gethostname().partition(".")[0]
    if not re.fullmatch(r"tx-(0|[1-9][0-9]{0,4})", name):
        raise InputError(f"{name!r} is not an agent's name. Give --name tx-0, tx-1 and so on.")
    # A folder in a shared config file or variable is meant for the controller.
    is_flag = click.get_current_context().get_parameter_source("library") is ParameterSource.COMMANDLINE
    if is_flag and not is_url(library):
        raise InputError("An agent's --library is a URL. Leave it out, and the controller sends the folder's files.")
    if not (address := fleet.connect or addresses.recorded_address(fleet.state)):
        log.warning(
            "no controller has run in %s yet, so waiting for one; give --connect if it is elsewhere", fleet.state
        )
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    while not address:
        time.sleep(0.1)
        address = addresses.recorded_address(fleet.state)
    settings = AgentSettings(
        name=name,
        connect=fleet.connect or addresses.from_this_host(address),
        store=str(store or fleet.state / "agents" / name),
        capacity=capacity_of(name, capacity),
        origin=library if is_url(library) else None,
        keys=absolute(fleet.keys),
        insecure=fleet.insecure,
        scrub=scrub,
        probe_file=absolute(probe_file),
        ready_file=absolute(ready_file),
    )
    run_until_stopped(runtime.serve(settings))
