"""What an experiment has found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cachecast.demand.timed import FileRequest
from protocol.results import History

_MEANS = ("airtime", "seconds", "uniform_airtime", "first_airtime", "uniform_seconds", "first_seconds")


class Fault(NamedTuple):
    """What was done to a member of the fleet, or to a file. `mends` says that it undoes an earlier fault."""

    time: float
    action: str
    subject: str
    mends: bool


@dataclass
class Outcome:
    """An experiment's findings. Times are since the caches were first full, and bytes are at the files' true size."""

    rounds: list[dict[str, Any]] = field(default_factory=list)
    deliveries: list[dict[str, Any]] = field(default_factory=list)
    history: History = field(default_factory=lambda: History([], []))
    notes: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    # Only where users ask at their own times.
    requests: list[FileRequest] | None = None
    # Those of the result's figures that are no means over its rounds.
    totals: dict[str, float | None] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """The result's figures. A mean time is over the rounds that served anyone."""
        counts = {"rounds": len(self.rounds), "replacements": len(self.history.replacements)}
        return counts | {name: mean_of(self.rounds, name) for name in _MEANS} | self.totals

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def mean_of(rows: list[dict[str, Any]], column: str) -> float | None:
    """A column's mean over the rows that have a value."""
    values = [row[column] for row in rows if row.get(column) is not None]
    return float(np.mean(values)) if values else None
