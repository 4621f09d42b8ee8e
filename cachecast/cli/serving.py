"""The commands that run a fleet or one of its members: `up`, `controller`, `agent` and `keys`."""

import contextlib
import logging
import math
import re
import signal
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path

import click
import msgspec

from cachecast.cli import output, reports
from cachecast.cli.controller_options import absolute, controller_options
from cachecast.cli.flags import common, group, option
from cachecast.cli.groups import FleetFlags
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH, Bytes
from cachecast.client import Client, NotConverged
from cachecast.progress import progress
from cachecast.testbed.controller_job import ControllerJob
from cachecast.testbed.launcher import Launcher, LaunchOptions
from cachecast.testbed.log_files import Follower
from cachecast.testbed.own_agent import checked_commands
from controller.server import addresses
from controller.settings import MAX_AGENTS
from protocol import keys
from protocol.errors import InputError
from protocol.host.process import allow_many_files, run_until_stopped
from protocol.messages import agent_name
from protocol.results import Status
from transmitter_agent import runtime
from transmitter_agent.runtime import AgentSettings

log = logging.getLogger("cachecast.up")

_scrub_option = option(
    "--scrub", click.FloatRange(0), "Seconds between an agent's checks of its disk; 0 for none.", AgentSettings.scrub
)


@command("up")
@controller_options
@option("--capacity", Bytes(), "Every agent's capacity; by default --tx-cache times the library.")
@_scrub_option
@option(
    "--agent-command",
    str,
    "Run your own program as one agent, as in 'tx-3=./my-agent --fast'.",
    multiple=True,
    metavar="AGENT=COMMAND",
    runs_code=True,
)
def up_command(
    job: ControllerJob,
    dashboard: str | None,
    capacity: int | None,
    scrub: float,
    agent_command: tuple[str, ...],
    as_json: bool,
) -> None:
    """Run a controller and all its agents here, until Ctrl-C.

    \b
    Examples:
      cachecast up --scenario tv --zipf 0.8 --dashboard
      cachecast up --config network.toml --library videos --watch views.csv
    """
    given = click.get_current_context().params
    capacities = dict.fromkeys(range(job.settings.network.transmitters), capacity) if capacity else {}
    named = {name.strip(): line for name, _, line in (text.partition("=") for text in agent_command)}
    commands = checked_commands(named, job.settings.network.transmitters)
    options = LaunchOptions(
        capacities=capacities,
        agent_commands=commands,
        scrub=scrub,
        log_level=given["log_level"],
        log_json=given["log_json"],
    )
    launcher = Launcher(job, options)
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        launcher.start()
        stack.callback(launcher.stop)
        controller_log = Follower(launcher.logs / "controller.log")

        def relay() -> None:
            sys.stderr.write(controller_log.read())
            if launcher.failure:
                raise launcher.failure

        status = _watch_filling(launcher.client, relay)
        relay()
        if as_json:
            output.say_json(msgspec.to_builtins(status) | {"dashboard": dashboard})
        else:
            output.say(reports.headline(status), "Running until Ctrl-C. Try `cachecast status` in another terminal.")
        while True:
            time.sleep(0.5)
            relay()


def _watch_filling(client: Client, relay: Callable[[], None]) -> Status:
    for note in client.wait_for_controller(math.inf).plan.notes:
        log.warning("%s", note)
    told: set[str] = set()
    with progress("filling caches", in_bytes=True) as advance:
        while True:
            relay()
            try:
                return client.wait_converged(0.5, advance)
            except NotConverged as error:
                for problem in set(error.status.problems if error.status else ()) - told:
                    log.warning("%s", problem)
                    told.add(problem)


@command("controller")
@controller_options
def controller_command(job: ControllerJob, dashboard: str | None, as_json: bool) -> None:
    """Run only the controller, for agents that are started elsewhere.

    \b
    Example:
      cachecast controller --config network.toml --library videos \\
        --popularity views.csv --listen tcp://0.0.0.0:7400 --keys keys
    """
    allow_many_files()
    run_until_stopped(job.serve())


@command("agent")
@option("--name", str, "Its name, from tx-0; by default the host's name, if that is one.")
@group("fleet", FleetFlags)
@option("--store", PATH, "The folder for its cache; by default agents/NAME in --state.")
@option("--capacity", Bytes(), "The most that it will hold; by default --tx-cache times the library.")
@_scrub_option
@option("--probe-file", PATH, "Touch this file while alive, for a liveness probe.")
@option("--ready-file", PATH, "Keep this file only while the controller answers, for a readiness probe.")
@common
def agent_command(
    name: str | None,
    fleet: FleetFlags,
    store: Path | None,
    capacity: int | None,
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
        capacity=capacity,
        keys=absolute(fleet.keys),
        insecure=fleet.insecure,
        scrub=scrub,
        probe_file=absolute(probe_file),
        ready_file=absolute(ready_file),
    )
    run_until_stopped(runtime.serve(settings))


@command("keys")
@option("--transmitters", click.IntRange(1, MAX_AGENTS), "How many agents need a key.", required=True)
@option("--out", PATH, "The folder for the keys.", Path("keys"))
@common
def keys_command(transmitters: int, out: Path, as_json: bool) -> None:
    """Make CURVE keys for a controller, an operator and the agents. Existing keys are kept.

    \b
    Example:
      cachecast keys --transmitters 10 --out keys
    """
    created = keys.create(out, [keys.CONTROLLER, keys.OPERATOR, *map(agent_name, range(transmitters))])
    if as_json:
        output.say_json({"folder": str(out), "created": created})
    else:
        output.say(
            f"Made {len(created)} key pair(s) in {out}.",
            "The controller needs controller.key_secret, and the .key of everyone it should let in.",
            "Anyone else needs controller.key, and their own .key_secret.",
        )
