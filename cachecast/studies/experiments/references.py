"""Times an experiment's rounds again under uniform placement and under the first one, many rounds at once."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from cachecast.demand.workload import Workload
from cachecast.studies.experiments.fleet_view import FleetView
from controller.delivery.placement import uniform_placement
from controller.delivery.requests import NOTHING
from controller.delivery.rules import PAPER_DELIVERY
from controller.evaluation.as_held import HeldPlacement, RoundTimes
from controller.evaluation.stopwatch import Stopwatch
from protocol.array_types import IntArray

# Rounds times users.
_ENTRIES_AT_ONCE = 200_000


class _Round(NamedTuple):
    row: dict[str, Any]
    requests: Workload
    failed_users: Collection[int]
    airtime_unit_bytes: float


class References:
    """Adds to each round's row the time that the two placements would have taken for the requests that it served.

    `segment_bytes` is None where requests are for whole files.
    """

    def __init__(self, view: FleetView, *, segment_bytes: int | None) -> None:
        first = view.planned
        copies = min(first.network.mean_copies, len(view.members))
        equal = uniform_placement(first.sizes.astype(float), first.placement.ranks(), copies)
        uniform = dataclasses.replace(first, delivery=PAPER_DELIVERY, placement=equal)
        self._placements = {"uniform": uniform, "first": first}
        self._unit_bytes = segment_bytes or first.mean_bytes
        self._are_segments = segment_bytes is not None
        self._stopwatches = {
            name: Stopwatch(first.medium, self._unit_bytes) if first.medium.link else None for name in self._placements
        }
        self._file_of = view.file_of
        self._users = first.network.users
        # By the octave of their size, since a stopwatch takes the rounds of one call to be alike.
        self._waiting: dict[int, list[_Round]] = defaultdict(list)

    def add(
        self, row: dict[str, Any], requests: Workload, *, failed_users: Collection[int], airtime_unit_bytes: float
    ) -> None:
        if row["airtime"] is None:
            return
        octave = len(requests.users).bit_length()
        self._waiting[octave].append(_Round(row, requests, failed_users, airtime_unit_bytes))
        if len(self._waiting[octave]) * self._users >= _ENTRIES_AT_ONCE:
            self._fill_in(self._waiting.pop(octave))

    def finish(self) -> None:
        while self._waiting:
            self._fill_in(self._waiting.popitem()[1])

    def _fill_in(self, rounds: list[_Round]) -> None:
        files, starts, sizes = self._by_round_and_user(rounds)
        for name, placement in self._placements.items():
            times = self._time(placement, self._stopwatches[name], files=files, starts=starts, sizes=sizes)
            for number, each in enumerate(rounds):
                each.row[f"{name}_airtime"] = times.airtime.item(number) * self._unit_bytes / each.airtime_unit_bytes
                each.row[f"{name}_seconds"] = None if times.seconds is None else times.seconds.item(number)

    def _by_round_and_user(self, rounds: list[_Round]) -> IntArray:
        """Three tables: the file of each request that was served, its segment's first byte, and that segment's size."""
        tables = np.full((3, len(rounds), self._users), NOTHING)
        for files, starts, sizes, each in zip(*tables, rounds, strict=True):
            requests = each.requests
            files[requests.users] = list(map(self._file_of.__getitem__, requests.requested_names()))
            if each.failed_users:
                files[list(each.failed_users)] = NOTHING
            if self._are_segments:
                starts[requests.users] = requests.starts
                sizes[requests.users] = requests.sizes
        return tables.clip(NOTHING)

    def _time(
        self,
        placement: HeldPlacement,
        stopwatch: Stopwatch | None,
        *,
        files: IntArray,
        starts: IntArray,
        sizes: IntArray,
    ) -> RoundTimes:
        if not self._are_segments:
            return placement.time(files, stopwatch)
        library, segments = placement.in_segments(files.ravel(), starts.ravel(), sizes.ravel(), unit=self._unit_bytes)
        return library.time(segments.reshape(files.shape), stopwatch)
