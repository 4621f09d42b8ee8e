"""Serves rounds with what live agents hold, which may not be what was planned."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from controller.delivery.medium import Medium
from controller.delivery.placement import Placement
from controller.delivery.requests import NOTHING, Requests
from controller.delivery.rules import Delivery
from controller.delivery.served import ServedRounds
from controller.evaluation.stopwatch import Stopwatch
from controller.network import Network
from protocol.array_types import BoolArray, FloatArray, IntArray


class RoundTimes(NamedTuple):
    """Each round's airtime and seconds, which leave out the requests that `is_failed` marks by [round, user]."""

    airtime: FloatArray
    seconds: FloatArray | None
    is_failed: BoolArray
    # By round, the requests that are misses, and the bytes that are fetched for them.
    misses: IntArray
    backhaul_bytes: FloatArray


@dataclass(frozen=True, kw_only=True)
class HeldPlacement:
    """A placement with all that is needed to serve real rounds by it. Airtime is in files of `mean_bytes`."""

    network: Network
    delivery: Delivery
    placement: Placement
    sizes: IntArray
    mean_bytes: float
    medium: Medium
    # By file, whether it needs the air and has no live holder. None where no file is so.
    is_lost: BoolArray | None = None
    # Whether such a file is fetched as a miss, and so is not lost.
    fetches_misses: bool = False

    def with_holders(self, live: Mapping[int, int]) -> Self:
        """The same, where these files have so many live holders of their scarcest byte."""
        if not live and (self.fetches_misses or not self.placement.has_misses):
            return self
        planned = self.placement.file_copies()
        files = np.array(list(live), dtype=np.int64)
        least = np.array(list(live.values()), dtype=np.int64)
        held = planned.copy()
        held[files] = np.where(np.floor(planned[files]) == least, planned[files], least)
        is_lost = np.zeros(len(planned), dtype=bool)
        if not self.fetches_misses:
            is_lost = (held == 0) & (self.placement.file_shares(self.network) < 1)
            held = held.clip(1)
        placement = self.placement if (held == planned).all() else self.placement.as_held(held)
        return dataclasses.replace(self, placement=placement, is_lost=is_lost if is_lost.any() else None)

    def in_segments(self, files: IntArray, starts: IntArray, sizes: IntArray, unit: float) -> tuple[Self, IntArray]:
        """A library of the distinct segments that users ask for, with airtime in `unit` bytes, and each user's segment.

        User k asks for `sizes[k]` bytes of `files[k]` from `starts[k]`, or for nothing.
        """
        users = np.flatnonzero(files != NOTHING)
        numbers: dict[tuple[int, int, int], int] = {}
        segments = np.full(len(files), NOTHING)
        asked = zip(files[users].tolist(), starts[users].tolist(), sizes[users].tolist(), strict=True)
        segments[users] = [numbers.setdefault(segment, len(numbers)) for segment in asked]
        of_files, _, of_sizes = np.array(list(numbers) or [(0, 0, 1)]).T
        library = dataclasses.replace(
            self,
            placement=self.placement.of_files(of_files),
            sizes=of_sizes,
            mean_bytes=unit,
            is_lost=None if self.is_lost is None else self.is_lost[of_files],
        )
        return library, segments

    def serve(self, files: IntArray) -> ServedRounds:
        """The rounds in which users ask for these files, by [round, user]. A lost file is left out."""
        servable = files if self.is_lost is None else np.where(self.is_lost[files], NOTHING, files)
        sizes = None if (self.sizes == self.mean_bytes).all() else self.sizes / self.mean_bytes
        return self.delivery.serve(Requests(self.network, servable, sizes), self.placement, self.medium)

    def stopwatch(self) -> Stopwatch | None:
        return Stopwatch(self.medium, self.mean_bytes) if self.medium.link else None

    def time(self, files: IntArray, stopwatch: Stopwatch | None) -> RoundTimes:
        return self.time_served(files, self.serve(files), stopwatch)

    def time_served(self, files: IntArray, served: ServedRounds, stopwatch: Stopwatch | None) -> RoundTimes:
        is_failed = served.requests.files != files
        misses, fetched = served.missed()
        timed = stopwatch.seconds(served) if stopwatch else None
        if timed and timed.unreachable.any():
            is_failed |= self.medium.left_out(served)
        return RoundTimes(served.airtime(), timed.time if timed else None, is_failed, misses, fetched * self.mean_bytes)
