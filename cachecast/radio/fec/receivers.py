"""How users decode through noise. A block is believed only if its parity checks and its CRC both hold."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cachecast.radio.air import Reception, equaliser
from cachecast.radio.caches.interface import Caches
from cachecast.radio.chunk import Chunk
from cachecast.radio.fec import decoder
from cachecast.radio.fec.backlog import Codeword
from cachecast.radio.fec.outlook import bounded
from cachecast.radio.fec.scheduler import Interval
from protocol import fec
from protocol.arrays import BoolArray, ByteArray, ComplexArray, FloatArray
from protocol.ldpc import Code, wimax
from protocol.messages import CodeLength, CodeRate

# What users remember of failed blocks, to add to the repeats. Past this they start afresh.
_SOFT_BITS_KEPT = 1 << 26


class Decoded(NamedTuple):
    words: list[Codeword]
    failed: list[Codeword]
    # The share of the tries, one for each user of each word, that failed.
    lost_share: float
    tried_bytes: int
    delivered_bytes: int


class Receivers:
    def __init__(self, caches: Caches, chunk: Chunk) -> None:
        self._caches = caches
        self._chunk = chunk
        self._rebuilt: dict[Codeword, ByteArray] = {}
        self._complete: list[Codeword] = []
        self._kept_bits = 0

    def rebuild(self, batch: Sequence[Interval]) -> None:
        """Users encode, from their caches, the streams that they will have to subtract."""
        readers: dict[Codeword, list[int]] = defaultdict(list)
        for interval in batch:
            if interval.can_cancel is None:
                continue
            for bursts, can_cancel in zip(interval.bursts, interval.can_cancel.tolist(), strict=True):
                if users := [user for user, can in zip(interval.users, can_cancel, strict=False) if can]:
                    for burst in bursts:
                        readers[burst.word] += users
        blocks = [
            (word.rate, word.length, self._caches.read(self._chunk, word.piece, word.seat.subfile, users))
            for word, users in readers.items()
            if word.seat
        ]
        self._rebuilt = dict(zip(readers, fec.encode(blocks), strict=True))

    def hear(self, interval: Interval, reception: Reception, sinr: FloatArray) -> None:
        heard = self._without_known_streams(interval, reception)
        equalisers = equaliser(reception.gains)
        certainty = sinr.astype(np.float32)
        row_of = {user: row for row, user in enumerate(interval.users)}
        for stream, its_bursts in enumerate(interval.bursts):
            # Bursts in a row that differ only in their codeword are demapped together.
            for (users, bits, repeat), alike in groupby(
                its_bursts, lambda b: (b.word.users, b.mode.bits, b.mode.repeat)
            ):
                bursts = list(alike)
                rows = [row_of[user] for user in users]
                begin = bursts[0].at
                end = bursts[-1].at + bursts[-1].symbols
                equalised = heard[rows, begin:end] * equalisers[stream, rows, None]
                soft = decoder.demap(equalised, bits, repeat, certainty[rows])
                for word, start, stop, _, at, _ in bursts:
                    if word.soft is None:
                        word.soft = np.zeros((len(users), word.length), dtype=np.float32)
                    first = (at - begin) // repeat * bits
                    word.soft[:, start:stop] += soft[:, first : first + stop - start]
                    if stop == word.length:
                        self._complete.append(word)

    def decode(self) -> Decoded:
        """Every codeword whose last bit has been heard."""
        complete = self._complete
        self._complete = []
        by_code: dict[tuple[CodeRate, CodeLength], list[Codeword]] = defaultdict(list)
        for word in complete:
            by_code[word.rate, word.length].append(word)
        tries = sum(len(word.users) for word in complete)
        tried_bytes = sum(len(word.users) * word.piece.size for word in complete)
        for code, words in by_code.items():
            messages, sound = _decode(wimax(*code), words)
            results = zip(messages, sound.tolist(), strict=True)
            payloads = iter([fec.checked_payload(bits) if holds else None for bits, holds in results])
            for word in words:
                self._accept(word, [next(payloads) for _ in word.users])
        failed = [word for word in complete if word.users]
        return Decoded(
            words=complete,
            failed=failed,
            lost_share=sum(len(word.users) for word in failed) / max(1, tries),
            tried_bytes=tried_bytes,
            delivered_bytes=tried_bytes - sum(len(word.users) * word.piece.size for word in failed),
        )

    def _without_known_streams(self, interval: Interval, reception: Reception) -> ComplexArray:
        can_cancel = interval.can_cancel
        if can_cancel is None or not can_cancel.any():
            return reception.heard
        served = len(can_cancel)
        streams = np.zeros((served, interval.length), dtype=np.complex64)
        for stream in np.nonzero(can_cancel.any(axis=1))[0].tolist():
            for word, start, stop, mode, at, symbols in interval.bursts[stream]:
                streams[stream, at : at + symbols] = fec.symbols(
                    self._rebuilt[word][start:stop], mode.bits, mode.repeat
                )
        heard: ComplexArray = reception.heard[:served] - (reception.gains[:, :served] * can_cancel).T @ streams
        return heard

    def _accept(self, word: Codeword, payloads: list[ByteArray | None]) -> None:
        piece = word.piece
        for user, payload in zip(word.users, payloads, strict=True):
            if payload is not None:
                piece.within(self._chunk.received_bytes(piece.part, user))[:] = payload[: piece.size]
        lacking = [row for row, payload in enumerate(payloads) if payload is None]
        self._kept_bits += len(lacking) * word.length
        is_kept = lacking and self._kept_bits <= _SOFT_BITS_KEPT
        word.users = [word.users[row] for row in lacking]
        word.earlier = word.soft[lacking] if is_kept and word.soft is not None else None
        word.soft = None


def measured_sinr(interval: Interval, reception: Reception) -> FloatArray | None:
    """For each user who is served, by its pilots. None where there were too few to tell the noise."""
    if reception.noise is None:
        return None
    served = len(interval.sinr)
    powers = np.abs(reception.gains[:, :served]).astype(float) ** 2
    noise = reception.noise[:served] + 1e-60
    if interval.can_cancel is None:
        return bounded(powers[0] / noise)
    is_leak = ~interval.can_cancel & ~np.eye(served, dtype=bool)
    return bounded(powers.diagonal() / (noise + (powers * is_leak).sum(axis=0)))


def _decode(code: Code, words: list[Codeword]) -> tuple[ByteArray, BoolArray]:
    """Each sending with the one before it, and then alone, since that one may have met interference."""
    heard = [(word.soft, word.earlier) for word in words if word.soft is not None]
    messages, sound = decoder.decode(code, np.concatenate([new if old is None else new + old for new, old in heard]))
    is_repeat = np.repeat([old is not None for _, old in heard], [len(new) for new, _ in heard])
    again = is_repeat & ~sound
    if again.any():
        messages[again], sound[again] = decoder.decode(code, np.concatenate([new for new, _ in heard])[again])
    return messages, sound
