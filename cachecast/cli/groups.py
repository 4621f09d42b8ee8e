"""The options that several commands share."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from cachecast.cli.flags import are_given_together, flag, option, prefers
from cachecast.cli.option_types import PATH, Bytes, Hertz, Rate, Share
from controller.delivery.link import POWER_RULES
from controller.network import SCENARIOS, Network, network_from
from controller.schemes.registry import SCHEMES, is_code
from controller.settings import BACKHAUL_HELP, MIN_COPIES_HELP, MISSES, Settings
from protocol.quantities import DEFAULT_BANDWIDTH


class SchemeChoice(click.Choice[str]):
    """A name, or FILE.py:CLASS, which is left for the command to load."""

    def __init__(self) -> None:
        super().__init__(list(SCHEMES), case_sensitive=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return str(value) if is_code(str(value)) else super().convert(value, param, ctx)

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return f"[{'|'.join(self.choices)}|FILE.py:CLASS]"


_TOPOLOGY_FILE = "A file from `cachecast topology`, positions, or a matrix of losses with --snr-db."
_POWER = "Plan for a limit on the total power, or on each transmitter's."
_FEC = "Give the seconds that `deliver --fec` takes, in place of the ideal ones."
WATCHING = "Looking at the fleet"

scheme_option = option(
    "--scheme",
    SchemeChoice(),
    "Least delay, least airtime, equal copies, least seconds, the same with popular files at the users, or your own.",
    "paper",
)
seed_option = option("--seed", click.IntRange(0, 1 << 60), "Makes random draws repeatable.", 0)


@dataclass(frozen=True)
class NetworkFlags:
    SECTION = "The network"

    scenario: str | None = flag(click.Choice(list(SCENARIOS), False), "Start from one of the paper's networks.")
    users: int | None = flag(int, "Receivers; each asks for one file a round.")
    transmitters: int | None = flag(int, "Single-antenna transmitters.")
    tx_cache: float | None = flag(Share(), "Share of the library that one transmitter holds, like 0.1 or 1/3.")
    rx_cache: float | None = flag(Share(), "Share of the library that one user holds.")
    states: int | None = flag(int, "Different receiver caches.")
    max_subfiles: int | None = flag(int, "The most parts of a file. Without --states beside it, it chooses the states.")

    def network(self, fallback: Network | None = None) -> Network:
        given = dict(vars(self))
        has_both = self.max_subfiles is not None and self.states is not None
        if has_both and not are_given_together("max_subfiles", "states"):
            given["states" if prefers("max_subfiles", "states") else "max_subfiles"] = None
        return network_from(fallback, **given)

    def sizes(self) -> Network:
        """A network for a command that needs only the numbers of users and transmitters."""
        return dataclasses.replace(self, tx_cache=1, rx_cache=0, states=1, max_subfiles=None).network()

    @property
    def files(self) -> int | None:
        return SCENARIOS[self.scenario].files if self.scenario else None


@dataclass(frozen=True)
class LinkFlags:
    SECTION = "Time in seconds"

    snr_db: float | None = flag(float, "Also give the time in seconds, at this ratio of transmit power to noise.")
    topology: Path | None = flag(PATH, f"Give seconds under path loss. {_TOPOLOGY_FILE}")
    bandwidth: float = flag(Hertz(), "For seconds: in hertz, like 20e6 or 20MHz.", DEFAULT_BANDWIDTH)
    file_size: int = flag(Bytes(), "For seconds: the size of each file.", Settings.file_size)
    power: str = flag(click.Choice(POWER_RULES), _POWER, "total")
    fec: bool = flag(bool, _FEC)
    min_copies: int = flag(int, MIN_COPIES_HELP, 1, section=MISSES)
    backhaul: float | None = flag(Rate(), BACKHAUL_HELP, section=MISSES)


@dataclass(frozen=True)
class ControllerFlags:
    """What a start is given, besides the controller's settings."""

    SECTION = "What to serve"

    plan: Path | None = flag(PATH, "Deploy this file from `plan --out`.")
    fresh: bool = flag(bool, "Do not resume: drop what was learned, pinned or drained, and caches that no longer fit.")
    topology: Path | None = flag(PATH, f"Choose holders that cover the users. {_TOPOLOGY_FILE}")
    snr_db: float | None = flag(float, "The total transmit power over the noise, before any loss.")
    power: str = flag(click.Choice(POWER_RULES), _POWER, "total")
    fec: bool = flag(bool, _FEC)
    watch: Path | None = flag(PATH, "Follow this popularity file as it changes.")
    dashboard: int | None = flag(
        click.IntRange(0, 65535),
        "Serve a live page on loopback.",
        is_flag=False,
        flag_value=0,
        metavar="[PORT]",
        section=WATCHING,
    )
    gateway: int | None = flag(
        click.IntRange(0, 65535),
        "Serve the library over HTTP on loopback, through the air.",
        is_flag=False,
        flag_value=0,
        metavar="[PORT]",
    )
    metrics: str | None = flag(
        str, "Serve only /metrics, /healthz and /readyz here.", metavar="[HOST:]PORT", section=WATCHING
    )
