"""Sends without a code one slot at a time, for caches whose subfiles are plain runs of bytes. It sends broadcasts too.

An agent is told that users cache nothing and that each stretch is a state of its own. It then sends plain runs of
bytes, so every agent of wire version 1 can take part.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cachecast.radio.air import Radiated, equaliser
from cachecast.radio.caches.interface import Caches, Need, Slot
from cachecast.radio.mixing import Rows
from cachecast.radio.orders import worked_ahead
from cachecast.radio.uncoded.sending import SAMPLES_AT_ONCE, Sending, stream_of
from controller.delivery.schedule import Part
from controller.scheduling.pieces import SubfilePiece
from controller.scheduling.precoders import Streams
from protocol import subfiles
from protocol.array_types import BoolArray, ComplexArray
from protocol.messages import Stream

_STRETCHES_AT_ONCE = 1000


class _StreamsOnAir(NamedTuple):
    """A time in which the same streams are on the air. Stream i is `pieces[i]`, all of one size, for `needs[i]`."""

    caches: Caches
    needs: list[Need]
    pieces: list[SubfilePiece]
    weights: ComplexArray
    # By [stream, user].
    can_cancel: BoolArray


def broadcast(sending: Sending, part: Part, users: list[int]) -> None:
    """The bytes are sent once, for all who asked."""
    radio = sending.radio
    weights = radio.broadcast_weights(part)
    listeners = radio.air.listeners(users)
    gains = radio.fading.first.gains[listeners]
    step = max(1, SAMPLES_AT_ONCE // (sending.points.per_byte * max(len(users), int(np.count_nonzero(weights)))))
    rest = SubfilePiece(part, 1, 0, part.stop - part.start)
    while rest.size:
        piece, rest = rest.cut(min(step, rest.size))
        txs, samples = _radiate(sending, [([piece], weights)])
        if radio.air.needs_whole_signal:
            reception = radio.air.carry(Radiated(txs, Rows.of(samples[0]), weights), listeners, gains)
            heard = reception.heard
            known = reception.gains[0]
        else:
            heard = radio.air.hear(gains[:, txs], samples[0]).T
            known = gains @ weights[0]
        equalised = (heard * equaliser(known)[:, None]).reshape(len(listeners), piece.size, -1)
        for user, content in zip(users, sending.points.demodulate(equalised), strict=False):
            sending.chunk.received_piece(piece, user)[:] = content
        sending.count(on_air=piece.size, served=piece.size * len(users))


def send(sending: Sending, caches: Caches, slots: Iterable[Slot]) -> None:
    def radiate(batch: list[_StreamsOnAir]) -> tuple[list[int], ComplexArray]:
        return _radiate(sending, [(stretch.pieces, stretch.weights) for stretch in batch])

    most_bytes = max(1, SAMPLES_AT_ONCE // sending.points.per_byte // sending.radio.fading.power.shape[1])
    stretches = map(partial(_stretches, sending, caches, most_bytes), slots)
    batches = _batches((stretch for of_slot in stretches for stretch in of_slot), most_bytes)
    for batch, (txs, samples) in worked_ahead(batches, radiate):
        for stretch, its_samples in zip(batch, samples, strict=True):
            length = stretch.pieces[0].size * sending.points.per_byte
            _receive(sending, stretch, Radiated(txs, Rows.of(its_samples[:, :length]), stretch.weights))


def _stretches(sending: Sending, caches: Caches, most_bytes: int, slot: Slot) -> Iterator[_StreamsOnAir]:
    radio = sending.radio
    waiting = [(need, deque(need.pieces)) for need in slot.needs]
    while waiting := [(need, queue) for need, queue in waiting if queue]:
        size = min(most_bytes, *(queue[0].size for _, queue in waiting))
        pieces = []
        for _, queue in waiting:
            piece, rest = queue.popleft().cut(size)
            pieces.append(piece)
            if rest.size:
                queue.appendleft(rest)
        needs = [need for need, _ in waiting]
        users = [need.user for need in needs]
        can_cancel = np.array([caches.cached_by(need.subfile)[users] for need in needs])
        streams = Streams(
            estimate=radio.fading.first.estimate[users],
            holders=[piece.part.holders for piece in pieces],
            avoided=~can_cancel & ~np.eye(len(users), dtype=bool),
            sharers=np.full(len(users), float(len(users))),
            noise=radio.air.noise_amplitude**2,
            contents=[(piece.part.digest, need.subfile) for piece, need in zip(pieces, needs, strict=True)],
        )
        if sending.has_power_limit or radio.precoder.sets_powers:
            weights = radio.precoder.weights(streams)
        else:
            weights = radio.precoder.beams(streams.estimate, streams.holders, streams.avoided, np.zeros(len(users)))
        yield _StreamsOnAir(caches, needs, pieces, weights, can_cancel)


def _batches(stretches: Iterable[_StreamsOnAir], most_bytes: int) -> Iterator[list[_StreamsOnAir]]:
    """The stretches of each order. An order has one length for all its stretches, so the longest counts for each."""
    batch: list[_StreamsOnAir] = []
    longest = 0
    for stretch in stretches:
        longest = max(longest, stretch.pieces[0].size)
        if batch and (longest * (len(batch) + 1) > most_bytes or len(batch) == _STRETCHES_AT_ONCE):
            yield batch
            batch = []
            longest = stretch.pieces[0].size
        batch.append(stretch)
    if batch:
        yield batch


def _radiate(
    sending: Sending, stretches: list[tuple[list[SubfilePiece], ComplexArray]]
) -> tuple[list[int], ComplexArray]:
    """The transmitters that sent, and their samples by [stretch, transmitter, time]."""
    streams: dict[int, list[Stream]] = {}
    for number, (pieces, weights) in enumerate(stretches):
        for piece, by_tx in zip(pieces, weights.tolist(), strict=True):
            part = piece.part
            for tx in [tx for tx in part.holders if by_tx[tx]] or part.holders[:1]:
                stream = stream_of(part, state=number, offset=piece.offset, weight=by_tx[tx])
                streams.setdefault(tx, []).append(stream)
    slots = subfiles.Slots(subfiles.layout(len(stretches), 0), 0, 1)
    longest = max(pieces[0].size for pieces, _ in stretches)
    signals = sending.radiate(slots, longest, streams, np.ones(len(stretches), dtype=bool))
    return list(signals), np.stack([samples.reshape(len(stretches), -1) for samples in signals.values()], axis=1)


def _receive(sending: Sending, stretch: _StreamsOnAir, signal: Radiated) -> None:
    radio = sending.radio
    users = [need.user for need in stretch.needs]
    listeners = radio.air.listeners(users)
    reception = radio.air.carry(signal, listeners, radio.fading.first.gains[listeners])
    heard = reception.heard[: len(users)]
    for stream, (need, piece) in enumerate(zip(stretch.needs, stretch.pieces, strict=True)):
        if rows := np.flatnonzero(stretch.can_cancel[stream]).tolist():
            known = stretch.caches.read(sending.chunk, piece, need.subfile, readers=[users[row] for row in rows])
            heard[rows] -= reception.gains[stream, rows, None] * sending.points.modulate(known).ravel()
    size = stretch.pieces[0].size
    equalised = (heard * equaliser(reception.gains.diagonal())[:, None]).reshape(len(users), size, -1)
    for user, piece, content in zip(users, stretch.pieces, sending.points.demodulate(equalised), strict=True):
        sending.chunk.received_piece(piece, user)[:] = content
    sending.count(on_air=size, served=size * len(users))
