"""How users decode an uncoded signal: they subtract the streams that they cache, and the rest has been nulled."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from cachecast.radio.air import equaliser
from cachecast.radio.caches.interface import check_cached
from cachecast.radio.chunk import Chunk
from controller.delivery.schedule import Lane
from protocol.array_types import ComplexArray
from protocol.kernels import Kernels, address_of
from protocol.modulation import Constellation
from protocol.subfiles import Slots

_KERNELS = Kernels(__file__)
# The kernel works on so many users, and so many of their gains, at once.
_GROUP = 4
# In a long slot it works on so many symbols of one user instead.
_BLOCK = 64
_GAINS_AT_ONCE = 1 << 22


class Hearing(Protocol):
    @property
    def inputs(self) -> Sequence[ComplexArray]:
        """The signals, each by [slot on the air, step, symbol], flattened. A user hears a weighted sum of them."""

    def gains_of(self, users: list[int]) -> tuple[ComplexArray, ComplexArray]:
        """The weights of the inputs by [user, input], and the gains that users know of, by [user, stream]."""

    def noise(self, samples: int) -> ComplexArray | None: ...


class UncodedReceivers:
    """The users of `length` steps of some lanes, in a block of slots. Streams come by state, and then by lane."""

    def __init__(self, slots: Slots, lanes: Sequence[Sequence[Lane]], length: int, chunk: Chunk) -> None:
        self._slots = slots
        self._length = length
        self._chunk = chunk
        streams = [lane for of_state in lanes for lane in of_state]
        self.users = [lane.part.user for lane in streams]
        self._counts = np.array(list(map(len, lanes)))
        self._first_streams = np.append(0, self._counts.cumsum())
        self._first_lanes = np.append(0, _padded(self._counts).cumsum())
        # By stream, its row in the kernel's table, where each state's lanes are padded to whole groups.
        self._rows = np.arange(len(streams)) + np.repeat((self._first_lanes - self._first_streams)[:-1], self._counts)
        self._lanes = np.zeros((self._first_lanes[-1], 4), dtype=np.int64)
        self._lanes[self._rows] = list(map(self._place_of, streams))

        # By slot, the steps in which anything is sent.
        self.steps = np.empty(len(slots), dtype=np.int32)
        self._busy_slots = np.zeros(len(lanes), dtype=np.int64)
        self._burst = _KERNELS.record(
            "Burst",
            slots=len(slots),
            states_a_slot=slots.layout.per_subfile + 1,
            subfiles=slots.layout.subfiles,
            length=length,
            members=slots.states,
            sent=slots.subfiles,
            states=np.column_stack([self._first_lanes[:-1], self._counts]),
            lanes=self._lanes,
            steps=self.steps,
        )
        _KERNELS.call("survey", burst=self._burst, busy_slots=self._busy_slots)

    def decode(self, hearing: Hearing, points: Constellation) -> int:
        """Fills in what users receive, and returns how many bytes that is."""
        length = np.count_nonzero(self.steps) * self._length * points.per_byte
        if any(len(samples) != length for samples in hearing.inputs):
            raise ValueError("a signal has another length than its slots")
        return sum(self._decode_for(states, hearing, points) for states in self._some_states())

    def _decode_for(self, states: range, hearing: Hearing, points: Constellation) -> int:
        # The first stands in for the padding, whose gains are 0.
        inputs = [*hearing.inputs, *[hearing.inputs[0]] * (-len(hearing.inputs) % _GROUP)]
        gains, equalisers = self._gains_for(states, hearing)
        noise_samples = np.zeros_like(self._counts)
        noise_samples[states] = (self._busy_slots * self._counts)[states] * self._length * points.per_byte
        listeners = _KERNELS.record(
            "Listeners",
            first_state=states.start,
            last_state=states.stop,
            input_count=len(inputs),
            columns=gains.shape[1],
            inputs=np.array(list(map(address_of, inputs)), dtype=np.int64),
            gains=gains,
            equalisers=equalisers,
            noise=hearing.noise(int(noise_samples.sum())),
            noise_at=noise_samples.cumsum() - noise_samples,
            samples=np.zeros(gains.shape[1], dtype=np.complex64),
            blocks=np.empty((len(self._lanes), _BLOCK), dtype=np.complex64),
            places=np.empty(len(self._lanes), dtype=np.int64),
            library=self._chunk.library,
            received=self._chunk.received,
        )
        grid = _KERNELS.record(
            "Constellation",
            bits=points.bits,
            columns=points.columns,
            rows=points.rows,
            scale=points.scale,
            labels=points.grid_labels,
            points=points.points,
        )
        return _KERNELS.call("receive", burst=self._burst, listeners=listeners, grid=grid)

    def _gains_for(self, states: range, hearing: Hearing) -> tuple[ComplexArray, ComplexArray]:
        """The kernel's gains by [group of lanes, column, lane], and each lane's equaliser."""
        streams = np.arange(self._first_streams[states.start], self._first_streams[states.stop])
        of_inputs, of_streams = hearing.gains_of([self.users[stream] for stream in streams.tolist()])
        listeners = self._rows[streams] - self._first_lanes[states.start]
        lanes = self._first_lanes[states.stop] - self._first_lanes[states.start]
        first_stream = _padded(len(hearing.inputs))
        gains = np.zeros((lanes, first_stream + len(self._lanes)), dtype=np.complex64)
        gains[listeners, : len(hearing.inputs)] = of_inputs
        gains[listeners[:, None], first_stream + self._rows] = -of_streams
        equalisers = np.zeros(lanes, dtype=np.complex64)
        equalisers[listeners] = equaliser(of_streams[np.arange(len(streams)), streams])
        return np.ascontiguousarray(gains.reshape(-1, _GROUP, gains.shape[1]).swapaxes(1, 2)), equalisers

    def _some_states(self) -> Iterator[range]:
        """Ranges of states to decode together: all at once, unless their users' gains would take too much memory."""
        count = len(self._counts)
        step = max(1, _GAINS_AT_ONCE // (len(self._lanes) * int(_padded(self._counts.max()))))
        for first in range(0, count, step):
            if self._busy_slots[first : first + step].any():
                yield range(first, min(count, first + step))

    def _place_of(self, lane: Lane) -> tuple[int, int, int, int]:
        part, offset = lane
        layout = self._slots.layout
        chunk = self._chunk
        if layout.per_subfile:
            check_cached(chunk, part, layout.per_subfile / layout.states)
        if not chunk.start <= part.start <= part.stop <= chunk.ends[part.digest]:
            raise ValueError("a part is outside its chunk")
        first = part.start + offset * layout.subfiles
        sent_at = chunk.library_at[part.digest] + first - chunk.start
        received_at = chunk.received_at.item(part.user) + first - chunk.start
        return part.stop - first, part.start % layout.subfiles, sent_at, received_at


def _padded(count: Any) -> Any:
    return -(-count // _GROUP) * _GROUP
