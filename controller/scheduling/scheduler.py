"""Decides, a fading block at a time, who is served and how fast. It knows only the present channel.

An interval is a stretch of one fading block in which the same streams are on the air.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from controller.delivery import broadcast
from controller.delivery.schedule import Part
from controller.scheduling import user_choice
from controller.scheduling.backlog import Backlog, Burst, Codeword, first_word, fitting_burst
from controller.scheduling.channel import Channel
from controller.scheduling.link_adaptation import LinkAdaptation, decibels
from controller.scheduling.pieces import SubfilePiece
from controller.scheduling.precoders import Streams
from controller.scheduling.user_choice import Runs
from protocol import modes
from protocol.array_types import BoolArray, ComplexArray, FloatArray
from protocol.messages import CodeRate
from protocol.modes import Mode

_LONGEST_INTERVAL = 1 << 16
# After so many intervals in a row in which nothing could be sent, a slot's users are served one at a time.
_IDLE_BEFORE_ALONE = 4
# After so many more, a user is given up. One whose mean SINR is just enough gets that far once in 10^50 times.
_IDLE_BEFORE_GIVING_UP = 256
# A broadcast interleaves this many soft bits at most, over all its users, in this range of codewords.
_INTERLEAVED_BITS = 1 << 25
_FEWEST_WORDS = 8
_MOST_WORDS = 512
_TYPICAL_PAYLOAD = 200


@dataclass(kw_only=True, slots=True)
class Interval:
    """Stream i is for `users[i]`, or else one stream is for all. Any further users only listen."""

    length: int
    users: list[int]
    gains: ComplexArray
    weights: ComplexArray
    bursts: list[list[Burst]]
    # For each user who is served, as the transmitters expect them.
    signal: FloatArray
    interference: FloatArray | float
    sinr: FloatArray
    # By [stream, user]. None for a broadcast.
    can_cancel: BoolArray | None = None
    # Which slot or broadcast it belongs to, and the group of each stream. A slot's groups go side by side.
    turn: int
    groups: list[int]
    # The transmitters that have something to send.
    senders: list[int] = field(init=False)

    def __post_init__(self) -> None:
        if not all(self.bursts):
            self.weights[[not bursts for bursts in self.bursts]] = 0
        self.senders = np.nonzero(self.weights.any(axis=0))[0].tolist()

    def ended_words(self) -> list[Codeword]:
        """The codewords whose last bit is sent in this interval."""
        return [burst.word for bursts in self.bursts for burst in bursts if burst.stop == burst.word.bits]


class Scheduler:
    def __init__(self, channel: Channel, adaptation: LinkAdaptation, coherence: int) -> None:
        self._channel = channel
        self._adaptation = adaptation
        self._coherence = coherence
        self._clock = 0
        self._turn = 0
        # Users to whom nothing could be sent for too long.
        self.given_up: set[int] = set()

    def slot(self, backlogs: list[Backlog]) -> Iterator[Interval]:
        """Serves the backlogs of one slot until none is left."""
        self._turn += 1
        by_group: dict[int, list[Backlog]] = {}
        for backlog in backlogs:
            if backlog.size and backlog.user not in self.given_up:
                by_group.setdefault(backlog.seat.group, []).append(backlog)
        groups = list(by_group.values())
        idle = 0
        while groups and idle < _IDLE_BEFORE_ALONE:
            chosen = self._choose(groups)
            interval = self._serve(chosen, [run[0].seat.group for run in chosen for _ in run])
            idle = 0 if interval.senders else idle + 1
            yield interval
            groups = [left for group in groups if (left := [backlog for backlog in group if backlog.size])]
        for group in groups:
            for backlog in group:
                yield from self._alone(backlog)

    def broadcast(self, part: Part, users: list[int]) -> Iterator[Interval]:
        rest = SubfilePiece(part, 1, 0, part.stop - part.start)
        most = max(_FEWEST_WORDS, min(_MOST_WORDS, _INTERLEAVED_BITS // len(users) // modes.LENGTHS[-1]))
        while rest.size:
            mode = self._broadcast_mode(part, users, min(rest.size, _TYPICAL_PAYLOAD * most))
            words: list[Codeword] = []
            while rest.size and len(words) < most:
                word, rest = first_word(rest, mode.rate, list(users))
                words.append(word)
            yield from self._interleaved(words, users, mode)

    def broadcast_again(self, failed: list[Codeword]) -> Iterator[Interval]:
        """The codewords are all of one part."""
        for rate in dict.fromkeys(word.rate for word in failed):
            words = [word for word in failed if word.rate == rate]
            users = sorted({user for word in words for user in word.users})
            mode = self._broadcast_mode(words[0].piece.part, users, sum(word.piece.size for word in words), rate)
            yield from self._interleaved(words, users, mode)

    def sounding(self, part: Part, users: list[int]) -> Interval:
        """An interval with no data, and one stream for pilots to be sent on."""
        interval = self._for_all(part, users, bursts=[], length=0)
        interval.weights = self._channel.broadcast_weights(part)
        interval.senders = np.flatnonzero(interval.weights[0]).tolist()
        return interval

    def _choose(self, groups: Runs) -> Runs:
        channel = self._channel
        if groups[0][0].seat.caches.fixes_runs:
            # An array has said who is served together.
            return groups
        if channel.fading.is_even and channel.precoder.is_as_modelled:
            return user_choice.by_formula(groups, self._adaptation)
        return user_choice.by_channel(groups, self._adaptation, channel, self._block)

    def _alone(self, backlog: Backlog) -> Iterator[Interval]:
        self._turn += 1
        period = self._channel.fading.source.period
        # Gains that repeat have shown all that they will in one period.
        patience = (period + 1) * math.ceil(self._coherence / _LONGEST_INTERVAL) if period else _IDLE_BEFORE_GIVING_UP
        idle = 0
        while backlog.size and backlog.user not in self.given_up:
            interval = self._serve([[backlog]], [backlog.seat.group])
            idle = 0 if interval.senders else idle + 1
            if idle > patience:
                self.given_up.add(backlog.user)
            yield interval

    def _serve(self, chosen: Runs, groups: list[int]) -> Interval:
        channel = self._channel
        served = [backlog for run in chosen for backlog in run]
        users = [backlog.user for backlog in served]
        listeners = channel.listeners(users)
        fade = channel.fading.in_block(self._block, listeners)
        can_cancel = np.array([backlog.seat.caches.cached_by(backlog.seat.subfile) for backlog in served]).take(
            users, axis=1
        )
        avoided = ~can_cancel
        avoided.flat[:: len(users) + 1] = False

        # Each group has an equal share of the power, which its streams share equally.
        sharers = np.array([len(chosen) * len(run) for run in chosen for _ in run], dtype=float)
        holders = [backlog.holders for backlog in served]
        prices = np.array([backlog.price for backlog in served]) if channel.precoder.limits_each else None
        contents = [backlog.content for backlog in served] if channel.precoder.limits_each else ()
        streams = Streams(
            estimate=fade.estimate,
            holders=holders,
            avoided=avoided,
            sharers=sharers,
            noise=self._adaptation.noise,
            prices=prices,
            contents=contents,
        )
        weights = channel.precoder.weights(streams)
        powers = np.abs(weights @ fade.gains[: len(users)].T).astype(float) ** 2
        interference = (powers * avoided).sum(axis=0)
        sinr = self._adaptation.sinr(powers.diagonal(), interference)

        assumed = (10 * np.log10(sinr) - self._adaptation.caution_db).tolist()
        length = self._symbols_left_in_block()
        for backlog, sinr_db in zip(served, assumed, strict=True):
            length = backlog.symbols_to_finish(sinr_db, length)
        self._clock += length
        return Interval(
            length=length,
            users=listeners,
            gains=fade.gains,
            weights=weights,
            bursts=[backlog.fill(sinr_db, length) for backlog, sinr_db in zip(served, assumed, strict=True)],
            signal=powers.diagonal(),
            interference=interference,
            sinr=sinr,
            can_cancel=can_cancel,
            turn=self._turn,
            groups=groups,
        )

    def _broadcast_mode(self, part: Part, users: list[int], size: int, rate: CodeRate | None = None) -> Mode:
        power = self._channel.fading.source.heard_power(users, self._channel.broadcast_weights(part)[0])
        weakest = float(power.min())
        snr_db = self._adaptation.snr_db + decibels(weakest)
        if self._adaptation.pilots:
            snr_db = decibels(self._adaptation.sinr(np.array([weakest]), 0.0).item())
        weak_users = int((power <= weakest * 10 ** (broadcast.WEAK_WITHIN_DB / 10)).sum())
        snr_db -= self._adaptation.caution_db
        return broadcast.best_mode(snr_db, weak_users, bits=8 * size, coherence=self._coherence, rate=rate)[0]

    def _interleaved(self, words: list[Codeword], users: list[int], mode: Mode) -> Iterator[Interval]:
        """The intervals of a broadcast. Each codeword is cut into slices that go out in different fading blocks."""
        self._turn += 1
        fading_blocks = sum(word.length for word in words) / mode.bits * mode.repeat / self._coherence
        slices = next((count for count in (1, 2, 3, 4, 6, 8, 12) if count >= fading_blocks), broadcast.SLICES)
        todo = deque(
            (word, word.length * at // slices, word.length * (at + 1) // slices)
            for at in range(slices)
            for word in words
        )
        while todo:
            room = self._symbols_left_in_block()
            used = 0
            bursts = []
            while todo and room - used >= mode.repeat:
                word, start, end = todo.popleft()
                burst = fitting_burst(word, start, end, mode, at=used, room=room)
                bursts.append(burst)
                used += burst.symbols
                if burst.stop < end:
                    todo.appendleft((word, burst.stop, end))
            yield self._for_all(words[0].piece.part, users, bursts=bursts, length=room if todo else used)

    def _for_all(self, part: Part, users: list[int], *, bursts: list[Burst], length: int) -> Interval:
        listeners = self._channel.listeners(users)
        gains = self._channel.fading.in_block(self._block, listeners).gains
        weights = self._channel.broadcast_weights(part)
        signal = np.abs(gains[: len(users)] @ weights[0]).astype(float) ** 2
        self._clock += length
        return Interval(
            length=length,
            users=listeners,
            gains=gains,
            weights=weights,
            bursts=[bursts],
            signal=signal,
            interference=0.0,
            sinr=self._adaptation.sinr(signal, 0.0),
            turn=self._turn,
            groups=[0],
        )

    @property
    def _block(self) -> int:
        return self._clock // self._coherence

    def _symbols_left_in_block(self) -> int:
        return min(_LONGEST_INTERVAL, self._coherence - self._clock % self._coherence)
