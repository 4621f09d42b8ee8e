"""Gets the chunks of one round through noise: all of each once, and then again what failed its CRC."""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from cachecast.radio.air import Radiated, Reception
from cachecast.radio.chunk import Chunk
from cachecast.radio.code import NO_LINK
from cachecast.radio.fec.orders import radiate_intervals, signals_of
from cachecast.radio.fec.receivers import CodedReceivers, Decoded, Received, measured_sinr
from cachecast.radio.fec.usage import CodeUsage
from cachecast.radio.mixing import Rows
from cachecast.radio.orders import worked_ahead
from cachecast.radio.radio import Radio
from cachecast.radio.transmissions import Transmissions
from controller.delivery import reach
from controller.delivery.link import Link
from controller.delivery.schedule import Part
from controller.scheduling.backlog import Backlog, Codeword, Seat
from controller.scheduling.link_adaptation import LinkAdaptation, decibels
from controller.scheduling.scheduler import Interval, Scheduler
from protocol.array_types import ComplexArray
from protocol.modes import MAX_ATTEMPTS

# A batch of intervals ends at one of these. Its symbols count for more where many transmitters send them.
_SYMBOLS_AT_ONCE = 1 << 19
_USUAL_SENDERS = 10
_WORDS_AT_ONCE = 4000
_SOFT_BITS_AT_ONCE = 1 << 23
_FIRST_BATCH = 1 / 8
# Intervals go through the air together until users have heard so many samples, which then stay in the cache.
_HEARD_AT_ONCE = 1 << 17
# Where this share of a batch fails, and it has enough codewords to judge by, later rates are more cautious.
_MANY_FAILURES = 0.4
_ENOUGH_WORDS = 8
_CAUTION_STEP_DB = 3.0
_MOST_CAUTION_DB = 24.0
_SOUNDING_PILOTS = 1024
_SOUNDED_USERS = 16


class Hopeless(Exception):
    """Nothing more will get through. The message says why."""


class _Intervals(NamedTuple):
    intervals: list[Interval]
    # The caution under which its first interval was planned.
    caution_db: float


