"""How many live copies the scarcest byte of each file has."""

from collections import Counter

from controller.placement.holders import Assignment, least_copies


class Coverage:
    """Recounts only the files that changed, since `status` is asked for often."""

    def __init__(self, safe: Assignment, target: Assignment) -> None:
        self._safe = safe
        self._target = target
        self.changed = set(target)
        self._copies: dict[bytes, int] = {}
        self._files_with: Counter[int] = Counter()

    def least(self) -> int:
        if len(self._safe) < len(self._target):
            return 0
        self._recount()
        return min(+self._files_with, default=0)

    def of(self, digests: list[bytes]) -> list[int]:
        self._recount()
        return [self._copies.get(digest, 0) for digest in digests]

    def below(self, copies: int) -> list[bytes]:
        self._recount()
        return [digest for digest in self._target if self._copies[digest] < copies]

    def _recount(self) -> None:
        while self.changed:
            digest = self.changed.pop()
            if planned := self._target.get(digest):
                if digest in self._copies:
                    self._files_with[self._copies[digest]] -= 1
                size = max([held[-1][1] for held in planned.values()])
                copies = least_copies(self._safe.get(digest, {}), size)
                self._copies[digest] = copies
                self._files_with[copies] += 1
