"""Has the agents carry out their orders, and collects their samples."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from cachecast.client import Client
from protocol.arrays import ComplexArray
from protocol.control import Radiate
from protocol.messages import Signal, Transmit, TransmitCoded

T = TypeVar("T")
R = TypeVar("R")


class Silence(Exception):
    """Some transmitters could not send their signal."""

    def __init__(self, reasons: dict[int, str]) -> None:
        super().__init__(reasons)
        self.reasons = reasons


def radiate(
    client: Client, orders: Mapping[int, Transmit | TransmitCoded], lengths: Mapping[int, int]
) -> dict[int, ComplexArray]:
    signals: dict[int, Signal] = client.call(Radiate(dict(sorted(orders.items()))), dict[int, Signal]) if orders else {}
    if silent := {
        tx: s.problem or "its signal is cut short" for tx, s in signals.items() if len(s.samples) != 8 * lengths[tx]
    }:
        raise Silence(silent)
    return {tx: np.frombuffer(signal.samples, "<c8") for tx, signal in signals.items()}


def one_ahead(items: Iterable[T], work: Callable[[T], R]) -> Iterator[tuple[T, R]]:
    """Each item with its result. The agents work on the next while the receivers decode this one."""
    with ThreadPoolExecutor(1) as pool:
        waiting = None
        for item in items:
            ready = waiting and (waiting[0], waiting[1].result())
            waiting = item, pool.submit(work, item)
            if ready:
                yield ready
        if waiting:
            yield waiting[0], waiting[1].result()
