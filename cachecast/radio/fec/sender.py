"""Gets one chunk of every requested file through noise: all of it once, and then again what failed its CRC."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from cachecast.client import Client
from cachecast.radio.caches import Chunk
from cachecast.radio.fec import rates
from cachecast.radio.fec.receivers import Receivers
from cachecast.radio.fec.scheduler import Backlog, Codeword, Interval, Piece, Scheduler
from cachecast.radio.orders import one_ahead, radiate
from controller.delivery.schedule import Part
from protocol.arrays import ComplexArray
from protocol.messages import CodeBlock, CodeBurst, TransmitCoded
from protocol.subfiles import Layout

MAX_ATTEMPTS = 8
_SYMBOLS_AT_ONCE, _BURSTS_AT_ONCE, _SOFT_BITS_AT_ONCE = 1 << 18, 8000, 1 << 23
_MANY_FAILURES, _CAUTION_STEP_DB, _MOST_CAUTION_DB = 0.4, 3.0, 24.0


class Hopeless(Exception):
    """Nothing more will get through. The message says why."""


class CodedAir:
    """`undecoded` is the users who still lack a block. `payload` and `capacity` are bytes of first sendings."""

    def __init__(
        self, client: Client, layout: Layout, scheduler: Scheduler, chunk: Chunk, advance: Callable[[int], None]
    ) -> None:
        self.client, self.layout, self.scheduler, self._advance = client, layout, scheduler, advance
        self.receivers = Receivers(layout, chunk)
        self.undecoded: set[int] = set()
        self.blocks = self.retransmissions = self.stream_symbols = 0

    def send(self, passes: Sequence[Sequence[Sequence[Part]]], broadcasts: dict[Part, list[int]]) -> None:
        self._check_hope(min((len(part.holders) for jobs in passes for job in jobs for part in job), default=1))
        scheduler = self.scheduler
        everything = chain(
            *(scheduler.broadcast(part, users) for part, users in broadcasts.items()),
            (interval for jobs in passes for backlogs in self._slots(jobs) for interval in scheduler.slot(backlogs)),
        )
        failed = self._transmit(everything, is_first=True)
        for _ in range(MAX_ATTEMPTS - 1):
            self.retransmissions += len(failed)
            failed = self._transmit(self._again(failed), is_first=False)
        self.undecoded = {user for word in failed for user in word.users}

    def _check_hope(self, holders: int) -> None:
        """Even alone in its state, a stream has only its share of the power, times the gain of its holders."""
        link, caution = self.scheduler.link, self.scheduler.caution_db
        sinr_db = link.snr_db + 10 * math.log10(min(holders, 2) / (self.layout.per_subfile + 1))
        if caution > _MOST_CAUTION_DB or (caution and sinr_db - caution < rates.LEAST_SINR_DB):
            raise Hopeless(
                f"blocks kept failing even at rates for an SNR {caution:g} dB lower, so the channel is far worse than "
                f"{link.snr_db:g} dB"
            )
        if sinr_db < rates.LEAST_SINR_DB:
            raise Hopeless(
                f"at an SNR of {link.snr_db:g} dB a stream has an SINR of about {sinr_db:.0f} dB, and the slowest "
                f"rate needs {rates.LEAST_SINR_DB:.0f} dB"
            )
        self._holders = holders

    def _slots(self, jobs: Sequence[Sequence[Part]]) -> Iterator[dict[int, list[Backlog]]]:
        layout, count = self.layout, self.layout.subfiles
        by_state = defaultdict(list)
        for job in jobs:
            by_state[job[0].user % layout.states].append(job)
        # Chunks start at a multiple of the number of subfiles, so a short one leaves only the later subfiles empty.
        longest = max(part.stop - part.start // count * count for job in jobs for part in job)
        for slot, sent in layout.each_slot(min(count, longest)):
            backlogs: dict[int, list[Backlog]] = defaultdict(list)
            for state, subfile in zip(slot, sent, strict=True):
                for job in by_state.get(state, ()):
                    backlogs[state].append(backlog := Backlog(job[0].user, slot, subfile))
                    for part in job:
                        if size := len(range(offset := (subfile - part.start) % count, part.stop - part.start, count)):
                            backlog.pieces.append(Piece(part, count, offset, size))
            yield backlogs

    def _again(self, words: list[Codeword]) -> Iterator[Interval]:
        broadcasts: dict[Part, list[Codeword]] = defaultdict(list)
        slots: dict[tuple[int, ...], dict[int, Backlog]] = defaultdict(dict)
        for word in words:
            if word.slot:
                user = word.users[0]
                slots[word.slot].setdefault(user, Backlog(user, word.slot, word.subfile)).words.append(word)
            else:
                broadcasts[word.piece.part].append(word)
        for own in broadcasts.values():
            yield from self.scheduler.broadcast_again(own)
        for by_user in slots.values():
            backlogs = defaultdict(list)
            for user, backlog in by_user.items():
                backlogs[user % self.layout.states].append(backlog)
            yield from self.scheduler.slot(backlogs)

    def _transmit(self, intervals: Iterable[Interval], is_first: bool) -> list[Codeword]:
        """Returns the codewords that some user could not decode."""
        failed: list[Codeword] = []
        for (batch, caution), signals in one_ahead(self._batches(intervals), lambda planned: self._radiate(planned[0])):
            self.receivers.rebuild(batch)
            done = dict.fromkeys(signals, 0)
            for interval in batch:
                txs = _senders(interval)
                samples = np.empty((len(txs), interval.length), dtype=np.complex64)
                for row, tx in enumerate(txs):
                    samples[row], done[tx] = (
                        signals[tx][done[tx] : done[tx] + interval.length],
                        done[tx] + interval.length,
                    )
                self.receivers.hear(
                    interval, self.scheduler.channel.carry(interval.users, interval.gains, txs, samples)
                )
                self.stream_symbols += sum(
                    burst.symbols * len(burst.word.users) for own in interval.bursts for burst in own
                )
            outcome = self.receivers.decode(is_first)
            failed += outcome.failed
            self.blocks += outcome.words
            self._advance(outcome.delivered_bytes)
            # A batch that was planned before the last step of caution says nothing about that step.
            if (
                outcome.lost_share > _MANY_FAILURES
                and caution == self.scheduler.caution_db
                and (outcome.words > 8 or not is_first)
            ):
                self.scheduler.caution_db += _CAUTION_STEP_DB * (1 + (outcome.lost_share == 1 and outcome.words > 8))
                self._check_hope(self._holders)
        return failed

    def _batches(self, intervals: Iterable[Interval]) -> Iterator[tuple[list[Interval], float]]:
        batch, load, caution = [], 0.0, self.scheduler.caution_db
        for interval in intervals:
            batch.append(interval)
            bursts = list(chain(*interval.bursts))
            soft_bits = sum((burst.stop - burst.start) * len(burst.word.users) for burst in bursts)
            crowd = max(1, len(_senders(interval)) / 10)
            load += max(
                crowd * interval.length / _SYMBOLS_AT_ONCE,
                len(bursts) / _BURSTS_AT_ONCE,
                soft_bits / _SOFT_BITS_AT_ONCE,
            )
            if load >= 1:
                yield batch, caution
                batch, load, caution = [], 0.0, self.scheduler.caution_db
        if batch:
            yield batch, caution

    def _radiate(self, batch: list[Interval]) -> dict[int, ComplexArray]:
        """Each transmitter's samples, for only those intervals in which it sends."""
        blocks: dict[int, dict[Codeword, int]] = defaultdict(dict)
        bursts: dict[int, list[CodeBurst]] = defaultdict(list)
        lengths: dict[int, int] = defaultdict(int)
        for interval in batch:
            for own, weights in zip(interval.bursts, interval.weights.tolist(), strict=True):
                for tx, weight in ((tx, weight) for tx, weight in enumerate(weights) if weight):
                    for word, start, stop, mode, at in own:
                        block = blocks[tx].setdefault(word, len(blocks[tx]))
                        bursts[tx].append(
                            CodeBurst(
                                block, start, stop, mode.bits, mode.repeat, lengths[tx] + at, weight.real, weight.imag
                            )
                        )
            for tx in _senders(interval):
                lengths[tx] += interval.length
        orders = {
            tx: TransmitCoded(length=length, blocks=list(map(_on_wire, blocks[tx])), bursts=bursts[tx])
            for tx, length in lengths.items()
        }
        return radiate(self.client, orders, lengths)


def _senders(interval: Interval) -> list[int]:
    txs: list[int] = np.flatnonzero(interval.weights[[bool(own) for own in interval.bursts]].any(axis=0)).tolist()
    return txs


def _on_wire(word: Codeword) -> CodeBlock:
    part, stride, offset, count = word.piece
    return CodeBlock(part.digest, part.start, part.stop, part.start + offset, stride, count, word.rate, word.length)
