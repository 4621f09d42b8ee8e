"""Everything that a controller is told when it starts."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from controller.delivery.link import Link, check_backhaul, check_power
from controller.members import Members
from controller.network import Network, check_min_copies
from controller.popularity.table import DEFAULT_FILE_BYTES, MAX_FILE_BYTES
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import PAPER, scheme_of
from controller.schemes.solved import cannot_leave_out
from protocol.control import TopologyRecord
from protocol.errors import InputError
from protocol.messages import MAX_AGENTS, MAX_FETCH_BYTES
from protocol.options import option
from protocol.quantities import DEFAULT_BANDWIDTH

_CAPPED_FETCHES_A_SECOND = 20
_SERVED = "What to serve"
MISSES = "Copies and misses"
MIN_COPIES_HELP = "Keep every byte on at least this many transmitters. With 0, files may be left out."
BACKHAUL_HELP = "With --min-copies 0: the bytes a second at which each transmitter fetches a miss."


def _require(holds: bool, flag: str, rule: str, value: object) -> None:
    if not holds:
        raise InputError(f"{flag} must be {rule}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Policy:
    """When to re-place. `half_life` is in rounds of requests, and `cooldown` in seconds."""

    SECTION = "When to re-place"

    threshold: float = option(0.02, "Re-place for a gain above this share.")
    cooldown: float = option(5.0, "Seconds between re-placements; rounds in a replay.")
    half_life: float = option(25.0, "Rounds after which a reported request counts half.")

    def __post_init__(self) -> None:
        _require(0 <= self.threshold < 1, "--threshold", "a share from 0 up to 1", self.threshold)
        _require(0 <= self.cooldown < math.inf, "--cooldown", "0 or more seconds", self.cooldown)
        _require(0.01 <= self.half_life <= 1e9, "--half-life", "0.01 or more rounds", self.half_life)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The controller's settings.

    A field that is declared with `option` is a flag of `up` and `controller` by that alone.
    """

    SECTION = "Running the fleet"

    network: Network
    state: str
    scheme: LoadedScheme = PAPER
    policy: Policy = field(default_factory=Policy)
    library: str | None = option(
        None,
        "The folder or URL of the files to serve. Without it, they are generated.",
        kind="library",
        section=_SERVED,
    )
    file_size: int = option(DEFAULT_FILE_BYTES, "The size of each generated file.", kind="bytes", section=_SERVED)
    min_copies: int = option(1, MIN_COPIES_HELP, section=MISSES)
    backhaul: float | None = option(None, BACKHAUL_HELP, kind="rate", section=MISSES)
    max_rate: float | None = option(None, "The most bytes a second that all agents together may fetch.", kind="rate")
    grace: float = option(30.0, "Seconds after which an absent agent is planned around.")
    heartbeat: float = option(3.0, "Seconds between an agent's reports.")
    listen: str | None = option(None, "The address for agents; by default a free loopback port.")
    topology: TopologyRecord | None = None
    # Without a topology, which has its own.
    snr_db: float | None = None
    power: str = "total"
    fec: bool = False
    bandwidth: float = DEFAULT_BANDWIDTH
    # Whether users ask at their own times.
    has_viewers: bool = False
    keys: str | None = None
    insecure: bool = False
    # What a launcher knows its agents will report, so that the first placement fits. None is the default capacity.
    capacities: dict[int, int | None] = field(default_factory=dict)

    # As the journal has them, once an agent has been added or retired.
    changed_members: Members | None = None
    # For a library of miniatures: the smallest fetch, and how many bytes each byte stands for.
    least_fetch_bytes: int = 1
    byte_scale: float = 1.0

    @property
    def members(self) -> Members:
        return self.changed_members or Members(self.network.transmitters, self.network.transmitters)

    @property
    def has_snr(self) -> bool:
        return self.snr_db is not None or self.topology is not None

    @property
    def allows_misses(self) -> bool:
        return self.min_copies == 0

    @property
    def miss_rate(self) -> float | None:
        """The backhaul's rate, where there can be misses."""
        return self.backhaul if self.allows_misses else None

    @property
    def fetch_bytes(self) -> int:
        """The most that an agent asks for at once. Small fetches keep a capped transfer smooth."""
        smooth = int(self.max_rate / _CAPPED_FETCHES_A_SECOND) if self.max_rate else MAX_FETCH_BYTES
        return min(MAX_FETCH_BYTES, max(self.least_fetch_bytes, smooth))

    @property
    def tuning(self) -> dict[str, float]:
        """What can be changed while the controller runs. A `max_rate` of 0 is no limit."""
        policy = self.policy
        return {
            "max_rate": self.max_rate or 0,
            "threshold": policy.threshold,
            "cooldown": policy.cooldown,
            "grace": self.grace,
        }

    def tuned(self, values: Mapping[str, float]) -> Self:
        tuning = self.tuning | dict(values)
        policy = dataclasses.replace(self.policy, threshold=tuning["threshold"], cooldown=tuning["cooldown"])
        return dataclasses.replace(self, policy=policy, max_rate=tuning["max_rate"] or None, grace=tuning["grace"])

    def __post_init__(self) -> None:
        network = self.network
        object.__setattr__(self, "scheme", scheme_of(self.scheme))
        check_power(self.power)
        if self.snr_db is not None:
            Link(self.snr_db)
        _require(network.transmitters <= MAX_AGENTS, "--transmitters", "10,000 at most", network.transmitters)
        _require(1 <= self.file_size <= MAX_FILE_BYTES, "--file-size", "from 1 byte to 1 TiB", self.file_size)
        check_min_copies(network, self.min_copies)
        check_backhaul(self.backhaul)
        if network.mean_copies < 1 and not self.scheme.can_leave_files_out:
            raise InputError(cannot_leave_out(self.scheme.name))
        _require(
            self.max_rate is None or 0 < self.max_rate < math.inf, "--max-rate", "above 0 and finite", self.max_rate
        )
        _require(self.grace > 0, "--grace", "above 0 seconds", self.grace)
        _require(0.01 <= self.heartbeat <= 3600, "--heartbeat", "from 0.01 to 3600 seconds", self.heartbeat)
