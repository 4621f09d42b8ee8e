"""Times placements on random rounds, in files, and in seconds where there is an SNR."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.delivery.medium import AIRTIME, Medium
from controller.delivery.placement import Placement
from controller.delivery.rules import Delivery
from controller.delivery.served import ServedRounds
from controller.evaluation.stopwatch import USUAL_INTERVALS, Stopwatch
from controller.evaluation.traffic import MOST_USERS_DRAWN, Traffic
from protocol.array_types import FloatArray

# Where each request is looked at singly, there is time for about so many.
_REQUESTS_IN_A_PLACE = 1_000_000
_FEWEST_ROUNDS = 2
_Z_95 = 1.96
_SAME_SIZE = 1e-6
# What is kept of each placement's rounds, to compare two of them on the requests that both serve.
_PAIRED_REQUESTS = 40_000


@dataclass(frozen=True)
class Airtime:
    """The time that a round of random requests takes: in files, or in seconds where a plan says so.

    Attributes:
        mean: The mean over the rounds.
        std: Their standard deviation.
        rounds: How many were drawn.
    """

    mean: float
    std: float
    rounds: int

    @classmethod
    def of(cls, samples: FloatArray) -> "Airtime":
        """The summary of these rounds' times."""
        return cls(float(samples.mean()), float(samples.std(ddof=min(1, len(samples) - 1))), len(samples))

    @property
    def margin(self) -> float:
        """Half the width of the mean's 95% confidence interval."""
        return _Z_95 * self.std / math.sqrt(self.rounds)


class FirstRounds(NamedTuple):
    """Some of a placement's rounds, which are the same for all that were timed together."""

    served: ServedRounds
    stopwatch: Stopwatch


class Times(NamedTuple):
    airtime: Airtime | None
    seconds: Airtime | None = None
    # The share of requests that the seconds leave out.
    unreachable: float = 0.0
    first_rounds: FirstRounds | None = None


def fairness(times: Times, reference: Times) -> float:
    """What the ratio of the reference's seconds to these must be multiplied by, to be over the requests of both.

    It is 1 where both leave out the same requests, and NaN where they serve none in common.
    """
    if not (times.first_rounds and reference.first_rounds and (times.unreachable or reference.unreachable)):
        return 1.0
    pair = times.first_rounds, reference.first_rounds
    is_left_out = np.logical_or(*(stopwatch.medium.left_out(served) for served, stopwatch in pair))
    in_all = [stopwatch.seconds(served).time.sum() for served, stopwatch in pair]
    in_common = [stopwatch.seconds(served.without(is_left_out)).time.sum() for served, stopwatch in pair]
    if not all(in_common):
        return math.nan
    return float(in_common[1] / in_common[0] * in_all[0] / in_all[1])


@dataclass(eq=False)
class _Entry:
    """One placement, and its times by batch of rounds."""

    delivery: Delivery
    placement: Placement
    stopwatch: Stopwatch | None
    airtimes: list[FloatArray] = field(default_factory=list)
    seconds: list[FloatArray] = field(default_factory=list)
    unreachable: float = 0.0
    first_rounds: FirstRounds | None = None

    def add_seconds(self, served: ServedRounds) -> None:
        assert self.stopwatch
        timed = self.stopwatch.seconds(served)
        self.seconds.append(timed.time)
        self.unreachable += float(timed.unreachable.sum())
        if self.first_rounds is None:
            kept = slice(1 + _PAIRED_REQUESTS // served.pass_numbers.shape[1])
            self.first_rounds = FirstRounds(served.in_rounds(kept), self.stopwatch)

    def times(self, users: int) -> Times:
        airtime = Airtime.of(np.concatenate(self.airtimes))
        if not self.seconds:
            return Times(airtime)
        seconds = Airtime.of(np.concatenate(self.seconds))
        return Times(airtime, seconds, self.unreachable / (seconds.rounds * users), self.first_rounds)


@dataclass(frozen=True, kw_only=True)
class Timer:
    rounds: int
    seed: int = 0
    medium: Medium = AIRTIME
    # The size of the mean request.
    file_bytes: float = 1.0

    def seconds(self, symbols_a_bit: FloatArray) -> FloatArray:
        assert self.medium.link
        return symbols_a_bit * self.medium.link.seconds(1, self.file_bytes)

    def time(
        self,
        traffic: Traffic,
        placed: Sequence[tuple[Delivery, Placement]],
        *,
        roughly: Sequence[tuple[Delivery, Placement]] = (),
    ) -> list[Times]:
        """The times of each placement under its delivery, and then of those that need only be known `roughly`.

        All that are drawn request by request get the same rounds.
        """
        if not self.rounds:
            return [Times(None) for _ in (*placed, *roughly)]
        medium = self.medium
        entries = [
            _Entry(*pair, Stopwatch(medium, self.file_bytes, intervals=intervals) if medium.link else None)
            for pairs, intervals in ((placed, USUAL_INTERVALS), (roughly, USUAL_INTERVALS // 4))
            for pair in pairs
        ]
        uncounted = [entry for entry in entries if not self._add_counted(entry, traffic)]
        in_seconds = [entry for entry in entries if medium.link and not entry.seconds]
        # Real codes have padding and chunks, and a miss is fetched whole, so both must see each request's own size.
        needs_sizes = bool(medium.link and medium.link.fec) or any(entry.placement.has_misses for entry in in_seconds)
        has_own_sizes = needs_sizes and np.ptp(traffic.sizes) > _SAME_SIZE
        self._add_drawn(traffic, for_airtime=uncounted, for_seconds=[] if has_own_sizes else in_seconds)
        if has_own_sizes:
            self._add_drawn(traffic, for_airtime=[], for_seconds=in_seconds, by_bytes=False)
        return [entry.times(traffic.network.users) for entry in entries]

    def _add_counted(self, entry: _Entry, traffic: Traffic) -> bool:
        """Adds what can be timed from counts, and returns whether its delivery allows that."""
        counted = traffic.counted_under(entry.delivery, entry.placement, self.rounds, self.seed)
        for counts in counted or ():
            entry.airtimes.append(counts.airtime())
            if self.medium.link and self.medium.times_counts:
                entry.seconds.append(self.seconds(self.medium.of_counts(counts)))
        return counted is not None

    def _add_drawn(
        self, traffic: Traffic, *, for_airtime: list[_Entry], for_seconds: list[_Entry], by_bytes: bool = True
    ) -> None:
        entries = list(dict.fromkeys([*for_airtime, *for_seconds]))
        for requests in traffic.drawn(self._single_rounds(traffic), self.seed, by_bytes=by_bytes) if entries else ():
            for entry in entries:
                served = entry.delivery.serve(requests, entry.placement, self.medium)
                if entry in for_airtime:
                    entry.airtimes.append(served.airtime())
                if entry in for_seconds:
                    entry.add_seconds(served)

    def _single_rounds(self, traffic: Traffic) -> int:
        users = traffic.network.users
        if not self.medium.tells_users_apart and users <= MOST_USERS_DRAWN:
            return self.rounds
        return min(self.rounds, max(_FEWEST_ROUNDS, _REQUESTS_IN_A_PLACE // users))
