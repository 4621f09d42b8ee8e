"""Turns intervals into orders for the agents, and their answers back into a signal for each interval."""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence

from cachecast.radio.agents import Antennas
from cachecast.radio.air import Radiated
from cachecast.radio.mixing import Queues
from cachecast.radio.orders import radiate
from controller.scheduling.backlog import Burst, Codeword
from controller.scheduling.scheduler import Interval
from protocol.array_types import ComplexArray
from protocol.messages import CodeBlock, CodeBurst, TransmitCoded


def radiate_intervals(
    agents: Antennas, batch: Sequence[Interval], takes_trains: Container[int]
) -> dict[int, ComplexArray]:
    """Each transmitter's samples, for only those intervals in which it sends."""
    drafts: dict[int, _Draft] = defaultdict(_Draft)
    for interval in batch:
        for bursts, weights in zip(interval.bursts, interval.weights.tolist(), strict=True):
            for tx in bursts[0].word.piece.part.holders if bursts else ():
                if weights[tx] and tx in takes_trains:
                    drafts[tx].add(bursts, weights[tx])
                elif weights[tx]:
                    drafts[tx].add([single for burst in bursts for single in burst.singles()], weights[tx])
        for tx in interval.senders:
            drafts[tx].length += interval.length
    blocks = {word: _on_wire(word) for word in set().union(*(draft.numbers for draft in drafts.values()))}
    orders = {
        tx: TransmitCoded(length=draft.length, blocks=[blocks[word] for word in draft.numbers], bursts=draft.bursts)
        for tx, draft in drafts.items()
    }
    return radiate(agents, orders, {tx: order.length for tx, order in orders.items()})


class _Draft:
    """One transmitter's order, as far as the intervals that have ended."""

    def __init__(self) -> None:
        self.length = 0
        self.numbers: dict[Codeword, int] = {}
        self.bursts: list[CodeBurst] = []

    def add(self, bursts: list[Burst], weight: complex) -> None:
        numbers = self.numbers
        for burst in bursts:
            on_wire = CodeBurst(
                block=numbers.setdefault(burst.word, len(numbers)),
                start=burst.start,
                stop=burst.stop,
                bits=burst.mode.bits,
                repeat=burst.mode.repeat,
                at=self.length + burst.at,
                real=weight.real,
                imaginary=weight.imag,
            )
            self.bursts.append(on_wire)


def signals_of(batch: Sequence[Interval], answers: Mapping[int, ComplexArray]) -> Iterator[Radiated]:
    queues = Queues(answers)
    for interval in batch:
        yield Radiated(interval.senders, queues.take(interval.senders, interval.length), interval.weights)


def _on_wire(word: Codeword) -> CodeBlock:
    piece = word.piece
    part = piece.part
    return CodeBlock(
        digest=part.digest,
        start=part.start,
        stop=part.stop,
        first=part.start + piece.offset,
        stride=piece.stride,
        count=piece.size,
        rate=word.rate,
        length=word.length,
    )
