"""The quick way to send without a code, for the paper's caches.

Every slot of a pass follows the same timetable, so one tick of it is sent for many thousands of slots at once.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cachecast.radio.air import Radiated
from cachecast.radio.caches.by_state import StateCaches, check_slots
from cachecast.radio.chunk import Chunk
from cachecast.radio.mixing import Rows
from cachecast.radio.orders import worked_ahead
from cachecast.radio.radio import Radio
from cachecast.radio.uncoded.receivers import Hearing, UncodedReceivers
from cachecast.radio.uncoded.sending import SAMPLES_AT_ONCE, Sending, stream_of
from controller.delivery.schedule import Job, Lane, Tick, ticks_of
from controller.network import Network
from protocol import subfiles
from protocol.array_types import BoolArray, ComplexArray
from protocol.messages import Stream
from protocol.subfiles import Layout, Slots

# Without noise no seed depends on the size of an order, and larger ones are fewer.
_NOISELESS_SAMPLES_AT_ONCE = 1 << 24


class _Steps:
    """What one order covers: `length` steps of some lanes, by state, in a block of slots.

    Weights are by [stream, transmitter].
    """

    def __init__(self, slots: Slots, lanes: list[list[Lane]], weights: ComplexArray, length: int, chunk: Chunk) -> None:
        self.slots = slots
        self.lanes = lanes
        self.weights = weights
        self.length = length
        self.receivers = UncodedReceivers(slots, lanes, length, chunk)
        self.is_on_air: BoolArray = self.receivers.steps > 0

    def streams(self) -> dict[int, list[Stream]]:
        by_tx: dict[int, list[Stream]] = defaultdict(list)
        lanes = [(state, lane) for state, of_state in enumerate(self.lanes) for lane in of_state]
        for (state, (part, offset)), weights in zip(lanes, self.weights.tolist(), strict=True):
            for tx in part.holders:
                by_tx[tx].append(stream_of(part, state=state, offset=offset, weight=weights[tx]))
        return by_tx


class _BuiltInAir:
    """A user's sum of the transmitters' samples is worked out only where it is sent something."""

    def __init__(self, radio: Radio, burst: _Steps, signals: dict[int, ComplexArray]) -> None:
        self.inputs = list(signals.values())
        self._txs = list(signals)
        self._radio = radio
        self._weights = burst.weights

    def gains_of(self, users: list[int]) -> tuple[ComplexArray, ComplexArray]:
        gains = self._radio.fading.first.gains[users]
        return gains[:, self._txs], gains @ self._weights.T

    def noise(self, samples: int) -> ComplexArray | None:
        return self._radio.air.noise(samples)


class _WholeSignal:
    """All of the signal goes through the air, in order of time. Each user's input is then what it has heard."""

    def __init__(self, radio: Radio, burst: _Steps, signals: dict[int, ComplexArray], per_byte: int) -> None:
        listeners = radio.air.listeners(burst.receivers.users)
        steps = burst.receivers.steps[burst.is_on_air]
        is_used = (np.arange(burst.length * per_byte) < steps[:, None] * per_byte).ravel()
        used = Rows.of(np.array([samples[is_used] for samples in signals.values()]))
        signal = Radiated(list(signals), used, burst.weights)
        reception = radio.air.carry(signal, listeners, radio.fading.first.gains[listeners])
        heard = np.zeros((len(listeners), len(is_used)), dtype=np.complex64)
        heard[:, is_used] = reception.heard
        self.inputs = list(heard)
        self._row_of = {user: row for row, user in enumerate(listeners)}
        self._known = reception.gains

    def gains_of(self, users: list[int]) -> tuple[ComplexArray, ComplexArray]:
        rows = np.array([self._row_of[user] for user in users])
        is_own = rows[:, None] == np.arange(len(self.inputs))
        return is_own.astype(np.complex64), self._known[:, rows].T

    def noise(self, samples: int) -> None:
        """The air has added it."""


