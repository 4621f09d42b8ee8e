"""The one way from served rounds to seconds."""

import numpy as np

from controller.delivery.medium import Medium, NoisyMedium, Timed
from controller.delivery.served import ServedRounds
from controller.evaluation.slot_sample import SlotSample

# The scheduler's intervals that are run for one figure.
USUAL_INTERVALS = 800


class Stopwatch:
    """Times the rounds of one placement, for a mean request of so many bytes.

    With real codes it learns how the scheduler differs from the formula, apart for each octave of a round's size.
    """

    def __init__(self, medium: Medium, file_bytes: float, *, intervals: int = USUAL_INTERVALS) -> None:
        assert isinstance(medium, NoisyMedium)
        self.medium = medium
        self._file_bytes = file_bytes
        self._intervals = intervals
        self._samples: dict[int, SlotSample] = {}

    def seconds(self, served: ServedRounds) -> Timed:
        medium = self.medium
        seconds_a_symbol = medium.link.seconds(1, self._file_bytes)
        broadcasts = medium.of_broadcasts(served, self._file_bytes)
        passes, unreachable = medium.loads(served)
        coded = sum((loads.time() for loads in passes), np.zeros(len(served.requests)))
        if medium.link.fec:
            octave = round(np.count_nonzero(served.requests.files >= 0) / len(served.requests)).bit_length()
            sample = self._samples.setdefault(octave, SlotSample(medium, self._file_bytes, intervals=self._intervals))
            sample.learn_from(served, passes)
            coded *= sample.factor
        fetching = medium.backhaul.time(served.requests, served.placement)
        return Timed((broadcasts.time + coded + fetching) * seconds_a_symbol, broadcasts.unreachable + unreachable)
