"""What the re-placement loop asks of its shell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from controller.catalog import Catalog
from protocol.control import Observation
from protocol.results import Decision


@dataclass(frozen=True)
class Compute:
    """Slow work that changes nothing. Its result, or its exception, goes to `on_computed`."""

    work: Callable[[], object]


@dataclass(frozen=True)
class Scan:
    """Reading the library, which may take any time, so no task waits for it. Its outcome goes to `on_scanned`."""

    work: Callable[[], Catalog]


@dataclass(frozen=True)
class WriteJournal:
    """A write for the journal, all or nothing. Writes are done in order, and each outcome goes to `on_written`."""

    records: dict[str, object]
    decisions: tuple[Decision, ...] = ()

    def followed_by(self, later: "WriteJournal") -> "WriteJournal":
        return WriteJournal(self.records | later.records, self.decisions + later.decisions)


@dataclass(frozen=True)
class Answer:
    call: int
    result: Decision | Observation | Exception


@dataclass(frozen=True)
class Steered:
    """What an operator has done, for the history."""

    kind: str
    agent: str | None = None
    detail: str = ""


@dataclass(frozen=True)
class Announce:
    """A decision or an operator's order is in force, or the loop's own work has failed."""

    news: Decision | Steered | Exception


Action: TypeAlias = Compute | Scan | WriteJournal | Answer | Announce
