"""The options with which a command reaches a running fleet."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import click

from cachecast.cli.flags import flag, option
from cachecast.cli.option_types import PATH
from cachecast.cli.shown_fleet import ShownFleet
from cachecast.fleet.client import Client

wait_option = option(
    "--wait", click.FloatRange(0, 1e9), "Wait this many seconds for convergence, and exit 1 without it."
)


@dataclass(frozen=True)
class AccessFlags:
    SECTION = "Reaching the fleet"

    state: Path = flag(PATH, "The folder of the controller and its agents.", Path(".cachecast"))
    keys: Path | None = flag(PATH, "A folder of CURVE keys, from `cachecast keys`.")
    insecure: bool = flag(bool, "Allow addresses off loopback without keys.")


@dataclass(frozen=True)
class FleetFlags(AccessFlags):
    connect: str | None = flag(str, "A remote controller, such as tcp://10.0.0.5:7400.")

    @contextlib.contextmanager
    def reached(self, *, wait: float | None = None, as_json: bool = False) -> Iterator[ShownFleet]:
        with Client(self.state, self.connect, self.keys, self.insecure) as client:
            yield ShownFleet(client, wait=wait, as_json=as_json)
