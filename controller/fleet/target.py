"""What the fleet is steering toward. The journal keeps it."""

from dataclasses import dataclass
from functools import cached_property

from controller.placement.holders import Assignment
from protocol.ranges import Ranges


@dataclass(frozen=True)
class EarlierVersion:
    """What a file held before an edit. Readers get it until its `successor`, the file's digest now, is covered."""

    name: str
    digest: bytes
    size: int
    chunk_hashes: list[bytes]
    successor: bytes
    # The chunks that are the same in both, which an agent need not fetch.
    unchanged: Ranges


@dataclass(frozen=True)
class Target:
    """What the fleet is to hold in one epoch. `capacities` names the transmitters that copies were dealt to."""

    epoch: int
    assignment: Assignment
    capacities: dict[int, int]
    default_capacity: int
    # Of each file that is to be cached at all.
    least_copies: int = 1
    # These are to hold nothing.
    drained: tuple[int, ...] = ()
    # These cannot write, so they keep what they have, on top of the copies that were dealt.
    full: tuple[int, ...] = ()
    # A pinned target stays when transmitters come and go.
    pinned: bool = False
    # A detour is only a stop on the way to a pinned assignment.
    is_detour: bool = False
    # The most copies that a migration has to keep, where the usual number leaves no way through.
    floor: int | None = None
    # The epoch at which the pin was made, which tells one pin from the next.
    pinned_since: int = 0
    # How many targets in a row were made because the moves of the one before waited on each other.
    stalls: int = 0

    # Of edited files, the newest first. Agents may still hold them, beside what is assigned.
    earlier_versions: tuple[EarlierVersion, ...] = ()

    @cached_property
    def cached(self) -> Assignment:
        """The assignment without the files that are left out."""
        return {digest: held_by for digest, held_by in self.assignment.items() if held_by}
