"""The commands that run a fleet or its controller, and prepare for one: `up`, `controller`, `index` and `keys`."""

import contextlib
import logging
import math
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

import click
import msgspec

from cachecast.cli import output, reports
from cachecast.cli.commands.agent import Capacities, capacity_of, capacity_option, scrub_option
from cachecast.cli.controller_options import SideJobs, controller_options
from cachecast.cli.flags import common, option
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH
from cachecast.fleet.client import Client, NotConverged
from cachecast.testbed.controller_job import ControllerJob
from cachecast.testbed.launcher import Launcher, LaunchOptions
from cachecast.testbed.log_files import LogTail
from cachecast.testbed.own_agent import checked_commands
from controller.server import index
from protocol import keys
from protocol.host.process import allow_many_files, run_until_stopped
from protocol.host.progress import progress, size
from protocol.messages import MAX_AGENTS, agent_name, tx_number
from protocol.results import Status

log = logging.getLogger("cachecast.up")

_USUAL = ("--config", "--scenario", "--library", "--popularity", "--scheme", "--topology", "--dashboard")


@command("up", usual=[*_USUAL, "--gateway"])
@controller_options
@capacity_option
@scrub_option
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
    side_jobs: SideJobs,
    capacity: Capacities,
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
    transmitters = job.settings.network.transmitters
    for agent in dict(capacity).keys() - {""}:
        tx_number(agent, transmitters)
    capacities = {tx: size for tx in range(transmitters) if (size := capacity_of(agent_name(tx), capacity))}
    named = {name.strip(): line for name, _, line in (text.partition("=") for text in agent_command)}
    commands = checked_commands(named, transmitters)
    options = LaunchOptions(
        capacities=capacities,
        agent_commands=commands,
        scrub=scrub,
        log_level=given["log_level"],
        log_json=given["log_json"],
    )
    launcher = Launcher(job, options)
    launcher.crashes = side_jobs.crashes
    for stop in signal.SIGINT, signal.SIGTERM:
        signal.signal(stop, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        launcher.start()
        stack.callback(launcher.stop)
        controller_log = LogTail(launcher.logs / "controller.log")

        def relay() -> None:
            sys.stderr.write(controller_log.read())
            if launcher.failure:
                raise launcher.failure

        status = _watch_filling(launcher.client, relay)
        relay()
        if as_json:
            output.say_json(
                msgspec.to_builtins(status) | {name: side_jobs.addresses.get(name) for name in ("dashboard", "gateway")}
            )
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


@command("controller", usual=[*_USUAL, "--listen", "--keys"])
@controller_options
def controller_command(job: ControllerJob, side_jobs: SideJobs, as_json: bool) -> None:
    """Run only the controller, for agents that are started elsewhere.

    \b
    Example:
      cachecast controller --config network.toml --library videos \\
        --popularity views.csv --listen tcp://0.0.0.0:7400 --keys keys
    """
    allow_many_files()
    run_until_stopped(job.serve())


@command("index")
@click.argument("folder", metavar="DIR", type=PATH)
@common
def index_command(folder: Path, as_json: bool) -> None:
    """Write a folder's names, sizes and hashes into it, so that a web server can serve it.

    \b
    Example:
      cachecast index videos
    """
    with progress("indexing", bar=False):
        indexed = index.write(folder)
    if as_json:
        output.say_json(vars(indexed) | {"path": str(indexed.path)})
    else:
        output.say(
            f"Wrote {indexed.path}, for {indexed.files:,} file(s) of {size(indexed.bytes)}; "
            f"{indexed.hashed_files:,} of them were new or changed."
        )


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
