"""Decides, a fading block at a time, who is served and how fast. It knows only the present channel.

An interval is a stretch of one fading block in which the same streams are on the air. A codeword that does not
fit in one goes on in a later one, with the modulation that suits the channel then.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cachecast.radio.air import Channel
from cachecast.radio.fec import rates
from cachecast.radio.fec.decoder import SoftBits
from cachecast.radio.fec.rates import Mode
from cachecast.radio.precoders import zero_force
from controller.delivery.link import Link, costs_by_streams
from controller.delivery.schedule import Part
from protocol import fec
from protocol.arrays import ComplexArray
from protocol.messages import CodeLength, CodeRate

# About how far the codes are from capacity, which makes fewer streams pay a little sooner than in the closed form.
_CODING_GAP_DB = 3.0
_LONGEST_INTERVAL = 1 << 16
# A broadcast interleaves this many soft bits at most, over all its users.
_INTERLEAVED_BITS = 1 << 25


class Piece(NamedTuple):
    """`count` bytes of a part, every `stride`-th from its `offset`-th: some of one subfile, or of a broadcast."""

    part: Part
    stride: int
    offset: int
    count: int  # type: ignore[assignment]


@dataclass(eq=False)
class Codeword:
    """`users` are those who still lack it, `soft` what each has heard of this sending, and `earlier` of the last."""

    piece: Piece
    rate: CodeRate
    length: CodeLength
    users: list[int]
    slot: tuple[int, ...] = ()
    subfile: int = 0
    sent_bits: int = 0
    soft: SoftBits | None = None
    earlier: SoftBits | None = None


class Burst(NamedTuple):
    """Bits `start..stop` of a codeword, from symbol `at` of an interval."""

    word: Codeword
    start: int
    stop: int
    mode: Mode
    at: int

    @property
    def symbols(self) -> int:
        return -(-(self.stop - self.start) // self.mode.bits) * self.mode.repeat


@dataclass
class Interval:
    """Stream i is for `users[i]`, or else one stream is for all. Any further users only listen."""

    length: int
    users: list[int]
    gains: ComplexArray
    weights: ComplexArray
    bursts: list[list[Burst]]
    sinr: SoftBits
    # Each stream's state. Empty for a broadcast.
    states: list[int]


@dataclass(eq=False)
class Backlog:
    """What one user is still to be sent in one slot: codewords that exist, and then bytes that have none yet."""

    user: int
    slot: tuple[int, ...]
    subfile: int
    words: deque[Codeword] = field(default_factory=deque)
    pieces: deque[Piece] = field(default_factory=deque)

    @property
    def holders(self) -> tuple[int, ...]:
        return (self.words[0].piece if self.words else self.pieces[0]).part.holders

    @property
    def size(self) -> float:
        begun = sum(word.piece.count * (1 - word.sent_bits / word.length) for word in self.words)
        return begun + sum(piece.count for piece in self.pieces)

    def fill(self, sinr_db: float, length: int) -> list[Burst]:
        """Its next bursts, for as long as they come from the same holders."""
        bursts, at, holders = [], 0, self.holders
        while (self.words or self.pieces) and self.holders == holders:
            if not self.words:
                if not (mode := rates.fastest(sinr_db)) or length - at < mode.repeat:
                    break
                self.words.append(self._next_word(mode.rate))
            word = self.words[0]
            if not (mode := rates.fastest(sinr_db, word.rate, word.length)) or length - at < mode.repeat:
                break
            stop = min(word.length, word.sent_bits + (length - at) // mode.repeat * mode.bits)
            bursts.append(Burst(word, word.sent_bits, stop, mode, at))
            at, word.sent_bits = at + bursts[-1].symbols, stop % word.length
            if stop == word.length:
                self.words.popleft()
        return bursts

    def symbols_to_finish(self, sinr_db: float, most: int) -> int:
        """With the present holders, if that is within `most`."""
        if (mode := rates.fastest(sinr_db)) is None or (
            len(self.pieces) == 1 and 8 * self.pieces[0].count > most * mode.efficiency
        ):
            return most
        words = deque(dataclasses.replace(word) for word in self.words)
        trial = Backlog(self.user, self.slot, self.subfile, words, deque(self.pieces))
        holders, bursts = self.holders, trial.fill(sinr_db, most)
        is_over = not (trial.words or trial.pieces) or trial.holders != holders
        return bursts[-1].at + bursts[-1].symbols if is_over else most

    def _next_word(self, rate: CodeRate) -> Codeword:
        first, length, rest = _cut(self.pieces.popleft(), rate)
        if rest.count:
            self.pieces.appendleft(rest)
        return Codeword(first, rate, length, [self.user], self.slot, self.subfile)


def _cut(piece: Piece, rate: CodeRate) -> tuple[Piece, CodeLength, Piece]:
    length = rates.shortest_code(rate, piece.count)
    count = min(piece.count, fec.payload_bytes(rate, length))
    rest = Piece(piece.part, piece.stride, piece.offset + count * piece.stride, piece.count - count)
    return Piece(piece.part, piece.stride, piece.offset, count), length, rest


class Scheduler:
    """`caution_db` is taken off every SINR, for a channel that has proved worse than it was said to be."""

    def __init__(self, channel: Channel, link: Link, coherence: int) -> None:
        self.channel, self.link, self.coherence = channel, link, coherence
        self.clock, self.caution_db = 0, 0.0
        self._block, self._fading = -1, dict[int, tuple[ComplexArray, ComplexArray]]()

    def slot(self, backlogs: dict[int, list[Backlog]]) -> Iterator[Interval]:
        """Serves the backlogs of one slot, by state, until none is left."""
        while waiting := {
            state: own for state, all_own in backlogs.items() if (own := [b for b in all_own if b.words or b.pieces])
        }:
            backlogs, runs = waiting, {state: self._next_run(own, len(waiting)) for state, own in waiting.items()}
            served, states = (
                [b for run in runs.values() for b in run],
                [state for state, run in runs.items() for _ in run],
            )
            users, gains, estimate = self._channel_of([backlog.user for backlog in served])
            weights, done = np.zeros((len(served), gains.shape[1]), dtype=np.complex64), 0
            for run in runs.values():
                beams = zero_force(estimate[done : done + len(run)], [backlog.holders for backlog in run])
                beams /= np.linalg.norm(beams, axis=1, keepdims=True) * math.sqrt(len(runs) * len(run))
                weights[done : done + len(run)] = beams
                done += len(run)
            powers = np.abs(weights @ gains[: len(served)].T).astype(float) ** 2
            leaks = (powers * (np.equal.outer(states, states) ^ np.eye(len(served), dtype=bool))).sum(axis=0)
            sinr = (powers.diagonal() / (1 / self.link.snr + leaks)).clip(1e-12, 1e6)
            assumed = (10 * np.log10(sinr) - self.caution_db).tolist()
            length = self._block_left()
            for backlog, sinr_db in zip(served, assumed, strict=True):
                length = backlog.symbols_to_finish(sinr_db, length)
            bursts = [backlog.fill(sinr_db, length) for backlog, sinr_db in zip(served, assumed, strict=True)]
            self.clock += length
            yield Interval(length, users, gains, weights, bursts, sinr.astype(np.float32), states)

    def broadcast(self, part: Part, users: list[int]) -> Iterator[Interval]:
        rest = Piece(part, 1, 0, part.stop - part.start)
        while rest.count:
            most = max(8, min(512, _INTERLEAVED_BITS // len(users) // rates.LENGTHS[-1]))
            mode, words = self._broadcast_mode(users, min(rest.count, 200 * most)), list[Codeword]()
            while rest.count and len(words) < most:
                first, length, rest = _cut(rest, mode.rate)
                words.append(Codeword(first, mode.rate, length, list(users)))
            yield from self._interleaved(words, users, mode)

    def broadcast_again(self, words: list[Codeword]) -> Iterator[Interval]:
        for rate in dict.fromkeys(word.rate for word in words):
            own = [word for word in words if word.rate == rate]
            users = sorted({user for word in own for user in word.users})
            yield from self._interleaved(own, users, self._broadcast_mode(users, sum(w.piece.count for w in own), rate))

    def _broadcast_mode(self, users: list[int], size: int, rate: CodeRate | None = None) -> Mode:
        return rates.for_broadcast(self.link.snr_db - self.caution_db, len(users), 8 * size, self.coherence, rate)

    def _interleaved(self, words: list[Codeword], users: list[int], mode: Mode) -> Iterator[Interval]:
        fading_blocks = sum(word.length for word in words) / mode.bits * mode.repeat / self.coherence
        slices = next((count for count in (1, 2, 3, 4, 6, 8, 12) if count >= fading_blocks), rates.SLICES)
        todo = deque(
            (word, word.length * at // slices, word.length * (at + 1) // slices)
            for at in range(slices)
            for word in words
        )
        while todo:
            (listeners, gains, _), room, at, bursts = self._channel_of(users), self._block_left(), 0, []
            while todo and room - at >= mode.repeat:
                word, start, end = todo.popleft()
                bursts.append(
                    Burst(word, start, stop := min(end, start + (room - at) // mode.repeat * mode.bits), mode, at)
                )
                at += bursts[-1].symbols
                if stop < end:
                    todo.appendleft((word, stop, end))
            weights = np.zeros((1, gains.shape[1]), dtype=np.complex64)
            weights[0, tx := words[0].piece.part.holders[0]] = 1
            self.clock += (length := room if todo else at)
            sinr = (np.abs(gains[:, tx]).astype(float) ** 2 * self.link.snr).clip(1e-12, 1e6).astype(np.float32)
            yield Interval(length, listeners, gains, weights, [bursts], sinr, [])

    def _next_run(self, backlogs: list[Backlog], states: int) -> list[Backlog]:
        """Those with the fewest holders go first, and among them those with the most left, so that all end together."""
        backlogs.sort(key=lambda backlog: (len(backlog.holders), -backlog.size))
        link = Link(max(-100, self.link.snr_db - _CODING_GAP_DB - self.caution_db), csi_error=self.link.csi_error)
        return backlogs[: len(costs_by_streams(link, states, len(backlogs[0].holders)))]

    def _block_left(self) -> int:
        return min(_LONGEST_INTERVAL, self.coherence - self.clock % self.coherence)

    def _channel_of(self, served: Sequence[int]) -> tuple[list[int], ComplexArray, ComplexArray]:
        """The listeners, their gains in the present fading block, and the precoders' estimate of those."""
        if self._block != (block := self.clock // self.coherence):
            self._block, self._fading = block, {}
        users = list(dict.fromkeys([*served, *self.channel.recorded_users]))
        if new := [user for user in users if user not in self._fading]:
            gains = self.channel.fade(len(new))
            self._fading |= zip(new, zip(gains, self.channel.estimate_of(gains), strict=True), strict=True)
        both = np.array([self._fading[user] for user in users])
        return users, both[:, 0], both[:, 1]
