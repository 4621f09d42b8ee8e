"""The caches and slots that a delivery array sets. Each chunk of a file is cut into a stretch for each row."""

from collections.abc import Iterator, Sequence

import numpy as np

from cachecast.radio.caches.interface import Caches, Need, Slot, UncodedEngines
from cachecast.radio.chunk import Chunk
from controller.delivery.delivery_array import DeliveryArray
from controller.delivery.ideal import IdealTime
from controller.delivery.schedule import Job, size_of
from controller.scheduling.pieces import SubfilePiece
from protocol.array_types import BoolArray
from protocol.control import Location


class ArrayCaches(Caches):
    fixes_runs = True

    def __init__(self, array: DeliveryArray) -> None:
        self._array = array
        self.subfiles = array.rows
        self.groups_at_once = max(map(len, array.slots.values()))

    def pass_of(self, pass_number: int, file: Location, first_byte: int) -> None:
        """The array is one pass, whatever the plan's sub-libraries."""

    def send_uncoded(self, engines: UncodedEngines, passes: Sequence[Sequence[Job]], chunk_start: int) -> None:
        engines.by_slot(self, (slot for jobs in passes for slot in self.slots(jobs, chunk_start)))

    def cached_by(self, subfile: int) -> BoolArray:
        stars: BoolArray = self._array.stars[subfile]
        return stars

    def slots(self, jobs: Sequence[Job], chunk_start: int) -> Iterator[Slot]:
        """The slots of one pass. Each user is a group of its own, so all of a slot are served at once."""
        job_of = {job[0].user: job for job in jobs}
        for name, streams in self._array.slots.items():
            needs = [
                Need(user, user, row, self._pieces(job_of[user], row, chunk_start))
                for row, user in streams
                if user in job_of
            ]
            if needs := [need for need in needs if need.pieces]:
                yield Slot(name, needs)

    def recall(self, chunk: Chunk, jobs: Sequence[Job]) -> None:
        for job in jobs:
            user = job[0].user
            for row in np.flatnonzero(self._array.stars[:, user]).tolist():
                for piece in self._pieces(job, row, chunk.start):
                    chunk.received_piece(piece, user)[:] = self.read(chunk, piece, row, [user])

    def _bounds(self, row: int, start: int, stop: int) -> tuple[int, int]:
        return start + (stop - start) * row // self.subfiles, start + (stop - start) * (row + 1) // self.subfiles

    def _pieces(self, job: Job, row: int, chunk_start: int) -> list[SubfilePiece]:
        low, high = self._bounds(row, chunk_start, job[-1].stop)
        pieces = []
        for part in job:
            first = max(low, part.start)
            if (size := min(high, part.stop) - first) > 0:
                pieces.append(SubfilePiece(part, 1, first - part.start, size))
        return pieces

    def _lies_in(self, piece: SubfilePiece, subfile: int, chunk: Chunk) -> bool:
        low, high = self._bounds(subfile, chunk.start, chunk.ends[piece.part.digest])
        return piece.stride == 1 and low <= piece.part.start + piece.offset <= high - piece.size

    def airtime(self, jobs: Sequence[Job]) -> float:
        sizes = {job[0].user: size_of(job) for job in jobs}
        longest = (max(sizes.get(user, 0) for _, user in streams) for streams in self._array.slots.values())
        return sum(longest) / self.subfiles

    def ideal_symbols(self, jobs: Sequence[Job], chunk_start: int, ideal: IdealTime) -> float:
        total = 0.0
        for _, needs in self.slots(jobs, chunk_start):
            users = [need.user for need in needs]
            times = []
            for need in needs:
                nulls = int((~self.cached_by(need.subfile)[users]).sum()) - 1
                times.append(sum(ideal.of_stream(p.part, p.size, nulls=nulls, streams=len(needs)) for p in need.pieces))
            total += max(times)
        return total
