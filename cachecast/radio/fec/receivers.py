"""How users decode a coded signal. A block is believed only if its parity checks and its CRC both hold."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cachecast.radio.caches import Cached, Chunk
from cachecast.radio.fec import decoder
from cachecast.radio.fec.scheduler import Codeword, Interval
from protocol import fec
from protocol.arrays import BoolArray, ByteArray, ComplexArray
from protocol.ldpc import Code, wimax
from protocol.messages import CodeLength, CodeRate
from protocol.subfiles import Layout

# What users remember of failed blocks, to add to the repeats. Past this they start afresh.
_SOFT_BITS_KEPT = 1 << 26


class Outcome(NamedTuple):
    words: int
    failed: list[Codeword]
    lost_share: float
    delivered_bytes: int


class Receivers:
    def __init__(self, layout: Layout, chunk: Chunk) -> None:
        self._layout, self._chunk = layout, chunk
        self._rebuilt: dict[Codeword, ByteArray] = {}
        self._complete: list[Codeword] = []
        self._kept_bits = 0
        # Of first sendings: the bytes that blocks carried, and those that they had room for.
        self.payload = self.room = 0

    def rebuild(self, batch: Sequence[Interval]) -> None:
        """Encodes, from their caches, what the other states of each slot will have to subtract."""
        shared = (interval for interval in batch if len(set(interval.states)) > 1)
        words = list({burst.word: None for interval in shared for own in interval.bursts for burst in own})
        words.sort(key=lambda word: (word.slot, word.subfile))
        blocks = []
        for (slot, subfile), alike in groupby(words, lambda word: (word.slot, word.subfile)):
            own = list(alike)
            readers = [state for state in slot if state != own[0].piece.part.user % self._layout.states]
            cached = Cached(self._layout, self._chunk, np.array([subfile]), np.array([readers]))
            for word in own:
                part, stride, offset, count = word.piece
                blocks.append(
                    (word.rate, word.length, cached.read(part, cached.places(part, offset // stride, count))[0])
                )
        self._rebuilt = dict(zip(words, fec.encode(blocks), strict=True))

    def hear(self, interval: Interval, heard: ComplexArray) -> None:
        gains, states = interval.weights @ interval.gains.T, interval.states
        if len(set(states)) > 1:
            streams = np.zeros((len(states), interval.length), dtype=np.complex64)
            for symbols, own in zip(streams, interval.bursts, strict=True):
                for burst in own:
                    known = self._rebuilt[burst.word][burst.start : burst.stop]
                    symbols[burst.at : burst.at + burst.symbols] = fec.symbols(
                        known, burst.mode.bits, burst.mode.repeat
                    )
            heard = heard[: len(states)] - (gains[:, : len(states)] * np.not_equal.outer(states, states)).T @ streams
        row_of = {user: row for row, user in enumerate(interval.users)}
        for stream, own in enumerate(interval.bursts):
            # Bursts in a row that differ only in their codeword are demapped together.
            for (users, bits, repeat), alike in groupby(own, lambda b: (b.word.users, b.mode.bits, b.mode.repeat)):
                bursts, rows = list(alike), [row_of[user] for user in users]
                begin, end = bursts[0].at, bursts[-1].at + bursts[-1].symbols
                equalised = heard[rows, begin:end] * (1 / gains[stream, rows])[:, None]
                soft = decoder.demap(equalised, bits, repeat, interval.sinr[rows])
                for word, start, stop, _, at in bursts:
                    if word.soft is None:
                        word.soft = np.zeros((len(users), word.length), dtype=np.float32)
                    first = (at - begin) // repeat * bits
                    word.soft[:, start:stop] += soft[:, first : first + stop - start]
                    if stop == word.length:
                        self._complete.append(word)

    def decode(self, is_first: bool) -> Outcome:
        """Every codeword whose last bit has been heard."""
        complete, self._complete = self._complete, []
        by_code: dict[tuple[CodeRate, CodeLength], list[Codeword]] = defaultdict(list)
        for word in complete:
            by_code[word.rate, word.length].append(word)
        tried, delivered = sum(len(word.users) for word in complete), 0
        for code, words in by_code.items():
            messages, sound = _decode(wimax(*code), words)
            results = iter(zip(messages, sound.tolist(), strict=True))
            for word in words:
                payloads = [
                    fec.checked_payload(bits) if holds else None
                    for _, (bits, holds) in zip(word.users, results, strict=False)
                ]
                delivered += self._accept(word, payloads)
                self.payload += is_first * word.piece.count
                self.room += is_first * fec.payload_bytes(*code)
        failed = [word for word in complete if word.users]
        return Outcome(len(complete), failed, sum(len(word.users) for word in failed) / max(1, tried), delivered)

    def _accept(self, word: Codeword, payloads: list[ByteArray | None]) -> int:
        part, stride, offset, count = word.piece
        for user, payload in zip(word.users, payloads, strict=True):
            if payload is not None:
                self._chunk.received_bytes(part, user)[offset::stride][:count] = payload[:count]
        lacking = [row for row, payload in enumerate(payloads) if payload is None]
        self._kept_bits += len(lacking) * word.length
        is_kept = lacking and self._kept_bits <= _SOFT_BITS_KEPT
        word.users = [word.users[row] for row in lacking]
        word.earlier, word.soft = word.soft[lacking] if is_kept and word.soft is not None else None, None
        return count * (len(payloads) - len(lacking))


def _decode(code: Code, words: list[Codeword]) -> tuple[ByteArray, BoolArray]:
    """Each sending with the one before it, and then alone, since that one may have met interference."""
    heard = [(word.soft, word.earlier) for word in words if word.soft is not None]
    messages, sound = decoder.decode(code, np.concatenate([new if old is None else new + old for new, old in heard]))
    is_repeat = np.repeat([old is not None for _, old in heard], [len(new) for new, _ in heard])
    if (again := is_repeat & ~sound).any():
        messages[again], sound[again] = decoder.decode(code, np.concatenate([new for new, _ in heard])[again])
    return messages, sound
