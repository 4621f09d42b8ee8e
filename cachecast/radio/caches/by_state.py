"""The paper's caches: user k has state k mod Λ, and there is a slot for each set of t + 1 states."""

from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from cachecast.radio.caches.interface import Caches, Need, NotCached, Slot, UncodedEngines, check_cached
from cachecast.radio.chunk import Chunk
from controller.delivery.ideal import IdealTime
from controller.delivery.schedule import Job, Part, predicted_airtime
from controller.network import Network
from controller.scheduling.pieces import SubfilePiece
from protocol import subfiles
from protocol.array_types import BoolArray, IntArray
from protocol.control import Location
from protocol.errors import InputError
from protocol.subfiles import Layout, Slots

_SUBFILES_AT_ONCE = 1 << 18
_LONG_SUBFILE = 256


class StateCaches(Caches):
    fixes_runs = False

    def __init__(self, network: Network) -> None:
        if network.subfiles > subfiles.MAX_SUBFILES:
            raise InputError(f"Delivery handles {subfiles.MAX_SUBFILES:,} subfiles. Use fewer states.")
        self.network = network
        self.share = network.rx_cache
        self.layout = subfiles.layout(network.states, network.states_per_subfile)
        self.subfiles = network.subfiles
        self.groups_at_once = network.states_per_subfile + 1

    def pass_of(self, pass_number: int, file: Location, first_byte: int) -> Hashable:
        """Memory sharing has two passes for each sub-library."""
        return pass_number, file.cut and file.group, first_byte < file.cut

    def send_uncoded(self, engines: UncodedEngines, passes: Sequence[Sequence[Job]], chunk_start: int) -> None:
        engines.by_timetable(self.network, passes)

    def cached_by(self, subfile: int) -> BoolArray:
        return _cached_by(self.layout, self.network.users, subfile)

    def slots(self, jobs: Sequence[Job], chunk_start: int) -> Iterator[Slot]:
        jobs_of = self._by_state(jobs)
        # Chunks start at a multiple of the number of subfiles, so a short one leaves only the later subfiles empty.
        longest = max(part.stop - part.start // self.subfiles * self.subfiles for job in jobs for part in job)
        for states, sent in self.layout.each_slot(min(self.subfiles, longest)):
            needs = [
                Need(job[0].user, state, subfile, self._pieces(job, subfile))
                for state, subfile in zip(states, sent, strict=True)
                for job in jobs_of.get(state, ())
            ]
            yield Slot(states, needs)

    def recall(self, chunk: Chunk, jobs: Sequence[Job]) -> None:
        layout = self.layout
        if not (jobs and layout.per_subfile):
            return
        end = min(self.subfiles, max(part.stop for job in jobs for part in job) - chunk.start)
        step = max(1, _SUBFILES_AT_ONCE // self.groups_at_once)
        for first in range(0, end, step):
            holders = layout.holders(np.arange(first, min(end, first + step)))
            for state, its_jobs in self._by_state(jobs).items():
                held = first + np.flatnonzero((holders == state).any(axis=1))
                for part in (part for job in its_jobs for part in job):
                    check_cached(chunk, part, layout.per_subfile / layout.states)
                    self._copy(held, part, chunk)

    def _copy(self, wanted: IntArray, part: Part, chunk: Chunk) -> None:
        """Copies these subfiles of a part from the library to its user."""
        sent = chunk.sent_bytes(part)
        received = chunk.received_bytes(part, part.user)
        if len(sent) >= _LONG_SUBFILE * self.subfiles:
            for first in ((wanted - part.start) % self.subfiles).tolist():
                received[first :: self.subfiles] = sent[first :: self.subfiles]
        else:
            places = self._places_in(part, wanted)
            received[places] = sent.take(places)

    def _places_in(self, part: Part, wanted: IntArray) -> IntArray:
        """Where the bytes of these subfiles lie, counted from the part's start."""
        size = part.stop - part.start
        leading = part.start % self.subfiles
        firsts = (wanted - leading) % self.subfiles if leading else wanted
        places: IntArray = firsts[:, None] + np.arange(0, size, self.subfiles)
        return places[places < size]

    def _by_state(self, jobs: Sequence[Job]) -> dict[int, list[Job]]:
        found: dict[int, list[Job]] = {}
        for job in jobs:
            found.setdefault(self.network.state_of(job[0].user), []).append(job)
        return found

    def _pieces(self, job: Job, subfile: int) -> list[SubfilePiece]:
        pieces = []
        for part in job:
            offset = (subfile - part.start) % self.subfiles
            if size := len(range(offset, part.stop - part.start, self.subfiles)):
                pieces.append(SubfilePiece(part, self.subfiles, offset, size))
        return pieces

    def _lies_in(self, piece: SubfilePiece, subfile: int, chunk: Chunk) -> bool:
        return piece.stride == self.subfiles and (piece.part.start + piece.offset) % self.subfiles == subfile

    def airtime(self, jobs: Sequence[Job]) -> float:
        return predicted_airtime(self.network, jobs)

    def ideal_symbols(self, jobs: Sequence[Job], chunk_start: int, ideal: IdealTime) -> float:
        return ideal.of_pass(self.network, jobs)


def check_slots(slots: Slots) -> None:
    """Receivers read what each state of a slot is sent, so all its other states must cache that."""
    for place in range(slots.states.shape[1]):
        if (slots.layout.holders(slots.subfiles[:, place]) != np.delete(slots.states, place, axis=1)).any():
            raise NotCached("a state does not cache all of the subfiles that it reads")


@lru_cache(maxsize=256)
def _cached_by(layout: Layout, users: int, subfile: int) -> BoolArray:
    by_state = np.zeros(layout.states, dtype=bool)
    by_state[layout.holders(np.array(subfile))] = True
    return np.resize(by_state, users)
