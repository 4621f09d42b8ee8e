"""How users receive through noise: they subtract what they cache, and keep the blocks that they can decode."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import compress, groupby
from typing import NamedTuple, cast

import numpy as np

from cachecast.radio.air import Reception
from cachecast.radio.caches.interface import Caches
from cachecast.radio.chunk import Chunk
from cachecast.radio.fec.decoding import Decoding
from cachecast.radio.fec.demapper import Heard, demap
from cachecast.radio.mixing import Rows, Sum, add_sums
from controller.scheduling.backlog import Codeword
from controller.scheduling.link_adaptation import bounded
from controller.scheduling.scheduler import Interval
from protocol import fec
from protocol.array_types import BoolArray, ByteArray, FloatArray

# What users remember of failed blocks, to add to the repeats. Past this they start afresh.
_SOFT_BITS_KEPT = 1 << 26


class Received(NamedTuple):
    """An interval, what its users received, and the SINR that those who are served take it to have."""

    interval: Interval
    reception: Reception
    sinr: FloatArray


class Decoded(NamedTuple):
    words: list[Codeword]
    # The codewords in those, where a train counts for all of its own.
    blocks: int
    failed: list[Codeword]
    # The share of the tries, one for each user of each word, that failed.
    lost_share: float
    tried_bytes: int
    delivered_bytes: int


class CodedReceivers:
    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk
        # The codewords of this batch that some users cache, and the byte at which each begins.
        self._known_words = fec.encode([])
        self._start_of: dict[Codeword, int] = {}
        self._complete: list[Codeword] = []
        self._decoding = Decoding()
        self._kept_bits = 0

    def rebuild(self, batch: Sequence[Interval]) -> None:
        """Users encode, from their caches, the streams that they will have to subtract."""
        readers: dict[Codeword, list[int]] = defaultdict(list)
        for interval in batch:
            if interval.can_cancel is None:
                continue
            for bursts, can_cancel in zip(interval.bursts, interval.can_cancel.tolist(), strict=True):
                if users := list(compress(interval.users, can_cancel)):
                    for burst in bursts:
                        readers[burst.word] += users
        blocks = [
            (
                word.rate,
                word.length,
                cast(Caches, word.seat.caches).read(self._chunk, word.piece, word.seat.subfile, users),
            )
            for word, users in readers.items()
            if word.seat
        ]
        self._known_words = fec.encode(blocks)
        self._start_of = dict(zip(readers, self._known_words.starts, strict=True))

    def hear(self, receptions: Sequence[Received]) -> None:
        """Fills in the soft bits of all bursts in some intervals."""
        of_slots = [received for received in receptions if received.interval.can_cancel is not None]
        heard = [_own_streams(received) for received in of_slots]
        self._subtract_known_streams(of_slots, heard)
        for received in receptions:
            if received.interval.can_cancel is None:
                heard += _by_audience(received)
        demap(heard)

    def note_complete(self, word: Codeword) -> None:
        self._complete.append(word)
        self._decoding.add(word)

    def decode(self) -> Decoded:
        """Codewords whose last bit has been heard."""
        ready = self._complete
        self._complete = []
        tries = sum(len(word.users) * word.count for word in ready)
        tried_bytes = sum(len(word.users) * word.piece.size for word in ready)
        left_of = {attempt.word: self._accept(*attempt) for attempt in self._decoding.attempts()}
        failed = [left for word in ready for left in left_of[word]]
        return Decoded(
            words=ready,
            blocks=sum(word.count for word in ready),
            failed=failed,
            lost_share=sum(len(word.users) for word in failed) / max(1, tries),
            tried_bytes=tried_bytes,
            delivered_bytes=tried_bytes - sum(len(word.users) * word.piece.size for word in failed),
        )

    def _subtract_known_streams(self, receptions: Sequence[Received], heard: Sequence[Heard]) -> None:
        known_bursts: list[int] = []
        end = 0
        for interval, _, _ in receptions:
            for bursts in interval.bursts:
                for burst in bursts:
                    if (start := self._start_of.get(burst.word)) is not None:
                        mode = burst.mode
                        known_bursts += start, burst.start, burst.stop, mode.bits, mode.repeat, end + burst.at
                end += interval.length
        if not known_bursts:
            return
        streams = fec.modulate(self._known_words.content, known_bursts, end)
        shapes = [each.samples.shape for each in heard]
        sums = []
        for (interval, reception, _), each, rows in zip(receptions, heard, Rows.cut(streams, shapes), strict=True):
            known_gains = reception.gains[:, : len(each.samples)] * cast(BoolArray, interval.can_cancel)
            sums.append(Sum(each.samples, -known_gains.T, rows))
        add_sums(sums)

    def _accept(self, word: Codeword, payloads: ByteArray, is_right: list[bool]) -> list[Codeword]:
        """Takes the payloads that are right, by [user, codeword of a train], and gives the codewords that are left."""
        if word.count > 1 and not all(is_right):
            singles = enumerate(word.singles())
            return [left for at, one in singles for left in self._accept(one, payloads[at : at + 1], [is_right[at]])]
        piece = word.piece
        by_user = payloads.reshape(len(word.users), -1)
        lacking = []
        for row, user in enumerate(word.users):
            if is_right[row]:
                self._chunk.received_piece(piece, user)[:] = by_user[row, : piece.size]
            else:
                lacking.append(row)
        self._kept_bits += len(lacking) * word.length
        is_kept = lacking and self._kept_bits <= _SOFT_BITS_KEPT
        word.users = [word.users[row] for row in lacking]
        word.earlier = word.soft[lacking] if is_kept and word.soft is not None else None
        word.soft = None
        return [word] if lacking else []


def _own_streams(received: Received) -> Heard:
    """What the users who are served in a slot hear. Each has its own stream."""
    interval, reception, sinr = received
    samples = np.ascontiguousarray(reception.heard[: len(interval.bursts)])
    return Heard(samples, reception.gains.diagonal(), sinr, interval.bursts)


def _by_audience(received: Received) -> Iterator[Heard]:
    """What the listeners of a broadcast hear, for each run of bursts. A repeat is only for those who lack it."""
    interval, reception, sinr = received
    for users, bursts in groupby(interval.bursts[0], lambda burst: burst.word.users):
        rows = _rows_of(users, interval.users)
        yield Heard(np.ascontiguousarray(reception.heard[rows]), reception.gains[0, rows], sinr[rows], [list(bursts)])


def _rows_of(users: list[int], listeners: list[int]) -> slice | list[int]:
    if users == listeners[: len(users)]:
        return slice(len(users))
    row_of = {user: row for row, user in enumerate(listeners)}
    return [row_of[user] for user in users]


def measured_sinr(interval: Interval, reception: Reception) -> FloatArray | None:
    """The SINR for each user who is served, by its pilots. None where there were too few to tell the noise."""
    if reception.noise is None:
        return None
    served = len(interval.sinr)
    powers = np.abs(reception.gains[:, :served]).astype(float) ** 2
    noise = reception.noise[:served] + 1e-60
    if interval.can_cancel is None:
        return bounded(powers[0] / noise)
    is_leak = ~interval.can_cancel & ~np.eye(served, dtype=bool)
    return bounded(powers.diagonal() / (noise + (powers * is_leak).sum(axis=0)))
