"""Has the agents carry out their orders, and collects their samples."""

import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import accumulate
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from cachecast.radio.agents import Antennas
from cachecast.radio.mixing import SAMPLE_BYTES
from protocol.array_types import ComplexArray
from protocol.codec import MAX_MESSAGE_BYTES
from protocol.messages import Transmit, TransmitCoded

T = TypeVar("T")
R = TypeVar("R")

# A larger answer would not fit the memory that the allocator keeps, and the kernel would have to map it anew.
_SAMPLES_A_CALL = 450_000
# An agent may fail to use its mailbox at any time, and its answer must then still fit in a message.
_MOST_SAMPLES_A_CALL = MAX_MESSAGE_BYTES // SAMPLE_BYTES // 2
# Signals begin an odd number of these apart, so that their samples of one moment do not compete for the cache.
_CACHE_LINE_SAMPLES = 8


class Silence(Exception):
    """Some transmitters could not send their signal."""

    def __init__(self, reasons: dict[int, str]) -> None:
        super().__init__(reasons)
        self.reasons = reasons


def radiate(
    agents: Antennas,
    orders: Mapping[int, Transmit | TransmitCoded],
    lengths: Mapping[int, int],
    *,
    trimmed: Callable[[ComplexArray], ComplexArray] = lambda samples: samples,
) -> dict[int, ComplexArray]:
    """Sends each agent its order, and gives their samples.

    Agents on this machine write those where they are wanted. Those of the others come through the controller, and
    `trimmed` takes out of them what an older agent sends beyond its order.
    """
    txs = sorted(orders)
    *starts, total = accumulate((_room_for(lengths[tx]) for tx in txs), initial=0)
    start_of = dict(zip(txs, starts, strict=True))
    pool = agents.sample_pool
    memory = pool.take(total * SAMPLE_BYTES)
    samples = np.frombuffer(memory.content, "<c8", count=total)
    signals = {tx: samples[start_of[tx] :][: lengths[tx]] for tx in txs}
    silent: dict[int, str] = {}
    not_mailed: set[int] = set()

    def call(group: list[int]) -> None:
        addressed = {tx: replace(orders[tx], mailbox=memory.mailbox(start_of[tx] * SAMPLE_BYTES)) for tx in group}
        answers = agents.radiate(addressed)
        for tx in group:
            answer = answers[tx]
            if answer.problem:
                silent[tx] = answer.problem
            elif answer.mailed != signals[tx].nbytes:
                not_mailed.add(tx)
                sent = trimmed(np.frombuffer(answer.samples, "<c8", count=len(answer.samples) // SAMPLE_BYTES))
                if len(sent) == lengths[tx]:
                    signals[tx][:] = sent
                else:
                    silent[tx] = "its signal is cut short"

    groups = [txs] if pool.are_agents_local and total <= _MOST_SAMPLES_A_CALL else _groups(lengths)
    call_for_each(agents, call, groups)
    pool.are_agents_local = not not_mailed
    if silent:
        raise Silence(dict(sorted(silent.items())))
    # After a failure the memory is not used again, since a frozen agent may yet wake and write to it.
    weakref.finalize(samples, pool.give_back, memory)
    return signals


def _room_for(length: int) -> int:
    return (-(-length // _CACHE_LINE_SAMPLES) | 1) * _CACHE_LINE_SAMPLES


def _groups(lengths: Mapping[int, int]) -> list[list[int]]:
    """The transmitters of each call."""
    groups: list[list[int]] = []
    room = 0
    for tx in sorted(lengths):
        if not groups or lengths[tx] > room:
            groups.append([])
            room = _SAMPLES_A_CALL
        groups[-1].append(tx)
        room -= lengths[tx]
    return groups


def call_for_each(agents: Antennas, call: Callable[[T], None], items: Sequence[T]) -> None:
    """Makes as many of the calls at once as the fleet takes."""
    with ThreadPoolExecutor(agents.calls_at_once) as threads:
        list(threads.map(call, items) if len(items) > 1 else map(call, items))


def worked_ahead(
    items: Iterable[T], work: Callable[[T], R], *, lead: int = 1, threads: int = 1
) -> Iterator[tuple[T, R]]:
    """Each item with its result. The agents work on the next `lead` items while the receivers decode this one."""
    pool = ThreadPoolExecutor(threads)
    waiting: deque[tuple[T, Future[R]]] = deque()
    try:
        for item in items:
            waiting.append((item, pool.submit(work, item)))
            if len(waiting) > lead:
                oldest, future = waiting.popleft()
                yield oldest, future.result()
        while waiting:
            oldest, future = waiting.popleft()
            yield oldest, future.result()
    finally:
        pool.shutdown(cancel_futures=True)