def send(sending: Sending, network: Network, passes: Sequence[Sequence[Job]]) -> None:
    def radiate(burst: _Steps) -> dict[int, ComplexArray]:
        return sending.radiate(burst.slots, burst.length, burst.streams(), burst.is_on_air)

    radio = sending.radio
    caches = StateCaches(network)
    ticks = [tick for jobs in passes for tick in ticks_of(network, jobs)]
    chunk_bytes = max(job[-1].stop for jobs in passes for job in jobs) - sending.chunk.start
    bursts = _bursts(sending, caches, ticks, chunk_bytes)
    # Over a slow link, a second order would only make the first one late.
    at_once = radio.agents.calls_at_once if radio.agents.sample_pool.are_agents_local else 1
    for burst, signals in worked_ahead(bursts, radiate, lead=at_once, threads=at_once):
        hearing: Hearing
        if radio.air.needs_whole_signal:
            hearing = _WholeSignal(radio, burst, signals, sending.points.per_byte)
        else:
            hearing = _BuiltInAir(radio, burst, signals)
        served = burst.receivers.decode(hearing, sending.points)
        sending.count(on_air=int(burst.receivers.steps.sum()), served=served)


def _bursts(sending: Sending, caches: StateCaches, ticks: Sequence[Tick], chunk_bytes: int) -> Iterator[_Steps]:
    times_at_once = _times_at_once(sending, caches)
    blocks = list(_blocks(caches.layout, chunk_bytes, times_at_once))
    kept: dict[int, ComplexArray] = {}
    for first, last in blocks:
        slots = Slots(caches.layout, first, last)
        check_slots(slots)
        step = max(1, times_at_once // len(slots))
        for number, tick in enumerate(ticks):
            weights = kept[number] if number in kept else _weights(sending, tick, caches.groups_at_once)
            if len(blocks) > 1:
                kept[number] = weights
            for done in range(0, tick.length, step):
                lanes = [[Lane(part, offset + done) for part, offset in of_state] for of_state in tick.lanes]
                burst = _Steps(slots, lanes, weights, min(step, tick.length - done), sending.chunk)
                if burst.is_on_air.any():
                    yield burst


def _times_at_once(sending: Sending, caches: StateCaches) -> int:
    """Slots times bytes in a burst. Each has noise for the users of many states, which also takes memory."""
    network = caches.network
    crowding = max(1.0, caches.groups_at_once**2 / network.states)
    samples = SAMPLES_AT_ONCE if sending.radio.air.noise_amplitude else _NOISELESS_SAMPLES_AT_ONCE
    # No one transmitter is asked for more than under noise, which is well within an agent's limit.
    each = min(SAMPLES_AT_ONCE, samples / network.transmitters)
    return max(network.states, int(each / crowding / sending.points.per_byte))


def _blocks(layout: Layout, chunk_bytes: int, times_at_once: int) -> Iterator[tuple[int, int]]:
    """Ranges of leading subfiles. A short chunk leaves the later subfiles, and so their slots, empty."""
    first = 0
    end = min(layout.subfiles, chunk_bytes)
    most = min(times_at_once, subfiles.MAX_SLOT_ENTRIES // (layout.per_subfile + 1))
    while first < end:
        led = layout.slots_led_by(np.arange(first, min(end, first + most))).cumsum()
        last = first + max(1, int(np.searchsorted(led, most, side="right")))
        if led[last - first - 1]:
            yield first, last
        first = last


def _weights(sending: Sending, tick: Tick, states_at_once: int) -> ComplexArray:
    """A tick's weights by [stream, transmitter]. They serve every slot, so power is shared as in the fullest."""
    precoder = sending.radio.precoder
    estimate = sending.radio.fading.first.estimate
    widths = sorted(map(len, tick.lanes))
    streams = sum(widths[-states_at_once:])
    weights = np.zeros((len(tick.lanes), widths[-1], estimate.shape[1]), dtype=np.complex64)
    for state, lanes in enumerate(tick.lanes):
        if lanes:
            weights[state, : len(lanes)] = precoder.beams(
                estimate[[lane.part.user for lane in lanes]],
                holders=[lane.part.holders for lane in lanes],
                avoided=~np.eye(len(lanes), dtype=bool),
                noise=np.full(len(lanes), streams * sending.radio.air.noise_amplitude**2),
            )
    if sending.has_power_limit:
        weights = precoder.with_power(weights, streams)
        loads_by_state = (np.abs(weights).astype(float) ** 2).sum(axis=1)
        weights = precoder.limited(weights, loads=np.sort(loads_by_state, axis=0)[-states_at_once:].sum(axis=0))
    return np.concatenate([of_state[: len(lanes)] for of_state, lanes in zip(weights, tick.lanes, strict=True)])
