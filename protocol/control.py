"""What an operator asks of the controller, and the answers. Each command is declared here with its answer's type."""

import operator
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeAlias, TypeVar, get_args

from msgspec import Meta, Struct

from protocol.messages import Count, Message, Signal, Token, Transmit, TransmitCoded, WireSpan
from protocol.quantities import DEFAULT_BANDWIDTH, MAX_BYTES
from protocol.ranges import Ranges
from protocol.results import Decision, Event, History, Status, Verdict, Whereabouts

Answer = TypeVar("Answer")


class Observation(Struct, frozen=True):
    known: int
    unknown_examples: list[str]


class StatusChange(Struct, frozen=True):
    """A new status, with its time on the controller's monotonic clock, and its cause in words."""

    serial: int
    time: float
    cause: str
    status: Status


class TopologyRecord(Struct, frozen=True):
    """A topology as it is sent and journalled. Arrays are little-endian doubles, row by row, and may be empty."""

    users: int
    transmitters: int
    snr_db: float
    loss_db: bytes
    user_positions: bytes = b""
    transmitter_positions: bytes = b""
    origin: tuple[float, ...] = ()


class Location(Struct, frozen=True):
    """A file's live holders by transmitter. Bytes before `cut` are planned one copy more than the rest.

    Group 0 is broadcast. Other files of one group share a pass.
    """

    digest: bytes
    size: int
    group: int
    cut: int
    holders: dict[int, Ranges]
    # The share of it that receivers cache, where that is not the network's.
    cached: float | None = None


class Served(Struct, frozen=True):
    """How one round is served. Its figures leave out the requests that `failed`.

    `ways` has each user's pass number, which is 0 for a broadcast and -1 for a user who needs no air.
    """

    ways: list[int]
    airtime: float
    seconds: float | None
    failed: float
    failed_users: list[int] = []


class Held(Struct, frozen=True, kw_only=True):
    """The placement in force on some names. `files` has each one's position in the other lists, or -1 if it has none.

    An empty file has none, and nor have those that are `unknown`, which are positions among the names.
    """

    files: list[int]
    unknown: list[int]
    sizes: list[int]
    groups: list[int]
    ranks: list[int]
    turns: list[int]
    copies: tuple[float, ...]
    cached: tuple[float, ...]
    # The live holders of each file that has another number than its plan.
    live: dict[int, int]
    # The transmitters that take copies.
    members: list[int]
    delivery: str
    # By their size, the sets of holders that `turns` count in, where a scheme or a pin has chosen them.
    chosen_sets: dict[int, list[tuple[int, ...]]] | None = None


class Overview(Struct, frozen=True):
    """The library in at most a few hundred bands of ranks, each ending at its entry in `ranks`."""

    ranks: list[int]
    names: list[str]
    popularity: list[float]
    copies: list[float]
    held: list[list[float]]
    top: list[tuple[str, float, float]]
    decisions: list[Decision]
    # Like `copies` and those in `top`, it counts what live agents hold.
    mean_copies: float = 0.0


class Command(Message, Generic[Answer], frozen=True):
    """What a controller can be asked. A class that derives from it is part of the protocol by that alone."""

    @classmethod
    def answer_type(cls) -> Any:
        return get_args(cls.__orig_bases__[0])[0]  # type: ignore[attr-defined]


class Steer(Command[Decision], frozen=True):
    """A command that the re-placement loop answers."""


class GetStatus(Command[Status], frozen=True):
    """Asks for the fleet's status."""


class GetOverview(Command[Overview], frozen=True):
    """Asks for the library as the dashboard draws it."""


class GetEvents(Command[list[Event]], frozen=True):
    """Gives the remembered Events after this serial number."""

    after: Count = 0
    # Only so many of the latest, unless it is 0.
    latest: Count = 0


class Follow(Command[list[StatusChange]], frozen=True):
    """Gives a StatusChange for each one after the serial number `after`, and waits so many seconds for the first.

    Changes are kept for a `token` from its first call, which gives the status of that moment, until it `is_last`.
    """

    token: Token
    after: Count = 0
    wait: Annotated[float, Meta(ge=0, le=3600)] = 0
    is_last: bool = False


