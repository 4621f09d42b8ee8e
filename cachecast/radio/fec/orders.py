"""Turns intervals into orders for the agents, and their answers back into a signal for each interval."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cachecast.radio.agents import Agents
from cachecast.radio.air import Signal
from cachecast.radio.fec.backlog import Codeword
from cachecast.radio.fec.scheduler import Interval
from cachecast.radio.orders import radiate
from protocol.array_types import ComplexArray
from protocol.messages import CodeBlock, CodeBurst, TransmitCoded

_NOTHING = np.zeros(0, dtype=np.complex64)


def radiate_intervals(agents: Agents, batch: Sequence[Interval]) -> dict[int, ComplexArray]:
    """Each transmitter's samples, for only those intervals in which it sends."""
    numbers: dict[int, dict[Codeword, int]] = defaultdict(dict)
    bursts: dict[int, list[CodeBurst]] = defaultdict(list)
    lengths: dict[int, int] = defaultdict(int)
    for interval in batch:
        for its_bursts, weights in zip(interval.bursts, interval.weights.tolist(), strict=True):
            for tx in its_bursts[0].word.piece.part.holders if its_bursts else ():
                weight = weights[tx]
                for word, start, stop, mode, at, _ in its_bursts if weight else ():
                    number = numbers[tx].setdefault(word, len(numbers[tx]))
                    at += lengths[tx]
                    bursts[tx].append(
                        CodeBurst(number, start, stop, mode.bits, mode.repeat, at, weight.real, weight.imag)
                    )
        for tx in interval.senders:
            lengths[tx] += interval.length
    blocks = {word: _on_wire(word) for word in set().union(*numbers.values())}
    orders = {
        tx: TransmitCoded(length=length, blocks=[blocks[word] for word in numbers[tx]], bursts=bursts[tx])
        for tx, length in lengths.items()
    }
    return radiate(agents, orders, lengths)


def signals_of(batch: Sequence[Interval], answers: Mapping[int, ComplexArray]) -> Iterator[Signal]:
    done = dict.fromkeys(answers, 0)
    for interval in batch:
        rows = [answers[tx][done[tx] : done[tx] + interval.length] for tx in interval.senders]
        samples = np.concatenate(rows or [_NOTHING]).reshape(len(rows), interval.length)
        for tx in interval.senders:
            done[tx] += interval.length
        yield Signal(interval.senders, samples, interval.weights)


def _on_wire(word: Codeword) -> CodeBlock:
    part, stride, offset, size = word.piece
    return CodeBlock(part.digest, part.start, part.stop, part.start + offset, stride, size, word.rate, word.length)
