"""What the journal holds. Each field is one record, and its name is part of the journal's format."""

from dataclasses import dataclass, field
from enum import Enum

import msgspec
from blake3 import blake3

from controller.catalog import File
from controller.fleet.identity import Identity
from controller.members import Members
from controller.plan import Plan
from controller.popularity.table import Popularity
from controller.replacement.demand import Observed, Weights
from controller.replacement.deployment import Deployment
from protocol.control import TopologyRecord

# What a fleet was started on if it was given only a library.
NO_POPULARITY = b"no popularity was given"
# The version of a watched file that is missing or cannot be read.
UNREADABLE = b"the watched file could not be read"


class Pending(Enum):
    """What an accepted update is still to get. The journal keeps the values."""

    NOTHING = "nothing"
    DECISION = "a decision"
    FORCED = "a forced decision"


@dataclass(frozen=True, kw_only=True)
class Notes:
    """The small records, which are written with every change."""

    identity: Identity | None = None
    owed: Pending = Pending.NOTHING
    # The hash of the popularity that the controller was last started on, and of the watched file's last version.
    started_on: bytes | None = None
    watched: bytes | None = None
    # The size of a generated file that has none of its own.
    file_size: int | None = None
    # Rises with every table that is accepted.
    table_serial: int = 0
    # How many requests had been reported when the estimate was last decided on.
    decided_seen: int = 0
    # The table that was in force when the agents' copies were adopted, for want of a journal.
    adopted_under: int | None = None
    # Set by `restore`, until agents have had a new epoch.
    is_restored: bool = False
    # Whether a gateway has served this fleet, whose users therefore ask at their own times.
    has_viewers: bool = False
    # What `set` has changed: for each setting, its value in the options then, and the new one.
    tuning: dict[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Records(Notes):
    """Everything. A record that an older release did not write has its default."""

    deployment: Deployment | None = None
    table: Weights | None = None
    # Whether the table only says that all files are equal.
    is_stand_in: bool | None = None
    observed: Observed | None = None
    topology: TopologyRecord | None = None
    members: Members | None = None
    files: list[File] = field(default_factory=list)
    generated: list[tuple[str, int]] = field(default_factory=list)
    # How often each generated file has been edited, if at all.
    edits: dict[str, int] = field(default_factory=dict)

    def notes(self) -> Notes:
        return Notes(**{name: getattr(self, name) for name in vars(Notes())})


def version_of(popularity: Popularity | None, plan: Plan | None = None) -> bytes:
    if popularity is None:
        return NO_POPULARITY
    placement = plan and (plan.boundaries, plan.copies, *([plan.cached] if plan.cached else []))
    return blake3(msgspec.msgpack.encode((Weights.of(popularity), placement))).digest()
