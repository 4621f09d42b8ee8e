"""How many live copies the scarcest byte of each file has, and which version of an edited file a reader gets."""

from collections import Counter
from collections.abc import Iterable

from controller.fleet.migration import copies_to_keep
from controller.fleet.target import EarlierVersion, Target
from controller.placement.holders import Assignment, Holders, least_copies


class Coverage:
    """Recounts only the files that changed, since `status` is asked for often.

    `arriving` are the files that are new to the fleet, and have yet to reach their least copies for the first time.
    """

    def __init__(self, safe: Assignment, target: Target, arriving: Iterable[bytes] = ()) -> None:
        self._safe = safe
        self._target = target
        self.arriving = set(arriving)
        self._changed = set(target.cached)
        # By digest: the copies of the file as it is now, and of whichever version of it has the most.
        self._own_copies: dict[bytes, int] = {}
        self._copies: dict[bytes, int] = {}
        self._files_with: Counter[int] = Counter()
        # Earlier versions, by their successors and by their own digests.
        self._before: dict[bytes, list[EarlierVersion]] = {}
        self.versions_by_digest: dict[bytes, list[EarlierVersion]] = {}
        for version in target.earlier_versions:
            self._before.setdefault(version.successor, []).append(version)
            self.versions_by_digest.setdefault(version.digest, []).append(version)
        self._enough = {digest: self._copies_to_take_over(digest) for digest in self._before}

    def note_change(self, digest: bytes) -> None:
        self._changed.add(digest)
        if digest in self.versions_by_digest:
            self._changed.update(version.successor for version in self.versions_by_digest[digest])

    def least(self) -> int:
        """The copies of the scarcest byte, among the files that are to be cached."""
        if len(self._safe) < len(self._target.cached) and not self._before:
            return 0
        self.recount()
        return min(+self._files_with, default=0)

    def of(self, digests: list[bytes]) -> list[int]:
        self.recount()
        return [self._copies.get(digest, 0) for digest in digests]

    def below(self, copies: int) -> dict[bytes, int]:
        """The files that are to be cached and have fewer copies than this, and how many they have."""
        self.recount()
        return {digest: self._copies[digest] for digest in self._target.cached if self._copies[digest] < copies}

    def is_covered(self, digest: bytes) -> bool:
        """Whether every byte of this very version has a live copy."""
        self.recount()
        return bool(self._own_copies.get(digest))

    def stand_in(self, name: str, digest: bytes) -> EarlierVersion | None:
        """The version that readers of this name get, while the one with this digest is not covered."""
        if digest not in self._before or self.is_covered(digest):
            return None
        its_versions = (version for version in self._before[digest] if version.name == name)
        return next((version for version in its_versions if self._copies_of(version)), None)

    def outgoing(self) -> set[bytes]:
        """The earlier versions that must stay, as their successors have too few copies to take over."""
        waiting = (digest for digest in self._before if not self._has_taken_over(digest))
        found = {version.digest for digest in waiting for version in self._before[digest]}
        return {digest for digest in found if digest not in self._target.cached}

    def versions_in_use(self) -> tuple[EarlierVersion, ...]:
        """The earlier versions that a new target must still know of."""
        return tuple(
            version
            for version in self._target.earlier_versions
            if not self._has_taken_over(version.successor) or self._is_left_over(version)
        )

    def recount(self) -> None:
        while self._changed:
            digest = self._changed.pop()
            if planned := self._target.assignment.get(digest):
                self._count(digest, _size_of(planned))

    def _count(self, digest: bytes, size: int) -> None:
        if digest in self._copies:
            self._files_with[self._copies[digest]] -= 1
        copies = least_copies(self._safe.get(digest, {}), size)
        self._own_copies[digest] = copies
        if digest in self._before:
            copies = max(copies, self._earlier_copies(digest))
        self._copies[digest] = copies
        self._files_with[copies] += 1
        if copies >= self._target.least_copies:
            self.arriving.discard(digest)

    def _earlier_copies(self, digest: bytes) -> int:
        """Files that were edited to the same content each need a version of their own."""
        by_name: Counter[str] = Counter()
        for version in self._before[digest]:
            by_name[version.name] = max(by_name[version.name], self._copies_of(version))
        return min(by_name.values())

    def _copies_of(self, version: EarlierVersion) -> int:
        return least_copies(self._safe.get(version.digest, {}), version.size)

    def _copies_to_take_over(self, digest: bytes) -> int:
        planned = self._target.assignment[digest]
        return max(1, copies_to_keep(least_copies(planned, _size_of(planned)), self._target))

    def _has_taken_over(self, digest: bytes) -> bool:
        self.recount()
        return self._own_copies[digest] >= self._enough[digest]

    def _is_left_over(self, version: EarlierVersion) -> bool:
        return version.digest in self._safe and version.digest not in self._target.cached


def _size_of(planned: Holders) -> int:
    return max([held[-1][1] for held in planned.values()])
