"""The controller's answers that reach users. New fields have defaults, since an older controller omits them."""

from msgspec import Struct

from protocol.ranges import Ranges

EVENT_KINDS: tuple[str, ...] = (
    "online",
    "offline",
    "out",
    "full",
    "problem",
    "refused",
    "replaced",
    "kept",
    "converged",
)
EVENT_KINDS += ("started", "restarted", "pinned", "unpinned", "drained", "undrained", "added", "retired", "set")


HEALTHS = ("converged", "migrating", "degraded", "stuck")
# The feature of a controller that says how a round is served, and gives advice on it.
SERVES_ROUNDS = "serve"
SERVES_SEGMENTS = "segments"
PINS_HOLDERS = "holders"


class Decision(Struct, frozen=True, kw_only=True):
    """Whether the fleet was given a new placement, and why.

    Attributes:
        replaced: Whether there is a new epoch.
        reason: The cause, in words.
        epoch: The epoch in force after the decision.
        gain: The share by which the scheme's objective falls.
        moved_bytes: What the agents have to fetch.
        min_moved_bytes: The fewest bytes that the change in copies could cost.
        deferred: Whether the real decision comes later, as after a cooldown.
        dry_run: Whether this only shows what would happen.
        time: When it was made, in seconds since 1970.
        unknown_names: Some of the names that have no file in the library.
        unknown_count: How many such names there are.
        added: By agent, the files of which it fetches some bytes.
        dropped: By agent, the files of which it drops some bytes.
        library_changes: The names that a rescan or growth `added`, `removed` or `edited`.
        complete: Whether those three list everything. A status carries only their first few names.
        table_serial: For an update, the number of the table that was then in force.
        overtaken: Whether another operator's table or pin took this update's place while it was waited for.
        refill_bytes: What all receivers together have to fetch, where the scheme changes their caches.
        agent: The agent that was added or retired, if any.
    """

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
    added: dict[str, list[str]] = {}
    dropped: dict[str, list[str]] = {}
    library_changes: dict[str, list[str]] = {}
    complete: bool = True
    table_serial: int = 0
    overtaken: bool = False
    refill_bytes: int = 0
    agent: str | None = None


class AgentStatus(Struct, frozen=True, kw_only=True):
    """One transmitter, as the controller sees it.

    Attributes:
        name: `tx-0`, `tx-1` and so on.
        pid: Its process, on its own host, or None on a virtual clock.
        online: Whether it is connected.
        state: `ready`, `filling`, `waiting`, `refused`, `offline`, `out`, `full`, `draining` or `drained`.
        epoch: The epoch of the last manifest that it accepted.
        used_bytes: What it holds.
        capacity_bytes: What it may hold.
        target_bytes: What it should hold in the end.
        missing_bytes: What it has yet to fetch.
        fetched_bytes: What it has fetched since it started.
        problem: What it complains of, or nothing.
        features: The optional parts of the protocol that it supports, such as `fec`, `miss` and `origin`.
        origin_bytes: As much of `fetched_bytes` as came from the origin. The rest came from the controller.
        trouble: Why it is not doing its share, in the controller's words or its own, or nothing.
    """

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
    features: list[str] = []
    origin_bytes: int = 0
    trouble: str = ""

    @property
    def is_settled(self) -> bool:
        """Whether the fleet has nothing more to wait for from it."""
        return self.state in ("ready", "out", "full", "drained")


class PlanStatus(Struct, frozen=True, kw_only=True):
    """The placement in force, with its figures for the estimate that it was made on.

    Attributes:
        scheme: The name of the scheme.
        files: The distinct files of the library.
        library_bytes: The size of all its files.
        mean_file_bytes: The size of the average request, which is the unit of delay and airtime.
        boundaries: As in a `Plan`.
        copies: As in a `Plan`.
        delay: The time for the expected demand, in files.
        uniform_delay: The same under uniform placement.
        airtime: The mean time of a random round, in files.
        uniform_airtime: The same under uniform placement.
        notes: What a reader of these figures should know.
        cached: As in a `Plan`.
        seconds: With an SNR or a topology, the mean time of a random round over 20 MHz.
        uniform_seconds: The same under uniform placement.
        unreachable: The share of requests that the seconds leave out, since no rate would reach their users.
        power: The limit that the fleet plans for: `total` or `each`.
        fec: Whether the seconds are those of real codes, and not ideal ones.
        suggestions: Those of the notes that name a faster scheme or delivery.
        hit_ratio: The share of requests that are no miss.
        backhaul_bytes: What all transmitters together fetch for the misses of a round, on average.
    """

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
    cached: list[float] = []
    seconds: float | None = None
    uniform_seconds: float | None = None
    unreachable: float = 0.0
    power: str = "total"
    suggestions: list[str] = []
    fec: bool = False
    hit_ratio: float = 1.0
    backhaul_bytes: float = 0.0


