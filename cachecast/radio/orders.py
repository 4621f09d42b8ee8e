"""Has the agents carry out their orders, and collects their samples."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from cachecast.radio.agents import Antennas
from cachecast.radio.mixing import SAMPLE_BYTES
from protocol.array_types import ComplexArray
from protocol.messages import Transmit, TransmitCoded

T = TypeVar("T")
R = TypeVar("R")

# A larger answer would not fit the memory that the allocator keeps, and the kernel would have to map it anew.
_SAMPLES_A_CALL = 450_000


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
    in_full: int = -1,
    keep: Callable[[int, ComplexArray], ComplexArray] = lambda tx, samples: samples,
) -> dict[int, ComplexArray]:
    """Sends each agent its order, and gives their samples.

    `in_full` is the length of the answer of an agent that leaves no slot out. `keep` gets each as it comes.
    """
    signals: dict[int, ComplexArray] = {}
    silent: dict[int, str] = {}

    def call(group: list[int]) -> None:
        for tx, signal in agents.radiate({tx: orders[tx] for tx in group}).items():
            if signal.problem or len(signal.samples) not in (SAMPLE_BYTES * lengths[tx], SAMPLE_BYTES * in_full):
                silent[tx] = signal.problem or "its signal is cut short"
            else:
                signals[tx] = keep(tx, np.frombuffer(signal.samples, "<c8"))

    groups = _groups(lengths)
    with ThreadPoolExecutor(agents.calls_at_once) as pool:
        list(pool.map(call, groups) if len(groups) > 1 else map(call, groups))
    if silent:
        raise Silence(dict(sorted(silent.items())))
    return {tx: signals[tx] for tx in sorted(signals)}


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


def worked_ahead(items: Iterable[T], work: Callable[[T], R], *, lead: int = 1) -> Iterator[tuple[T, R]]:
    """Each item with its result. The agents work on the next `lead` items while the receivers decode this one."""
    pool = ThreadPoolExecutor(1)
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
