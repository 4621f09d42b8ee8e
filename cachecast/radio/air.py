"""Puts one chunk of every requested file on the air, block by block, and collects what users decode."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from cachecast.client import Client
from cachecast.radio.channel import Channel
from cachecast.radio.receivers import Lanes, StateCache, StateReceivers
from controller.delivery.precoders import precode
from controller.delivery.schedule import Part, Tick
from controller.network import Network
from protocol import subfiles
from protocol.arrays import ByteArray, ComplexArray, IntArray
from protocol.control import Radiate
from protocol.messages import Modulation, Signal, Stream, Transmit
from protocol.modulation import constellation
from protocol.subfiles import Slots

# From all transmitters together, in one block.
_SAMPLES_AT_ONCE = 1 << 21


class Silence(Exception):
    """Some transmitters could not send their signal."""

    def __init__(self, reasons: dict[int, str]) -> None:
        super().__init__(reasons)
        self.reasons = reasons


@dataclass
class Chunk:
    """The same stretch of every wanted file, from byte `start`: the library's version, and each user's."""

    start: int
    library: ByteArray
    library_at: dict[bytes, int]
    received: ByteArray
    received_at: IntArray

    def base_of(self, part: Part) -> int:
        return self.library_at[part.digest] + part.start - self.start


class _Precoded:
    def __init__(self, tick: Tick, air: "Air") -> None:
        self.tick = tick
        self.lanes = Lanes.of(tick, air.chunk.base_of)
        noisy = bool(air.channel.noise_amplitude)
        self.weights = precode(air.channel.gains, tick, air.network.states_per_subfile + 1, noisy)

    def streams(self, skipped: int) -> dict[int, list[Stream]]:
        by_tx: dict[int, list[Stream]] = {}
        for state, lanes in enumerate(self.tick.lanes):
            for (part, offset), weights in zip(lanes, self.weights[state].tolist(), strict=False):
                for tx in part.holders:
                    stream = Stream(*part[1:4], state, offset + skipped, weights[tx].real, weights[tx].imag)
                    by_tx.setdefault(tx, []).append(stream)
        return by_tx


@dataclass
class _Burst:
    slots: Slots
    tick: _Precoded
    steps: IntArray
    signals: Future[tuple[list[int], ComplexArray]]


class Air:
    """`on_air` counts the time that anything was sent, and `served` what users were sent, both in bytes."""

    def __init__(
        self, client: Client, network: Network, channel: Channel, modulation: Modulation, chunk: Chunk
    ) -> None:
        self.client, self.network, self.channel, self.chunk = client, network, channel, chunk
        self.modulation, self.points = modulation, constellation(modulation)
        self.layout = subfiles.layout(network.states, network.states_per_subfile)
        self.on_air = self.served = 0

    def broadcast(self, part: Part, users: IntArray) -> None:
        """One holder sends the bytes once, for all who asked."""
        tx, size = part.holders[0], part.stop - part.start
        step = max(1, _SAMPLES_AT_ONCE // (self.points.per_byte * len(users)))
        for done in range(0, size, step):
            length = min(step, size - done)
            stream = Stream(*part[1:4], 0, done, 1.0, 0.0)
            txs, signal = self._radiate(subfiles.slots(subfiles.layout(1, 0), 0, 1), length, {tx: [stream]})
            equalised = self.channel.hear(users, txs, signal[0]) / self.channel.gains[users, tx]
            at = self.chunk.received_at[users] + part.start - self.chunk.start + done + np.arange(length)[:, None]
            self.chunk.received[at] = self.points.demodulate(equalised.reshape(length, -1, len(users)).swapaxes(1, 2))
        self.on_air += size
        self.served += size * len(users)

    def recall(self, parts: Sequence[Part], chunk_bytes: int) -> None:
        """Users take the subfiles that their state caches from there."""
        chunk, layout, end = self.chunk, self.layout, min(self.layout.subfiles, chunk_bytes)
        block = max(1, _SAMPLES_AT_ONCE // (layout.per_subfile + 1))
        for first in range(0, end if layout.per_subfile else 0, block):
            holders = layout.holders(np.arange(first, min(end, first + block)))
            for state, own in groupby(sorted(parts, key=self._state_of), self._state_of):
                cached = first + np.flatnonzero((holders == state).any(axis=1))
                read = StateCache(state, layout, chunk.library).open(cached[:, None])
                for part in own:
                    size = part.stop - part.start
                    offsets = np.arange(-(-size // layout.subfiles))[:, None, None]
                    content, at = read(np.arange(len(cached)), chunk.base_of(part), part.start, offsets)
                    base = chunk.received_at[part.user] + part.start - chunk.start
                    chunk.received[base + at[at < size]] = content[at < size]

    def _state_of(self, part: Part) -> int:
        return part.user % self.network.states

    def send(self, ticks: Sequence[Tick], chunk_bytes: int) -> None:
        """The agents compute one burst while the receivers decode the one before."""
        receivers: list[StateReceivers] = []
        listening_to = None
        with ThreadPoolExecutor(1) as pool:
            bursts = self._bursts(ticks, chunk_bytes, pool)
            burst = next(bursts, None)
            while burst:
                txs, signals = burst.signals.result()
                following = next(bursts, None)
                if burst.slots is not listening_to:
                    caches = (StateCache(s, self.layout, self.chunk.library) for s in range(self.network.states))
                    receivers = [StateReceivers(cache, burst.slots, self.points) for cache in caches]
                    listening_to = burst.slots
                self._receive(burst, txs, signals, receivers)
                burst = following

    @cached_property
    def _times_at_once(self) -> int:
        """Slots times bytes in a burst. Receivers rebuild many streams for each, which also takes memory."""
        network = self.network
        crowding = max(1.0, (network.states_per_subfile + 1) ** 2 / network.states)
        return max(network.states, int(_SAMPLES_AT_ONCE / crowding / network.transmitters / self.points.per_byte))

    def _bursts(self, ticks: Sequence[Tick], chunk_bytes: int, pool: ThreadPoolExecutor) -> Iterator[_Burst]:
        blocks = list(self._blocks(chunk_bytes))
        kept = [_Precoded(tick, self) for tick in ticks] if len(blocks) > 1 else None
        for first, last in blocks:
            slots = subfiles.slots(self.layout, first, last)
            step = max(1, self._times_at_once // len(slots))
            for tick in kept or (_Precoded(tick, self) for tick in ticks):
                for done in range(0, tick.tick.length, step):
                    steps = np.arange(done, min(done + step, tick.tick.length))
                    yield _Burst(slots, tick, steps, pool.submit(self._radiate, slots, len(steps), tick.streams(done)))

    def _blocks(self, chunk_bytes: int) -> Iterator[tuple[int, int]]:
        """Ranges of leading subfiles. A short chunk leaves the later subfiles, and so their slots, empty."""
        first, end = 0, min(self.layout.subfiles, chunk_bytes)
        most = min(self._times_at_once, subfiles.MAX_SLOT_ENTRIES // (self.layout.per_subfile + 1))
        while first < end:
            led = self.layout.slots_led_by(np.arange(first, min(end, first + most))).cumsum()
            last = first + max(1, int(np.searchsorted(led, most, side="right")))
            if led[last - first - 1]:
                yield first, last
            first = last

    def _radiate(self, slots: Slots, length: int, streams: dict[int, list[Stream]]) -> tuple[list[int], ComplexArray]:
        """The transmitters that sent, and their samples by [slot, step and symbol, transmitter]."""
        orders = {
            tx: Transmit(
                states=slots.layout.states,
                states_per_subfile=slots.layout.per_subfile,
                first=slots.first,
                last=slots.last,
                length=length,
                modulation=self.modulation,
                streams=own,
            )
            for tx, own in sorted(streams.items())
        }
        signals: dict[int, Signal] = self.client.call(Radiate(orders), dict[int, Signal])
        size = len(slots) * length * self.points.per_byte * 8
        if silent := {
            tx: s.problem or "its signal is cut short" for tx, s in signals.items() if len(s.samples) != size
        }:
            raise Silence(silent)
        samples = np.stack([np.frombuffer(signal.samples, "<c8") for signal in signals.values()])
        return list(signals), np.ascontiguousarray(samples.T).reshape(len(slots), -1, len(signals))

    def _receive(self, burst: _Burst, txs: list[int], signals: ComplexArray, receivers: list[StateReceivers]) -> None:
        lanes, chunk = burst.tick.lanes, self.chunk
        used = np.zeros((len(burst.slots), len(burst.steps)), dtype=bool)
        for group, count in zip(receivers, map(len, burst.tick.tick.lanes), strict=True):
            if not count or not len(group.slots):
                continue
            own = np.s_[group.state, :count]
            users, offsets = lanes.user[own], lanes.offset[own] + burst.steps[:, None]
            at = subfiles.positions(self.layout.subfiles, group.subfiles[:, None, None], lanes.start[own], offsets)
            exists = at < lanes.size[own]
            rows = np.flatnonzero(exists.any(axis=(1, 2)))
            if not len(rows):
                continue
            at, exists, slots = at[rows], exists[rows], group.slots[rows]
            gains = burst.tick.weights @ self.channel.gains[users].T
            decoded = group.decode(self.channel.hear(users, txs, signals[slots]), gains, lanes, rows, burst.steps)
            chunk.received[(at + (chunk.received_at[users] + lanes.start[own] - chunk.start))[exists]] = decoded[exists]
            used[slots] |= exists.any(axis=2)
            self.served += int(exists.sum())
        self.on_air += int(used.sum())
