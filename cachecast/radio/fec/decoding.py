"""Decodes codewords on another core, while later ones are still being heard."""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from cachecast.radio.fec import decoder
from controller.scheduling.backlog import Codeword
from protocol import fec
from protocol.array_types import ByteArray
from protocol.ldpc import wimax
from protocol.messages import CodeLength, CodeRate

# Their decoded bits then stay in the processor's cache.
_WORDS_AT_ONCE = 64


class Attempt(NamedTuple):
    """What the users of a word made of it, by [user, codeword of a train].

    A payload is right only if its parity checks and its CRC both hold.
    """

    word: Codeword
    payloads: ByteArray
    is_right: list[bool]


class Decoding:
    def __init__(self) -> None:
        # Its thread ends when this is collected.
        self._thread = ThreadPoolExecutor(1)
        self._waiting: dict[tuple[CodeRate, CodeLength], list[Codeword]] = defaultdict(list)
        self._begun: list[Future[list[Attempt]]] = []

    def add(self, word: Codeword) -> None:
        """Takes a word whose last bit has been heard."""
        code = word.rate, word.length
        self._waiting[code].append(word)
        if len(self._waiting[code]) == _WORDS_AT_ONCE:
            self._begun.append(self._thread.submit(_attempts, self._waiting.pop(code)))

    def attempts(self) -> Iterator[Attempt]:
        """One for each word that was added since the last call, in no set order."""
        while self._waiting:
            yield from _attempts(self._waiting.popitem()[1])
        while self._begun:
            yield from self._begun.pop(0).result()


def _attempts(words: list[Codeword]) -> list[Attempt]:
    """Decodes each sending with the one before it, and then alone, since that one may have met interference."""
    code = wimax(words[0].rate, words[0].length)
    heard = [(word.soft.reshape(-1, code.length), word.earlier) for word in words if word.soft is not None]
    counts = [len(new) for new, _ in heard]
    messages, is_sound = decoder.decode(code, [new if old is None else new + old for new, old in heard])
    again = np.repeat([old is not None for _, old in heard], counts) & ~is_sound
    if again.any():
        messages[again], is_sound[again] = decoder.decode(code, [np.concatenate([new for new, _ in heard])[again]])
    payloads, has_crc = fec.checked_payloads(messages)
    is_right = (is_sound & has_crc).tolist()
    rows = pairwise(accumulate(counts, initial=0))
    return [
        Attempt(word, payloads[first:last], is_right[first:last])
        for word, (first, last) in zip(words, rows, strict=True)
    ]
