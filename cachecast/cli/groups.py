"""The options that several commands share."""

import dataclasses
import logging
import sys
from dataclasses import dataclass
from pathlib import Path

import click

from cachecast.cli.flags import flag, option, prefers
from cachecast.cli.option_types import PATH, Bytes, Hertz, Share
from cachecast.client import Client
from cachecast.progress import progress
from cachecast.reading import reader
from cachecast.reading.counting.tally import Reading
from cachecast.reading.options import Options
from controller.delivery.link import DEFAULT_BANDWIDTH
from controller.network import SCENARIOS, Network, most_states
from controller.placement.schemes import SCHEMES
from controller.popularity import table
from controller.popularity.table import Popularity
from controller.settings import Settings
from protocol.errors import InputError

log = logging.getLogger("cachecast.popularity")

DEFAULT_ZIPF = 0.8
_TOPOLOGY_FILE = "A file from `cachecast topology`, positions, or a matrix of losses with --snr-db."
WATCHING = "Looking at the fleet"

scheme_option = option(
    "--scheme", click.Choice(list(SCHEMES), False), "Least delay, least airtime, or equal copies.", "paper"
)
wait_option = option(
    "--wait", click.FloatRange(0, 1e9), "Wait this many seconds for convergence, and exit 1 without it."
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
    max_subfiles: int | None = flag(int, "Use the most states that cut a file into this many parts or fewer.")

    def network(self, fallback: Network | None = None) -> Network:
        base = SCENARIOS[self.scenario].network if self.scenario else fallback
        names = "users", "transmitters", "tx_cache", "rx_cache", "states"
        values = {name: getattr(base, name, None) for name in names}
        values |= {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        fits = self.max_subfiles is not None and (self.states is None or prefers("max_subfiles", "states"))
        if fits and self.max_subfiles is not None and values["rx_cache"] is not None:
            values["states"] = most_states(values["rx_cache"], self.max_subfiles)
        if missing := [f"--{name.replace('_', '-')}" for name, value in values.items() if value is None]:
            raise InputError(f"The network lacks {', '.join(missing)}. Give them, or start from --scenario tv.")
        return Network(**values)  # type: ignore[arg-type]

    def sizes(self) -> Network:
        """For a command that needs only the numbers of users and transmitters."""
        return dataclasses.replace(self, tx_cache=1, rx_cache=0, states=1, max_subfiles=None).network()

    @property
    def files(self) -> int | None:
        return SCENARIOS[self.scenario].files if self.scenario else None


@dataclass(frozen=True)
class ReaderFlags(Options):
    SECTION = "Reading files"

    def count(self, path: reader.Paths) -> tuple[Popularity, Reading]:
        with progress("reading", in_bytes=True) as advance:
            return reader.count_file(path, self, advance)

    def trace(self, path: reader.Paths, *, needs_order: bool = True) -> reader.Trace:
        with progress("reading", in_bytes=True) as advance:
            return reader.read_trace(path, self, advance, needs_order=needs_order)


@dataclass(frozen=True)
class PopularityFlags:
    SECTION = "Popularity"

    files: int | None = flag(int, "The number of Zipf files, named from 1.")
    zipf: float | None = flag(float, f"The Zipf exponent; {DEFAULT_ZIPF} if only the number of files is known.")
    popularity: Path | None = flag(PATH, "A table, trace or log, or a folder or glob of them; - is standard input.")

    def from_file(self, reading: ReaderFlags) -> Popularity | None:
        if self.popularity is None or prefers("zipf", "popularity") or prefers("files", "popularity"):
            return None
        if sum(argument.partition("=")[0] == "--popularity" for argument in sys.argv) > 1:
            log.warning(
                "only the last --popularity is read, %s; for several, give a folder or a quoted glob", self.popularity
            )
        popularity, tally = reading.count(self.popularity)
        reader.warn(self.popularity, tally)
        return popularity

    def read(self, reading: ReaderFlags, default_files: int | None) -> Popularity:
        if popularity := self.from_file(reading):
            return popularity
        if (files := default_files if self.files is None else self.files) is None:
            raise InputError("No popularity is given. Use --popularity FILE, or --files N with --zipf A.")
        return table.zipf(files, DEFAULT_ZIPF if self.zipf is None else self.zipf)

    @property
    def is_given(self) -> bool:
        return any(value is not None for value in vars(self).values())


@dataclass(frozen=True)
class LinkFlags:
    SECTION = "Time in seconds"

    snr_db: float | None = flag(float, "Also give the time in seconds, at this ratio of transmit power to noise.")
    topology: Path | None = flag(PATH, f"Give seconds under path loss. {_TOPOLOGY_FILE}")
    bandwidth: float = flag(Hertz(), "For seconds: in hertz, like 20e6 or 20MHz.", DEFAULT_BANDWIDTH)
    file_size: int = flag(Bytes(), "For seconds: the size of each file.", Settings.file_size)


@dataclass(frozen=True)
class AccessFlags:
    SECTION = "Reaching the fleet"

    state: Path = flag(PATH, "The folder of the controller and its agents.", Path(".cachecast"))
    keys: Path | None = flag(PATH, "A folder of CURVE keys, from `cachecast keys`.")
    insecure: bool = flag(bool, "Allow addresses off loopback without keys.")


@dataclass(frozen=True)
class FleetFlags(AccessFlags):
    connect: str | None = flag(str, "A remote controller, such as tcp://10.0.0.5:7400.")

    def client(self) -> Client:
        return Client(self.state, self.connect, self.keys, self.insecure)


@dataclass(frozen=True)
class ControllerFlags:
    """What a start is given, besides the controller's settings."""

    SECTION = "What to serve"

    plan: Path | None = flag(PATH, "Deploy this file from `plan --out`.")
    fresh: bool = flag(bool, "Do not resume: drop what was learned, pinned or drained, and caches that no longer fit.")
    topology: Path | None = flag(PATH, f"Choose holders that cover the users. {_TOPOLOGY_FILE}")
    snr_db: float | None = flag(float, "With --topology: the total transmit power over the noise, before any loss.")
    watch: Path | None = flag(PATH, "Follow this popularity file as it changes.")
    dashboard: int | None = flag(
        click.IntRange(0, 65535),
        "Serve a live page on loopback.",
        is_flag=False,
        flag_value=0,
        metavar="[PORT]",
        section=WATCHING,
    )
    metrics: str | None = flag(
        str, "Serve only /metrics, /healthz and /readyz here.", metavar="[HOST:]PORT", section=WATCHING
    )
