"""The interface of a code, which drives the radio's other parts."""

from dataclasses import dataclass
from typing import Protocol

from cachecast.radio.chunk import Chunk
from cachecast.radio.radio import Radio
from cachecast.radio.transmissions import Transmissions
from protocol.array_types import ByteArray

UNREACHABLE = "it cannot be reached"
NO_LINK = f"{UNREACHABLE}, as it has no link to any holder of its file"


@dataclass(frozen=True, kw_only=True)
class Measures:
    """What went on the air in all rounds together. Airtime is in bytes' time."""

    airtime: float
    users_at_once: float
    symbol_error_rate: float
    symbols: int | None = None
    ideal_symbols: float | None = None
    code_blocks: int = 0
    retransmissions: int = 0


class Code(Protocol):
    """How bytes become symbols, and come back. One serves all the rounds of a delivery."""

    def expected_symbols(self, transmissions: Transmissions) -> float:
        """Rather more than less."""

    def begin_round(self, radio: Radio) -> None: ...

    def usable(self, user: int, holders: list[int]) -> list[int]:
        """Those of a file's holders that can take part in a beam to this user."""

    def unreachable(self, transmissions: Transmissions) -> dict[int, str]:
        """The users to whom it is no use sending these parts, and why."""

    def send(self, chunk: Chunk, transmissions: Transmissions) -> dict[int, str]:
        """Fills in what users receive. Returns those who are known to have failed, and why."""

    def note_errors(self, received: ByteArray, sent: ByteArray) -> None: ...

    def seconds_of(self, user: int) -> float | None:
        """When in this round the user heard the last of its file."""

    def measures(self) -> Measures: ...

    def notes(self) -> list[str]: ...
