"""Makes room for the new versions of edited files, where the old ones fill the caches.

An old version stays until the new one is covered. Once nothing else can move, the gentlest step that helps is taken:

1. One copy of each old version gives way, if the file stays readable.
2. Spare copies of other files lend their room, and are fetched again afterwards.
3. The only copy gives way, and the file is unreadable until its new version has arrived.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from controller.fleet import migration
from controller.fleet.coverage import Coverage
from controller.fleet.target import Target
from controller.fleet.transmitter import Transmitter
from controller.placement.holders import Assignment, least_copies
from protocol import ranges
from protocol.messages import Reuse
from protocol.ranges import Holdings


@dataclass(frozen=True)
class Exchange:
    """A transmitter gives up some bytes, and the new versions in `taken` get their room."""

    tx: Transmitter
    given_up: Holdings
    taken: Holdings
    leaves_a_gap: bool = False


@dataclass(frozen=True)
class Edits:
    target: Target
    safe: Assignment
    coverage: Coverage

    def successors(self, tx: Transmitter, dropped: Holdings) -> Holdings:
        """What it is to hold of the files that follow these."""
        known = self.coverage.versions_by_digest
        following = (version.successor for digest in dropped.keys() & known.keys() for version in known[digest])
        return {digest: tx.wanted[digest] for digest in sorted(following) if digest in tx.wanted}

    def reuse(self, tx: Transmitter, holdings: Holdings) -> list[Reuse]:
        """The chunks of a manifest that it has already, in earlier versions."""
        return [
            Reuse(version.digest, version.successor, version.unchanged)
            for version in self.target.earlier_versions
            if version.unchanged and version.digest in tx.held and version.successor in holdings
        ]

    def exchanges(self, idle: list[Transmitter]) -> Iterator[Exchange]:
        """The gentlest ones that help. Each must have left `safe` before the next is asked for."""
        short = [(tx, excess) for tx in idle if (excess := self._excess(tx)) > 0]
        for step in self._old_copies, self._spare_copies, self._sole_copies:
            helped = False
            for exchange in step(short):
                helped = True
                yield exchange
            if helped:
                return

    def _old_versions(self, tx: Transmitter) -> Holdings:
        return {digest: part for digest, part in tx.staying.items() if digest not in self.target.cached}

    def _excess(self, tx: Transmitter) -> int:
        """The bytes by which old versions keep it from holding its part."""
        old = ranges.total(self._old_versions(tx))
        is_kept_waiting = old and ranges.difference(tx.wanted, tx.safe)
        return tx.wanted_bytes + old - tx.capacity(self.target.default_capacity) if is_kept_waiting else 0

    def _old_copies(self, short: list[tuple[Transmitter, int]]) -> Iterator[Exchange]:
        touched = set()
        for tx, excess in short:
            given_up: Holdings = {}
            for digest, part in sorted(self._old_versions(tx).items()):
                if excess > 0 and digest not in touched and self._can_spare(tx, digest):
                    touched.add(digest)
                    given_up[digest] = part
                    excess -= ranges.length(part)
            if given_up:
                yield Exchange(tx, given_up, self.successors(tx, given_up))

    def _can_spare(self, tx: Transmitter, digest: bytes) -> bool:
        """Whether every file that can be read now can still be read without its part of this old version."""
        versions = self.coverage.versions_by_digest[digest]
        size = versions[0].size
        others = {number: part for number, part in self.safe[digest].items() if number != tx.number}
        is_needed_for_it = least_copies(self.safe[digest], size) and not least_copies(others, size)
        return not is_needed_for_it or all(self.coverage.is_covered(version.successor) for version in versions)

    def _spare_copies(self, short: list[tuple[Transmitter, int]]) -> Iterator[Exchange]:
        edited = {version.successor for version in self.target.earlier_versions}
        for tx, _ in short:
            lacking = ranges.difference(tx.wanted, tx.safe)
            uncovered = {d: part for d, part in lacking.items() if d in edited and not self.coverage.is_covered(d)}
            kept = {d: part for d, part in ranges.intersection(tx.wanted, tx.safe).items() if d not in edited}
            spare = ranges.difference(kept, migration.must_stay(kept, self.safe, self.target))
            taken = _files_within(uncovered, ranges.total(spare))
            if taken:
                yield Exchange(tx, ranges.first(spare, ranges.total(taken)), taken)

    def _sole_copies(self, short: list[tuple[Transmitter, int]]) -> Iterator[Exchange]:
        # Where the successor is another agent's, dealing the moves again may still avoid the gap.
        is_last_resort = self.target.stalls or self.target.pinned
        for tx, _ in short:
            for digest, part in sorted(self._old_versions(tx).items()):
                taken = self.successors(tx, {digest: part})
                if is_last_resort or ranges.difference(taken, tx.safe):
                    yield Exchange(tx, {digest: part}, taken, leaves_a_gap=True)
                    break


def _files_within(holdings: Holdings, room: int) -> Holdings:
    """As many of the files as fit whole, the smallest first."""
    fitting: Holdings = {}
    for digest, part in sorted(holdings.items(), key=lambda item: ranges.length(item[1])):
        room -= ranges.length(part)
        if room >= 0:
            fitting[digest] = part
    return fitting
