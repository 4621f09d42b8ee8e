"""Puts one chunk of every requested file on the air with no code, block by block, and collects what users decode."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cachecast.client import Client
from cachecast.radio.caches import Chunk
from cachecast.radio.channel import Channel
from cachecast.radio.orders import one_ahead, radiate
from cachecast.radio.receivers import Receivers
from controller.delivery.precoders import precode
from controller.delivery.schedule import Part, Tick
from controller.network import Network
from protocol import subfiles
from protocol.arrays import BoolArray, ComplexArray, IntArray
from protocol.messages import Modulation, Stream, Transmit
from protocol.modulation import constellation
from protocol.subfiles import Slots

# From all transmitters together, in one block.
_SAMPLES_AT_ONCE = 1 << 21


@dataclass
class _Burst:
    """`length` steps of a tick, from its `done`-th, in one block of slots."""

    slots: Slots
    tick: Tick
    weights: ComplexArray
    done: int
    length: int

    def streams(self) -> dict[int, list[Stream]]:
        by_tx: dict[int, list[Stream]] = {}
        for state, lanes in enumerate(self.tick.lanes):
            for (part, offset), weights in zip(lanes, self.weights[state].tolist(), strict=False):
                for tx in part.holders:
                    stream = Stream(*part[1:4], state, offset + self.done, weights[tx].real, weights[tx].imag)
                    by_tx.setdefault(tx, []).append(stream)
        return by_tx


class UncodedAir:
    """`on_air` counts the time that anything was sent, and `served` what users were sent, both in bytes."""

    def __init__(
        self,
        client: Client,
        network: Network,
        channel: Channel,
        modulation: Modulation,
        chunk: Chunk,
        advance: Callable[[int], None],
    ) -> None:
        self.client, self.network, self.channel, self.chunk, self._advance = client, network, channel, chunk, advance
        self.modulation, self.points = modulation, constellation(modulation)
        self.layout = subfiles.layout(network.states, network.states_per_subfile)
        self.on_air = self.served = 0

    def broadcast(self, part: Part, users: list[int]) -> None:
        """One holder sends the bytes once, for all who asked."""
        tx, size = part.holders[0], part.stop - part.start
        step = max(1, _SAMPLES_AT_ONCE // (self.points.per_byte * len(users)))
        for done in range(0, size, step):
            length = min(step, size - done)
            streams = {tx: [Stream(*part[1:4], 0, done, 1.0, 0.0)]}
            txs, signal = self._radiate(subfiles.slots(subfiles.layout(1, 0), 0, 1), length, streams)
            if self.channel.needs_whole_signal:
                heard = self._carry(users, txs, signal[0])[:, : len(users)]
            else:
                heard = self.channel.hear(np.array(users), txs, signal[0])
            equalised = (heard / self.channel.gains[users, tx]).T.reshape(len(users), length, -1)
            for user, content in zip(users, self.points.demodulate(equalised), strict=True):
                self.chunk.received_bytes(part, user)[done : done + length] = content
        self.on_air += size
        self.served += size * len(users)
        self._advance(size * len(users))

    def send(self, ticks: Sequence[Tick], chunk_bytes: int) -> None:
        receivers = None
        bursts = self._bursts(ticks, chunk_bytes)
        for burst, (txs, signals) in one_ahead(bursts, lambda b: self._radiate(b.slots, b.length, b.streams())):
            if receivers is None or receivers.slots is not burst.slots:
                receivers = Receivers(burst.slots, self.chunk, self.points)
            self._receive(burst, txs, signals, receivers)

    @cached_property
    def _times_at_once(self) -> int:
        """Slots times bytes in a burst. Receivers rebuild many streams for each, which also takes memory."""
        network = self.network
        crowding = max(1.0, (network.states_per_subfile + 1) ** 2 / network.states)
        return max(network.states, int(_SAMPLES_AT_ONCE / crowding / network.transmitters / self.points.per_byte))

    def _bursts(self, ticks: Sequence[Tick], chunk_bytes: int) -> Iterator[_Burst]:
        def weights_of(tick: Tick) -> ComplexArray:
            noisy = bool(self.channel.noise_amplitude)
            return precode(self.channel.estimate, tick, self.network.states_per_subfile + 1, noisy)

        blocks = list(self._blocks(chunk_bytes))
        kept = list(map(weights_of, ticks)) if len(blocks) > 1 else None
        for first, last in blocks:
            slots = subfiles.slots(self.layout, first, last)
            step = max(1, self._times_at_once // len(slots))
            for tick, weights in zip(ticks, kept or map(weights_of, ticks), strict=True):
                for done in range(0, tick.length, step):
                    yield _Burst(slots, tick, weights, done, min(step, tick.length - done))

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
            for tx, own in streams.items()
        }
        count = len(slots) * length * self.points.per_byte
        signals = radiate(self.client, orders, dict.fromkeys(orders, count))
        samples = np.empty((count, len(signals)), dtype=np.complex64)
        # In stretches that fit the processor's cache.
        for at in range(0, count, 1024):
            samples[at : at + 1024] = np.array([signal[at : at + 1024] for signal in signals.values()]).T
        return list(signals), samples.reshape(len(slots), -1, len(signals))

    def _carry(self, users: list[int], txs: list[int], signals: ComplexArray) -> ComplexArray:
        """By [time, user], with `users` first."""
        listeners = list(dict.fromkeys([*users, *self.channel.recorded_users]))
        return self.channel.carry(listeners, self.channel.gains[listeners], txs, np.ascontiguousarray(signals.T)).T

    def _receive(self, burst: _Burst, txs: list[int], signals: ComplexArray, receivers: Receivers) -> None:
        count, tick, served = self.layout.subfiles, burst.tick, self.served
        used = np.zeros((len(burst.slots), burst.length), dtype=bool)
        # For each state that is sent anything: the rows of its slots that carry some, and which bytes exist.
        wanted: dict[int, tuple[IntArray | None, list[BoolArray | None]]] = {}
        for state, (lanes, (where, sent)) in enumerate(zip(tick.lanes, burst.slots.by_state, strict=True)):
            exist = [
                subfiles.existing(p.stop - p.start, count, sent, p.start, at + burst.done, burst.length)
                for p, at in lanes
            ]
            if any(exists is None for exists in exist) and len(where):
                used[where], wanted[state] = True, (None, exist)
            elif exist and len(where) and (busy := np.logical_or.reduce(np.array(exist))).any():
                used[where] |= busy
                wanted[state] = np.flatnonzero(busy.any(axis=1)), exist
        hear = self._hearing(burst, txs, signals, used)
        rebuilt = [receivers.rebuild(state, lanes, burst.done, burst.length) for state, lanes in enumerate(tick.lanes)]
        for state, (rows, exist) in wanted.items():
            lanes, kept = tick.lanes[state], np.s_[:] if rows is None else rows
            users, (where, sent) = np.array([lane.part.user for lane in lanes]), burst.slots.by_state[state]
            gains = (burst.weights.reshape(-1, burst.weights.shape[-1]) @ self.channel.gains[users].T).reshape(
                len(tick.lanes), -1, len(users)
            )
            heard = hear(users, where[kept])
            heard -= receivers.interference(state, rebuilt, gains, signals.shape[1])[kept]
            heard *= 1 / gains[state].diagonal()
            decoded = self.points.demodulate(heard.reshape(len(heard), burst.length, -1, len(users)).swapaxes(2, 3))
            for lane, ((part, offset), exists) in enumerate(zip(lanes, exist, strict=True)):
                target, own = self.chunk.received_bytes(part, part.user), None if exists is None else exists[kept]
                subfiles.scatter(target, count, sent[kept], part.start, offset + burst.done, decoded[..., lane], own)
                self.served += len(heard) * burst.length if own is None else int(own.sum())
        self.on_air += int(used.sum())
        self._advance(self.served - served)

    def _hearing(
        self, burst: _Burst, txs: list[int], signals: ComplexArray, used: BoolArray
    ) -> Callable[[IntArray, IntArray], ComplexArray]:
        """What some users hear in some slots. The built-in channel works out only that, which is far less."""
        if not self.channel.needs_whole_signal:
            return lambda users, slots: self.channel.hear(users, txs, signals.take(slots, axis=0))
        listeners, on_air = (
            [lane.part.user for lanes in burst.tick.lanes for lane in lanes],
            used.repeat(self.points.per_byte, axis=1),
        )
        heard = np.zeros((*on_air.shape, len(listeners)), dtype=np.complex64)
        if on_air.any():
            heard[on_air] = self._carry(listeners, txs, signals[on_air])[:, : len(listeners)]
        return lambda users, slots: heard[slots].take([listeners.index(user) for user in users.tolist()], axis=-1)