class GetTopology(Command[TopologyRecord | None], frozen=True):
    """Gives the fleet's TopologyRecord, or nothing."""


class GetHoldings(Command[dict[str, dict[str, Ranges]]], frozen=True):
    """Gives, for each agent, the Ranges that it is known to hold of each file."""


class GetPlacement(Command[tuple[list[int], tuple[float, ...]]], frozen=True):
    """Gives the group of each of these files, and the copies of each group. Group 0 is broadcast.

    With `merged`, it is the placement that this scheme would choose now, in place of the one in force.
    """

    names: list[str]
    merged: bool = False


class Serve(Command[Served], frozen=True):
    """Asks how the scheme serves this round with what live agents hold. None asks for nothing.

    With `unknown_fail`, a name that the library lacks is a failed request, and no error. `segments` has a start and a
    size for each name, where users do not ask for whole files. Seconds are ideal ones, at the fleet's SNR or at
    `snr_db`, and are left out unless it `is_timed`.
    """

    names: list[str | None]
    unknown_fail: bool = False
    segments: list[tuple[Count, Count]] = []  # noqa: RUF012
    snr_db: float | None = None
    is_timed: bool = True
    bandwidth: Annotated[float, Meta(ge=1, le=1e15)] = DEFAULT_BANDWIDTH


class GetHeld(Command[Held], frozen=True):
    """Asks for all that is needed to time rounds of these files without the controller."""

    names: list[str]


class ExpectViewers(Steer, frozen=True):
    """Says that users ask at their own times, so that no plan should count on broadcasts."""


class GatewayFigures(Struct, frozen=True):
    """How a gateway is doing. A segment's mean latency and the busy share are for the last ten seconds."""

    url: Annotated[str, Meta(pattern="^http://", max_length=300)]
    readers: Count
    queue: Count
    latency: float | None
    air_busy: float


class ReportGateway(Command[None], frozen=True):
    """Tells of a gateway, which does so every second."""

    figures: GatewayFigures


class GetGateways(Command[list[GatewayFigures]], frozen=True):
    """Gives the gateways that have lately told of themselves."""


class Advise(Command[list[str]], frozen=True):
    """Gives notes on whether another scheme would serve these rounds in less airtime."""

    rounds: list[list[str | None]]


class Update(Steer, frozen=True, kw_only=True):
    """Offers a popularity. With no names, the estimate stays as it is.

    `is_origin` says that the controller's start-up file now reads like this, and `is_watched` that another watched
    file does. Either is ignored if the controller has already taken that version.
    """

    names: list[str] = []  # noqa: RUF012
    weights: list[float] = []  # noqa: RUF012
    force: bool = False
    dry_run: bool = False
    rescan: bool = False
    grow: bool = False
    sizes: list[Count] = []  # noqa: RUF012
    is_origin: bool = False
    is_watched: bool = False
    # Generated files that get a new version.
    edit: list[str] = []  # noqa: RUF012


class PinPlan(Steer, frozen=True, kw_only=True):
    """Pins a plan. The names are in rank order."""

    network: dict[str, int | float]
    scheme: Annotated[str, Meta(max_length=64)]
    names: list[str]
    boundaries: list[Count]
    copies: list[float]
    # As in a Plan.
    cached: list[float] = []  # noqa: RUF012
    delivery: Annotated[str, Meta(max_length=64)] = ""
    holders: list[tuple[Count, ...]] = []  # noqa: RUF012


class PinFiles(Steer, frozen=True):
    """Pins each agent's files. An agent that is left out holds nothing."""

    files: dict[str, list[str]]


class Unpin(Steer, frozen=True):
    """Releases the pin."""


class Drain(Steer, frozen=True):
    """Empties an agent. With `force`, it may leave fewer copies than --min-copies."""

    agent: str
    undo: bool = False
    force: bool = False