class Status(Struct, frozen=True, kw_only=True):
    """A fleet at one moment.

    Attributes:
        epoch: The version of the placement.
        converged: Whether no decision is pending, and every agent that is in holds exactly its part.
        agents: Each transmitter, in order.
        problems: What is wrong, a sentence each.
        plan: The placement in force.
        decision: The latest decision.
        planning: Whether a decision is pending.
        moved_bytes: What the latest placement moves.
        missing_bytes: What the agents have yet to fetch.
        served_bytes: What this run of the controller has sent to agents.
        reported_requests: The requests that this run of the controller was told of.
        refused_messages: Messages and keys that were turned down.
        network: The fields of the `Network`.
        address: Where agents reach the controller.
        pid: The controller's process, or None on a virtual clock.
        least_copies: The fewest live holders that any byte of the library has.
        pinned: Whether a user's own placement is being held.
        drained: The agents that are drained, or being drained.
        pinned_since: The epoch at which the present pin was made.
        table_serial: Rises with every popularity that is accepted.
        features: The optional requests that the controller answers.
        has_topology: Whether holders are chosen by a topology, which deliveries then use.
        origin_bytes: What agents have fetched from the origin themselves. It never falls, except to 0 when `up` or a
            testbed starts the whole fleet anew.
        health: `converged` or `migrating` if nothing is wrong, and otherwise `degraded`, or `stuck` if a migration
            cannot go on. The causes are in `problems`, and in each agent's `trouble`.
        arrived_bytes: As much of `moved_bytes` as agents have.
        slots: How many agents' names have been given out, retired ones included.
        tuning: The `max_rate`, `threshold`, `cooldown` and `grace` in force. A `max_rate` of 0 is no limit.
        power_shares: Under `--power each`, a transmitter has one part in so many of the total power. It is the
            `--transmitters` that the fleet was started with, whoever has been added or retired since.
        snr_db: The SNR that the fleet plans for, or None.
        first_serial: No event of this run of the controller has a lower serial number.
        min_copies: The floor that the fleet was started with. With 0, it fetches misses.
        backhaul: The bytes a second at which each transmitter fetches misses, or None if that takes no time.
        hit_ratio: The share of requests that are no miss, by the present estimate and what live agents hold.
        backhaul_bytes: What agents have fetched for misses, in this run of the controller.
    """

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
    pid: int | None
    least_copies: int | None = None
    pinned: bool = False
    drained: list[str] = []
    pinned_since: int = 0
    table_serial: int = 0
    features: list[str] = []
    has_topology: bool = False
    origin_bytes: int = 0
    health: str = ""
    arrived_bytes: int = 0
    slots: int = 0
    tuning: dict[str, float] = {}
    first_serial: int = 0
    power_shares: int = 0
    snr_db: float | None = None
    min_copies: int = 1
    backhaul: float | None = None
    hit_ratio: float = 1.0
    backhaul_bytes: int = 0

    def obstacles(self) -> list[str]:
        """What stands between the fleet and convergence."""
        stuck = [
            f"{agent.name} is {agent.state} at epoch {agent.epoch} of {self.epoch}, "
            f"lacking {agent.missing_bytes:,} bytes" + (f": {agent.problem}" if agent.problem else "")
            for agent in self.agents
            if not agent.is_settled
        ]
        return [*self.problems, *(["a decision is pending"] if self.planning else []), *stuck]


class Event(Struct, frozen=True):
    """Something that happened to the fleet.

    Attributes:
        serial: Rises with every event, also across restarts of the controller, where it jumps.
        time: In seconds since 1970.
        kind: `online`, `offline`, `out`, `full`, `problem`, `refused`, `replaced`, `kept` or `converged`; or
            `started`, `restarted`, `pinned`, `unpinned`, `drained`, `undrained`, `added`, `retired` or `set`.
        agent: The agent that it is about, if any.
        detail: More, in words.
    """

    serial: int
    time: float
    kind: str
    agent: str | None
    detail: str


class Replacement(Struct, frozen=True):
    """A new placement, and what came of it.

    Attributes:
        time: In seconds since 1970.
        epoch: Its version.
        reason: The cause, in words.
        moved_bytes: What the agents had to fetch.
        seconds: How long the fleet took to converge on it, or None if it has not.
        predicted_gain: The share of the objective that it was expected to save, or None if it had another cause.
        realised_gain: The share of the time on the air that it saved over the placement before, on the requests
            that were reported while it was in force, served by what was held then. None if there were none.
        requests: How many requests that was judged on.
        airtime: The mean time of a random round that it predicted, in files. Where sizes differ, the unit is the mean
            request of its own estimate, so it changes from one epoch to the next.
        round_seconds: The same in seconds, where there is an SNR.
    """

    time: float
    epoch: int
    reason: str
    moved_bytes: int
    seconds: float | None
    predicted_gain: float | None
    realised_gain: float | None
    requests: int
    airtime: float | None
    round_seconds: float | None


class History(Struct, frozen=True):
    """A fleet's past, oldest first.

    Attributes:
        events: Outages, returns, restarts, operators' orders and decisions.
        replacements: Each new placement.
    """

    events: list[Event]
    replacements: list[Replacement]


class Verdict(Struct, frozen=True):
    """What a check of every agent's disk found.

    Attributes:
        ok: Whether hashes, copies and capacities are all right.
        problems: What is wrong, a sentence each.
        checked_bytes: The sound bytes that were read.
        repaired: The problems that a repair put right.
        repairable: Whether a repair could mend any of the problems. It cannot hurry a migration.
    """

    ok: bool
    problems: list[str]
    checked_bytes: int
    repaired: list[str] = []
    repairable: bool = True


class Whereabouts(Struct, frozen=True, kw_only=True):
    """Who holds a file now.

    Attributes:
        size: In bytes.
        rank: Its place by estimated popularity, from 1.
        copies: The bytes of it that live agents hold, over its size.
        holders: By live agent, the `(start, stop)` ranges of it that the agent holds, and has not been told to drop.
        planned_copies: The copies that it has once the fleet has converged.
        digest: The hash of its content, in hexadecimal.
        is_outdated: Whether the file was edited, and this is the version that readers get until the new one is covered.
    """

    size: int
    rank: int
    copies: float
    holders: dict[str, Ranges]
    planned_copies: float
    digest: str

    is_outdated: bool = False
