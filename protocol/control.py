"""What an operator asks of the controller, and the answers."""

from typing import Annotated, TypeAlias

from msgspec import Meta, Struct

from protocol.messages import Count, Message, Token, Transmit, WireSpan
from protocol.ranges import Ranges


class Call(Message, frozen=True):
    """A request with the number that its reply will carry."""

    id: Count
    request: "Request"


class Reply(Message, frozen=True):
    """`result` is itself an encoded message, of the type that the request names."""

    id: Count
    result: bytes = b""
    error: str = ""
    bad_input: bool = False


class GetStatus(Message, frozen=True):
    """Gives a Status."""


class GetOverview(Message, frozen=True):
    """Gives an Overview."""


class GetEvents(Message, frozen=True):
    """Gives the remembered Events after this serial number."""

    after: Count = 0


class GetHoldings(Message, frozen=True):
    """Gives, for each agent, the Ranges that it is known to hold of each file."""


class GetPlacement(Message, frozen=True):
    """Gives the group of each of these files, and the copies of each group. Group 0 is broadcast."""

    names: list[str]


class Update(Message, frozen=True, kw_only=True):
    """Gives a Decision. With no names, the estimate stays as it is."""

    names: list[str] = []  # noqa: RUF012
    weights: list[float] = []  # noqa: RUF012
    force: bool = False
    dry_run: bool = False
    rescan: bool = False


class Observe(Message, frozen=True):
    """Reports requests, and gives how many were for known files. `sync` answers once they are on disk."""

    names: list[str]
    sync: bool = True


class Verify(Message, frozen=True):
    """Gives a Verdict."""

    repair: bool = False


class Draw(Message, frozen=True):
    """Gives one round of names, drawn from the estimate."""

    seed: Count
    round: Count


class Locate(Message, frozen=True):
    """Gives a Location for each name."""

    names: list[str]


class Read(Message, frozen=True):
    """Gives the library's bytes for each span."""

    spans: list[WireSpan]


class Radiate(Message, frozen=True):
    """Passes an order to each of these transmitters, and gives their Signals by transmitter."""

    orders: dict[int, Transmit]


class Impair(Message, frozen=True):
    """Emulates a bad link: each message to the agent takes `delay` seconds, or none gets through."""

    agent: Token
    delay: Annotated[float, Meta(ge=0, le=3600)] = 0
    cut: bool = False


Request: TypeAlias = (
    GetStatus
    | GetOverview
    | GetEvents
    | GetHoldings
    | GetPlacement
    | Update
    | Observe
    | Verify
    | Draw
    | Locate
    | Read
    | Radiate
    | Impair
)


class Decision(Struct, frozen=True, kw_only=True):
    """Whether the fleet was re-placed, and why. `gain` is the share by which the objective falls."""

    replaced: bool
    reason: str
    epoch: int
    gain: float = 0.0
    moved_bytes: int = 0
    min_moved_bytes: int = 0
    deferred: bool = False
    dry_run: bool = False
    time: float = 0.0
    unknown_names: list[str] = []
    unknown_count: int = 0


class AgentStatus(Struct, frozen=True, kw_only=True):
    name: str
    pid: int | None
    online: bool
    state: str
    epoch: int
    used_bytes: int
    capacity_bytes: int
    target_bytes: int
    missing_bytes: int
    fetched_bytes: int
    problem: str


class PlanStatus(Struct, frozen=True, kw_only=True):
    scheme: str
    files: int
    library_bytes: int
    mean_file_bytes: float
    boundaries: list[int]
    copies: list[float]
    delay: float
    uniform_delay: float
    airtime: float
    uniform_airtime: float
    notes: list[str]


class Status(Struct, frozen=True, kw_only=True):
    epoch: int
    converged: bool
    agents: list[AgentStatus]
    problems: list[str]
    plan: PlanStatus
    decision: Decision
    planning: bool
    moved_bytes: int
    missing_bytes: int
    served_bytes: int
    reported_requests: int
    refused_messages: int
    network: dict[str, int | float]
    address: str
    pid: int

    def obstacles(self) -> list[str]:
        """What stands between the fleet and convergence."""
        stuck = [
            f"{agent.name} is {agent.state} at epoch {agent.epoch} of {self.epoch}, "
            f"lacking {agent.missing_bytes:,} bytes" + (f": {agent.problem}" if agent.problem else "")
            for agent in self.agents
            if agent.state not in ("ready", "out")
        ]
        return [*self.problems, *(["a decision is pending"] if self.planning else []), *stuck]


class Event(Struct, frozen=True):
    serial: int
    time: float
    kind: str
    agent: str | None
    detail: str


class Verdict(Struct, frozen=True):
    ok: bool
    problems: list[str]
    checked_bytes: int
    repaired: list[str] = []


class Location(Struct, frozen=True):
    """A file's live holders by transmitter. Bytes before `cut` are planned one copy more than the rest.

    Group 0 is broadcast. Other files of one group share a pass.
    """

    digest: bytes
    size: int
    group: int
    cut: int
    holders: dict[int, Ranges]


class Overview(Struct, frozen=True):
    """The library in at most a few hundred bands of ranks, each ending at its entry in `ranks`."""

    ranks: list[int]
    names: list[str]
    popularity: list[float]
    copies: list[float]
    held: list[list[float]]
    top: list[tuple[str, float, float]]
    decisions: list[Decision]
