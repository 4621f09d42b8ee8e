"""The paper's demand, in which all users ask at once."""

import math

from cachecast.demand.source import FileSource
from cachecast.demand.workload import Workload


class LockStep:
    """A fixed number of rounds, one every `period` seconds from time 0."""

    def __init__(self, source: FileSource, *, users: int, rounds: int, period: float) -> None:
        self._source = source
        self._users = users
        self._rounds = rounds
        self._period = period
        self._taken = 0

    def next_time(self) -> float:
        return self._taken * self._period if self._taken < self._rounds else math.inf

    def take_round(self) -> Workload:
        time = self.next_time()
        self._taken += 1
        return Workload.at_once(*self._source.take(self._users), time)
