"""Puts one chunk of every requested file on the air with no code, block by block, and collects what users decode."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from cachecast.client import Client
from cachecast.radio.air import Channel
from cachecast.radio.caches import Chunk
from cachecast.radio.orders import one_ahead, radiate
from cachecast.radio.precoders import precode
from cachecast.radio.uncoded.receivers import Receivers
from controller.delivery.schedule import Part, Tick
from controller.network import Network
from protocol import subfiles
from protocol.arrays import BoolArray, ComplexArray, IntArray
from protocol.messages import Modulation, Stream, Transmit
from protocol.modulation import constellation
from protocol.subfiles import Places, Slots

# From all transmitters together, in one block. Under noise the blocks decide which draw each sample gets, so
# their size is part of what a seed means. Without noise they are larger, which saves orders.
_SAMPLES_AT_ONCE, _NOISELESS_SAMPLES_AT_ONCE = 1 << 21, 1 << 22


class _Burst:
    """`length` steps of a tick, from its `done`-th, in one block of slots."""

    def __init__(self, slots: Slots, tick: Tick, weights: ComplexArray, done: int, length: int) -> None:
        self.slots, self.tick, self.weights, self.done, self.length = slots, tick, weights, done, length
        # By [slot, step], whether anything is sent. By state, each lane's places, and its slots that carry any.
        self.used = np.zeros((len(slots), length), dtype=bool)
        self.places: list[list[Places]] = []
        self.rows: dict[int, IntArray | slice] = {}
        for state, (lanes, (where, sent)) in enumerate(zip(tick.lanes, slots.by_state, strict=True)):
            shapes = [(part.start, part.stop, offset + done) for part, offset in lanes]
            places = {shape: Places(slots.layout.subfiles, sent, *shape, length) for shape in set(shapes)}
            self.places.append([places[shape] for shape in shapes])
            masks = [own.exists for own in places.values() if own.exists is not None]
            if len(masks) < len(places) and len(where):
                self.used[where], self.rows[state] = True, np.s_[:]
            elif any(len(own.existing) for own in places.values()):
                busy = np.logical_or.reduce(masks)
                self.rows[state] = rows = np.flatnonzero(busy.any(axis=1))
                self.used[where[rows]] |= busy[rows]
        self.is_on_air: BoolArray = np.logical_or.reduce(self.used, axis=1)

    def streams(self) -> dict[int, list[Stream]]:
        by_tx: dict[int, list[Stream]] = {}
        for state, lanes in enumerate(self.tick.lanes):
            for (part, offset), places, weights in zip(
                lanes, self.places[state], self.weights[state].tolist(), strict=False
            ):
                for tx in part.holders if len(places.existing) else ():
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
            txs, signal = self._radiate(subfiles.slots(subfiles.layout(1, 0), 0, 1), length, streams, np.ones(1, bool))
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
        for burst, (txs, signals) in one_ahead(
            bursts, lambda b: self._radiate(b.slots, b.length, b.streams(), b.is_on_air)
        ):
            if receivers is None or receivers.slots is not burst.slots:
                receivers = Receivers(burst.slots, self.chunk, self.points)
            self._receive(burst, txs, signals, receivers)

    @cached_property
    def _times_at_once(self) -> int:
        """Slots times bytes in a burst. Receivers rebuild many streams for each, which also takes memory."""
        network = self.network
        crowding = max(1.0, (network.states_per_subfile + 1) ** 2 / network.states)
        samples = _SAMPLES_AT_ONCE if self.channel.noise_amplitude else _NOISELESS_SAMPLES_AT_ONCE
        # No one transmitter is asked for more than under noise, which is well within an agent's limit.
        each = min(_SAMPLES_AT_ONCE, samples / network.transmitters)
        return max(network.states, int(each / crowding / self.points.per_byte))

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
                    if (burst := _Burst(slots, tick, weights, done, min(step, tick.length - done))).rows:
                        yield burst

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

    def _radiate(
        self, slots: Slots, length: int, streams: dict[int, list[Stream]], is_on_air: BoolArray
    ) -> tuple[list[int], ComplexArray]:
        """The transmitters that sent, and their samples by [slot on the air, step and symbol, transmitter]."""
        only = b"" if is_on_air.all() else np.packbits(is_on_air).tobytes()
        orders = {
            tx: Transmit(
                states=slots.layout.states,
                states_per_subfile=slots.layout.per_subfile,
                first=slots.first,
                last=slots.last,
                length=length,
                modulation=self.modulation,
                streams=own,
                only=only,
            )
            for tx, own in streams.items()
        }
        width = length * self.points.per_byte
        count = int(is_on_air.sum()) * width
        signals = radiate(self.client, orders, dict.fromkeys(orders, count), len(slots) * width)
        signals |= {tx: own.reshape(-1, width)[is_on_air].ravel() for tx, own in signals.items() if len(own) > count}
        samples = np.empty((count, len(signals)), dtype=np.complex64)
        # In stretches that fit the processor's cache.
        for at in range(0, count, 2048):
            stretch = np.concatenate([signal[at : at + 2048] for signal in signals.values()])
            samples[at : at + 2048].view(np.uint64)[:] = stretch.view(np.uint64).reshape(len(signals), -1).T
        return list(signals), samples.reshape(-1, width, len(signals))

    def _carry(self, users: list[int], txs: list[int], signals: ComplexArray) -> ComplexArray:
        """By [time, user], with `users` first."""
        listeners = list(dict.fromkeys([*users, *self.channel.recorded_users]))
        return self.channel.carry(listeners, self.channel.gains[listeners], txs, np.ascontiguousarray(signals.T)).T

    def _receive(self, burst: _Burst, txs: list[int], signals: ComplexArray, receivers: Receivers) -> None:
        tick, served, row_of = burst.tick, self.served, burst.is_on_air.cumsum() - 1
        hear = self._hearing(burst, txs, signals)
        rebuilt = [receivers.rebuild(state, lanes, burst.places[state]) for state, lanes in enumerate(tick.lanes)]
        for state, rows in burst.rows.items():
            lanes, where = tick.lanes[state], burst.slots.by_state[state][0]
            users = np.array([lane.part.user for lane in lanes])
            gains = burst.weights.reshape(-1, burst.weights.shape[-1]) @ self.channel.gains[users].T
            gains = gains.reshape(len(tick.lanes), -1, len(users))
            heard = hear(users, row_of.take(where[rows]))
            receivers.cancel(state, heard, rows, rebuilt, gains)
            heard *= 1 / gains[state].diagonal()
            decoded = np.empty((len(lanes), len(where), burst.length), dtype=np.uint8)
            by_user = self.points.demodulate(heard.reshape(len(heard), burst.length, -1, len(users)).swapaxes(2, 3))
            decoded[:, rows] = by_user.transpose(2, 0, 1)
            for (part, _), places, content in zip(lanes, burst.places[state], decoded, strict=True):
                self.chunk.received_bytes(part, part.user)[places.existing] = places.only_existing(content)
                self.served += len(places.existing)
        self.on_air += int(burst.used.sum())
        self._advance(self.served - served)

    def _hearing(
        self, burst: _Burst, txs: list[int], signals: ComplexArray
    ) -> Callable[[IntArray, IntArray], ComplexArray]:
        """What some users hear in some rows of the signals. The built-in channel works out only that."""
        if not self.channel.needs_whole_signal:
            return lambda users, rows: self.channel.hear(users, txs, signals.take(rows, axis=0))
        listeners = [lane.part.user for lanes in burst.tick.lanes for lane in lanes]
        on_air = burst.used[burst.is_on_air].repeat(self.points.per_byte, axis=1)
        heard = np.zeros((*on_air.shape, len(listeners)), dtype=np.complex64)
        heard[on_air] = self._carry(listeners, txs, signals[on_air])[:, : len(listeners)]
        return lambda users, rows: heard[rows].take([listeners.index(user) for user in users.tolist()], axis=-1)
