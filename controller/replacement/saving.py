"""Gets reported requests into the journal, and answers those who wait for that. No I/O."""

import math

from controller.replacement.actions import Action, Answer, WriteJournal
from controller.replacement.demand import Demand
from protocol.control import Observation

# Between saves that nobody waits for.
_SAVE_SECONDS = 1.0


class RequestSaver:
    """Decides when reported requests are journalled. `saved` is how many of the reported requests the journal has."""

    def __init__(self, saved: int) -> None:
        self.saved = saved
        self._saved_at = -math.inf
        self._unsaved_calls: list[tuple[int, Observation]] = []
        self._saving_calls: list[tuple[int, Observation]] = []
        self._saving = 0

    def is_behind(self, demand: Demand) -> bool:
        return demand.estimator.seen != self.saved

    @property
    def next_save(self) -> float:
        return self._saved_at + _SAVE_SECONDS

    def answer_once_saved(self, call: int, observation: Observation) -> None:
        self._unsaved_calls.append((call, observation))

    def next_actions(self, demand: Demand, now: float) -> list[Action]:
        """The write or the answers that are due. It is called only while no write is under way."""
        calls = self._unsaved_calls
        if not self.is_behind(demand):
            self._unsaved_calls = []
            return [Answer(call, observation) for call, observation in calls]
        if not calls and now < self.next_save:
            return []
        self._saving_calls = calls
        self._unsaved_calls = []
        self._saving = demand.estimator.seen
        self._saved_at = now
        return [WriteJournal({"observed": demand.observed()})]

    def on_written(self, error: Exception | None) -> list[Action]:
        if not error:
            self.saved = self._saving
        calls = self._saving_calls
        self._saving_calls = []
        return [Answer(call, error or observation) for call, observation in calls]