class Sender:
    def __init__(
        self, radio: Radio, link: Link, coherence: int, usage: CodeUsage, takes_trains: Container[int]
    ) -> None:
        self._radio = radio
        self._usage = usage
        self._takes_trains = takes_trains
        self.adaptation = LinkAdaptation(link, radio.air.pilots_a_stream)
        self._scheduler = Scheduler(radio, self.adaptation, coherence)
        self._round_start = usage.symbols
        self._needs_sounding = radio.air.is_unknown
        self._fewest_holders = 1
        self._groups_at_once = 1
        # By user, the symbols of this round after which it had heard its last burst.
        self.finished_at: dict[int, int] = {}

    def unreachable(self, transmissions: Transmissions) -> dict[int, str]:
        """The users who cannot be reached, with the reason.

        Where users are all alike, none is singled out: the link is then hopeless or it is not.
        """
        radio = self._radio
        if radio.fading.is_even:
            return {}
        found: dict[int, str] = {}
        for part in (part for job in transmissions.jobs for part in job):
            links = radio.fading.power[part.user]
            power = reach.beamed_snr(
                links[list(part.holders)], radio.precoder.power_shares, limits_each=radio.precoder.limits_each
            )
            found |= self._too_weak(part.user, power, needed_db=reach.LEAST_SINR_DB)
        for part, users in transmissions.broadcasts.items():
            powers = radio.fading.source.heard_power(users, radio.broadcast_weights(part)[0])
            for user, power in zip(users, powers.tolist(), strict=True):
                found |= self._too_weak(user, power, needed_db=reach.LEAST_BROADCAST_DB)
        return found

    def send(self, chunk: Chunk, transmissions: Transmissions) -> dict[int, str]:
        """Returns the users who still lack a block, and why."""
        if not transmissions.users:
            return {}
        if self._needs_sounding:
            self._sound(transmissions)
        self._fewest_holders = min((len(part.holders) for job in transmissions.jobs for part in job), default=1)
        self._groups_at_once = max((caches.groups_at_once for caches in transmissions.passes), default=1)
        self._check_hope()
        receivers = CodedReceivers(chunk)
        failed = self._transmit(self._first_sendings(transmissions), receivers, is_first=True)
        for _ in range(MAX_ATTEMPTS - 1):
            failed = self._transmit(self._repeats(failed), receivers, is_first=False)
        lost = {user: f"a block failed its CRC {MAX_ATTEMPTS} times" for word in failed for user in word.users}
        too_weak = "it cannot be reached, as even alone it stayed too weak for the slowest rate"
        return lost | dict.fromkeys(self._scheduler.given_up, too_weak)

    def _too_weak(self, user: int, power: float, *, needed_db: float) -> dict[int, str]:
        snr_db = self.adaptation.snr_db + decibels(power)
        if not power:
            return {user: NO_LINK}
        if snr_db >= needed_db:
            return {}
        return {
            user: f"it cannot be reached, as the holders of its file give it an SNR of {snr_db:.0f} dB out of "
            f"{self.adaptation.snr_db:.0f} dB before any loss, and the slowest rate needs {needed_db:.0f} dB"
        }

    def _sound(self, transmissions: Transmissions) -> None:
        """Sends pilots. Before any rate is chosen, pilots alone show how good a user's own channel is."""
        self._needs_sounding = False
        part = next(iter(transmissions.broadcasts)) if transmissions.broadcasts else transmissions.jobs[0][0]
        # The strongest users measure best.
        users = sorted(transmissions.users, key=lambda user: -self._radio.fading.power[user, part.holders].sum())
        interval = self._scheduler.sounding(part, users[:_SOUNDED_USERS])
        nothing = Rows.of(np.zeros((len(interval.senders), 0), dtype=np.complex64))
        signal = Radiated(interval.senders, nothing, interval.weights)
        reception = self._radio.air.carry(signal, interval.users, interval.gains, least_pilots=_SOUNDING_PILOTS)
        self._measure(interval, reception)
        self._count(interval, reception)
        self.adaptation.learn()

    def _check_hope(self) -> None:
        """Raises `Hopeless` where no rate can work.

        Even alone in its group, a stream has only its share of the power, times the gain of its holders.
        """
        adaptation = self.adaptation
        caution = adaptation.caution_db
        sinr_db = adaptation.snr_db + decibels(min(self._fewest_holders, 2) / self._groups_at_once)
        least_db = reach.LEAST_SINR_DB if self._radio.fading.is_even else -np.inf
        if caution > _MOST_CAUTION_DB or (caution and sinr_db - caution < least_db):
            raise Hopeless(
                f"blocks kept failing even at rates for an SNR {caution:g} dB lower, so the channel is far worse than "
                f"{adaptation.link.snr_db:g} dB"
            )
        if sinr_db < least_db:
            learned = "the pilots show that " if adaptation.shortfall_db else ""
            raise Hopeless(
                f"{learned}at an SNR of {adaptation.link.snr_db:g} dB a stream has an SINR of about {sinr_db:.0f} dB, "
                f"and the slowest rate needs {reach.LEAST_SINR_DB:.0f} dB"
            )

    def _first_sendings(self, transmissions: Transmissions) -> Iterator[Interval]:
        for part, users in transmissions.broadcasts.items():
            yield from self._scheduler.broadcast(part, users)
        for caches, jobs in transmissions.each_pass():
            for name, needs in caches.slots(jobs, transmissions.start):
                backlogs = [
                    Backlog(Seat(name, need.user, need.group, need.subfile, caches), pieces=need.pieces)
                    for need in needs
                ]
                yield from self._scheduler.slot(backlogs)

    def _repeats(self, failed: list[Codeword]) -> Iterator[Interval]:
        broadcasts: dict[Part, list[Codeword]] = defaultdict(list)
        slots: dict[Hashable, dict[Seat, list[Codeword]]] = defaultdict(dict)
        for word in failed:
            if word.seat:
                slots[word.seat.caches, word.seat.slot].setdefault(word.seat, []).append(word)
            else:
                broadcasts[word.piece.part].append(word)
        for words in broadcasts.values():
            yield from self._scheduler.broadcast_again(words)
        for by_seat in slots.values():
            yield from self._scheduler.slot([Backlog(seat, words=words) for seat, words in by_seat.items()])

    def _transmit(self, intervals: Iterable[Interval], receivers: CodedReceivers, *, is_first: bool) -> list[Codeword]:
        """Returns the codewords that some user could not decode."""

        def radiate(batch: _Intervals) -> dict[int, ComplexArray]:
            return radiate_intervals(self._radio.agents, batch.intervals, self._takes_trains)

        failed: list[Codeword] = []
        # Batches differ in who has more to do, and a longer lead evens that out. But it delays what is learned.
        lead = 1 if self._radio.air.is_unknown else 2
        for batch, answers in worked_ahead(self._batches(intervals), radiate, lead=lead):
            receivers.rebuild(batch.intervals)
            signals = signals_of(batch.intervals, answers)
            for few in _few_at_a_time(batch.intervals):
                self._carry(few, islice(signals, len(few)), receivers)
            decoded = receivers.decode()
            failed += decoded.failed
            self._usage.count_blocks(decoded, is_first=is_first)
            self._radio.advance(decoded.delivered_bytes)
            self._learn(batch, decoded, is_first=is_first)
        return failed

    def _carry(self, intervals: list[Interval], signals: Iterable[Radiated], receivers: CodedReceivers) -> None:
        receptions = self._radio.air.carry_each(
            (signal, interval.users, interval.gains) for interval, signal in zip(intervals, signals, strict=True)
        )
        pairs = list(zip(intervals, receptions, strict=True))
        receivers.hear([self._measure(interval, reception) for interval, reception in pairs])
        for interval, reception in pairs:
            now = self._count(interval, reception)
            for word in interval.ended_words():
                receivers.note_complete(word)
                for user in word.users:
                    self.finished_at[user] = now

    def _measure(self, interval: Interval, reception: Reception) -> Received:
        """The reception with the SINR that its users decode by.

        On a user's own channel they measure that, and report it to the transmitters. Otherwise it is the expected one.
        """
        sinr = measured_sinr(interval, reception) if self._radio.air.is_unknown else None
        if sinr is None:
            return Received(interval, reception, interval.sinr)
        is_sent = interval.weights.any(axis=1)
        self.adaptation.report(interval.signal * is_sent, interval.interference, sinr)
        return Received(interval, reception, sinr)

    def _count(self, interval: Interval, reception: Reception) -> int:
        """Counts an interval's time on the air, and gives the symbols of this round so far."""
        self._usage.symbols += reception.pilot_symbols
        self._usage.count_interval(interval)
        return self._usage.symbols - self._round_start

    def _learn(self, batch: _Intervals, decoded: Decoded, *, is_first: bool) -> None:
        self.adaptation.learn()
        is_telling = decoded.blocks > _ENOUGH_WORDS
        # A batch that was planned before the last step of caution says nothing about that step.
        is_current = batch.caution_db == self.adaptation.caution_db
        if decoded.lost_share > _MANY_FAILURES and is_current and (is_telling or not is_first):
            steps = 2 if decoded.lost_share == 1 and is_telling else 1
            self.adaptation.caution_db += steps * _CAUTION_STEP_DB
            self._check_hope()

    def _batches(self, intervals: Iterable[Interval]) -> Iterator[_Intervals]:
        batch = _Intervals([], self.adaptation.caution_db)
        load = 0.0
        # The first is short, so that the receivers soon have something to do.
        full = _FIRST_BATCH
        for interval in intervals:
            batch.intervals.append(interval)
            bursts = [burst for of_stream in interval.bursts for burst in of_stream]
            soft_bits = sum([(burst.stop - burst.start) * len(burst.word.users) for burst in bursts])
            words = sum([len(burst.numbers) for burst in bursts])
            symbols = interval.length * max(1, len(interval.senders) / _USUAL_SENDERS)
            load += max(symbols / _SYMBOLS_AT_ONCE, words / _WORDS_AT_ONCE, soft_bits / _SOFT_BITS_AT_ONCE)
            if load >= full:
                full = min(1.0, 2 * full)
                yield batch
                batch = _Intervals([], self.adaptation.caution_db)
                load = 0.0
        if batch.intervals:
            yield batch


def _few_at_a_time(intervals: list[Interval]) -> Iterator[list[Interval]]:
    few: list[Interval] = []
    samples = 0
    for interval in intervals:
        few.append(interval)
        samples += interval.length * len(interval.users)
        if samples >= _HEARD_AT_ONCE:
            yield few
            few = []
            samples = 0
    if few:
        yield few
