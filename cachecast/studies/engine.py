"""Plays requests: one loop over rounds and scheduled actions, in order of time. It names nothing that plugs into it."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from cachecast.demand.workload import Workload


class Rounds(Protocol):
    """Users' requests, in rounds of at most one request for each user."""

    def next_time(self) -> float:
        """When the next round begins if nothing changes before, or infinity."""

    def take_round(self) -> Workload: ...


class Collector(Protocol):
    def on_round(self, time: float, requests: Workload) -> None: ...


class Action(NamedTuple):
    time: float
    take: Callable[[], None]


def play(
    rounds: Rounds,
    collectors: Sequence[Collector],
    *,
    actions: Iterable[Action] = (),
    wait_until: Callable[[float], None] = lambda time: None,
) -> None:
    """Shows each round to each collector. `actions` are in order of time, and go before a round of the same time."""
    waiting = deque(actions)
    while waiting or rounds.next_time() < math.inf:
        time = rounds.next_time()
        if waiting and waiting[0].time <= time:
            wait_until(waiting[0].time)
            waiting.popleft().take()
            continue
        wait_until(time)
        requests = rounds.take_round()
        for collector in collectors:
            collector.on_round(time, requests)


class Progress:
    """A collector that tells a display how many of so many seconds have been played."""

    def __init__(self, advance: Callable[[int, int], None], duration: float) -> None:
        self._advance = advance
        self._total = math.ceil(duration)

    def on_round(self, time: float, requests: Workload) -> None:
        self._advance(min(self._total, int(time) + 1), self._total)
