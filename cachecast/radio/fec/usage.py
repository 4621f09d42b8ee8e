"""Counts what has really gone on the air with a code."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import compress

from cachecast.radio.fec.receivers import Decoded
from controller.scheduling.scheduler import Interval
from protocol import fec


@dataclass
class CodeUsage:
    """What a delivery with a code has sent, over all rounds."""

    symbols: int = 0
    # Symbols times the users whom they were for.
    served_symbols: int = 0
    blocks: int = 0
    retransmissions: int = 0
    # Of first sendings: the bytes that blocks carried, those that they had room for, and those that users were sent.
    payload: int = 0
    room: int = 0
    sent_bytes: int = 0
    delivered_bytes: int = 0
    _airtime: float = 0.0
    _turn: int = 0
    # For each group of the present slot, the time that it has taken in bytes.
    _loads: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))

    @property
    def airtime(self) -> float:
        """The airtime so far in bytes' time, where a slot lasts as long as its slowest group."""
        return self._airtime + max(self._loads.values(), default=0.0)

    def end_turn(self) -> None:
        self._airtime = self.airtime
        self._loads.clear()

    def count_interval(self, interval: Interval) -> None:
        if interval.turn != self._turn:
            self._turn = interval.turn
            self.end_turn()
        self.symbols += interval.length
        on_air = list(compress(interval.groups, interval.bursts))
        for group, bursts in zip(interval.groups, interval.bursts, strict=True):
            sent_bytes = 0.0
            for burst in bursts:
                word = burst.word
                self.served_symbols += burst.symbols * len(word.users)
                sent_bytes += word.piece.size * (burst.stop - burst.start) / word.bits
            if bursts:
                self._loads[group] += sent_bytes / on_air.count(group)

    def count_blocks(self, decoded: Decoded, *, is_first: bool) -> None:
        self.blocks += decoded.blocks
        self.delivered_bytes += decoded.delivered_bytes
        if is_first:
            self.payload += sum(word.piece.size for word in decoded.words)
            self.room += sum(word.count * fec.payload_bytes(word.rate, word.length) for word in decoded.words)
            self.sent_bytes += decoded.tried_bytes
        else:
            self.retransmissions += decoded.blocks