class Add(Steer, frozen=True, kw_only=True):
    """Takes in an agent, whom the decision names. `losses` are in dB by user, and `position` is in metres."""

    capacity: Annotated[int, Meta(ge=1, le=MAX_BYTES)] | None = None
    key: Annotated[str, Meta(min_length=40, max_length=40)] | None = None
    losses: list[float] = []  # noqa: RUF012
    position: Annotated[list[float], Meta(max_length=3)] = []  # noqa: RUF012


class Retire(Steer, frozen=True):
    """Removes an agent. With `force`, it may leave fewer copies than --min-copies."""

    agent: str
    force: bool = False


class Tune(Steer, frozen=True):
    """Changes settings. The names are `max_rate`, where 0 is no limit, `threshold`, `cooldown` and `grace`."""

    values: dict[str, float]


class GetHistory(Command[History], frozen=True):
    """Gives a History, of at most so many of the `latest` events and re-placements, unless that is 0."""

    since: float = 0.0
    agent: str | None = None
    latest: Count = 0
    # Only events of these kinds, unless there are none.
    kinds: list[str] = []  # noqa: RUF012


class Backup(Command[bytes], frozen=True):
    """Gives the next part of a backup, and no bytes after the last. An offset of 0 takes a new one.

    `token` tells this backup from others that are being read at the same time.
    """

    offset: Count = 0
    token: Token = ""


class Where(Command[list[Whereabouts]], frozen=True):
    """Gives a Whereabouts for each name."""

    names: list[str]


class Search(Command[list[str]], frozen=True):
    """Gives the names of the first few files, most popular first, that hold this text in any case."""

    text: Annotated[str, Meta(max_length=1000)]
    most: Annotated[int, Meta(ge=1, le=1000)] = 7


class Observe(Command[Observation | int], frozen=True):
    """Reports requests, and gives how many were for known files. `sync` answers once they are on disk.

    With `explain`, the answer is an Observation.
    """

    names: list[str]
    sync: bool = True
    explain: bool = False


class Verify(Command[Verdict], frozen=True):
    """Has every agent check its disk."""

    repair: bool = False


class Draw(Command[list[str]], frozen=True):
    """Gives one round of names, drawn from the estimate."""

    seed: Count
    round: Count


class Locate(Command[list[Location]], frozen=True):
    """Gives a Location for each name."""

    names: list[str]


class Read(Command[list[memoryview]], frozen=True):
    """Gives the library's bytes for each span."""

    spans: list[WireSpan]


class Radiate(Command[dict[int, Signal]], frozen=True):
    """Passes an order to each of these transmitters, and gives their Signals by transmitter."""

    orders: dict[int, Transmit | TransmitCoded]


class FetchMisses(Command[list[str]], frozen=True):
    """Has each transmitter carry a span of a miss, and gives for each why that failed, or nothing."""

    token: Token
    misses: list[tuple[Count, WireSpan]]


class ForgetMisses(Command[None], frozen=True):
    """Has these transmitters drop what they carry under this token."""

    token: Token
    transmitters: list[Count]


class Impair(Command[None], frozen=True):
    """Emulates a bad link: each message to the agent takes `delay` seconds, or none gets through."""

    agent: Token
    delay: Annotated[float, Meta(ge=0, le=3600)] = 0
    cut: bool = False


COMMANDS = [kind for kind in (*Command.__subclasses__(), *Steer.__subclasses__()) if kind is not Steer]
if TYPE_CHECKING:
    Request: TypeAlias = Command[Any]
else:
    Request = reduce(operator.or_, COMMANDS)


class Call(Message, frozen=True):
    """A request with the number that its reply will carry. The caller gives up after `timeout` seconds."""

    id: Count
    request: Request
    timeout: Annotated[float, Meta(ge=0)] | None = None


class Reply(Message, frozen=True):
    """The answer to a call. `result` is itself an encoded message, of the type that the request names."""

    id: Count
    result: memoryview = memoryview(b"")
    error: str = ""
    bad_input: bool = False
