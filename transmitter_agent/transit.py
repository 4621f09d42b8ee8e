"""The bytes of misses that an agent is about to send. They are only in memory, and never count as held. No I/O."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from blake3 import blake3

from protocol.messages import MAX_TRANSIT_BYTES, TRANSIT_SECONDS, Piece


@dataclass
class _Load:
    """What is carried under one token: by digest, each piece's content by its start."""

    used_at: float
    files: dict[bytes, dict[int, bytes]] = field(default_factory=dict)
    size: int = 0


class Transit:
    def __init__(self) -> None:
        self._loads: dict[str, _Load] = {}

    @property
    def size(self) -> int:
        return sum(load.size for load in self._loads.values())

    def add(self, token: str, pieces: Collection[Piece], now: float) -> str:
        """Takes all the pieces, or none and says why."""
        if any(blake3(piece.content).digest() != piece.hash for piece in pieces):
            return "a piece of a miss did not match its hash"
        if self.size + sum(len(piece.content) for piece in pieces) > MAX_TRANSIT_BYTES:
            return f"it has no room for more than {MAX_TRANSIT_BYTES >> 20} MiB of misses"
        load = self._loads.setdefault(token, _Load(now))
        load.used_at = now
        for piece in pieces:
            contents = load.files.setdefault(piece.digest, {})
            load.size += len(piece.content) - len(contents.get(piece.start, b""))
            contents[piece.start] = bytes(piece.content)
        return ""

    def forget(self, token: str) -> None:
        self._loads.pop(token, None)

    def forget_idle(self, now: float) -> bool:
        """Drops what a radio that has died left behind, and returns whether there was any."""
        idle = [token for token, load in self._loads.items() if now > load.used_at + TRANSIT_SECONDS]
        for token in idle:
            self.forget(token)
        return bool(idle)

    def note_use(self, digests: Iterable[bytes], now: float) -> None:
        wanted = set(digests) if self._loads else set()
        for load in self._loads.values():
            if not wanted.isdisjoint(load.files):
                load.used_at = now

    def read(self, digest: bytes, start: int, stop: int) -> bytes | None:
        """The bytes, if one load has them all. Another thread may call it while loads come and go."""
        for load in list(self._loads.values()):
            parts = []
            at = start
            for first, content in sorted(load.files.get(digest, {}).items()):
                if first <= at < min(stop, first + len(content)):
                    parts.append(content[at - first : stop - first])
                    at += len(parts[-1])
            if at == stop:
                return b"".join(parts)
        return None
