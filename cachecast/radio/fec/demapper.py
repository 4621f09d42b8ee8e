"""From noisy symbols to soft bits, by the nearest level with a 1 and the nearest with a 0."""

from collections.abc import Iterable
from functools import cache
from typing import get_args

import numpy as np

from controller.scheduling.backlog import Burst
from protocol import fec
from protocol.array_types import ComplexArray, FloatArray, SoftBits
from protocol.kernels import Kernels, address_of
from protocol.messages import SymbolBits

_KERNELS = Kernels(__file__)
# As in the kernel.
_AMPLITUDE = 4.0
_STEPS = 4096
_FIELDS_OF_A_BURST = 8


def demap(heard: ComplexArray, equalisers: ComplexArray, sinr: FloatArray, bursts: Iterable[tuple[int, Burst]]) -> None:
    """Fills in the soft bits of each burst's codeword. A burst comes with the row at which its users begin."""
    table: list[int] = []
    rows = min(len(heard), len(equalisers), len(sinr))
    length = heard.shape[1]
    for row, burst in bursts:
        word = burst.word
        if word.soft is None:
            word.soft = np.empty((len(word.users), word.length * word.count), dtype=np.float32)
        soft = word.soft
        if row + len(soft) > rows or burst.at + burst.symbols > length:
            raise ValueError("a burst is outside what was heard")
        table += row, len(soft), burst.at, burst.stop - burst.start, burst.mode.bits, burst.mode.repeat
        table += address_of(soft) + burst.start * soft.itemsize, soft.shape[1]
    _KERNELS.call(
        "demap",
        heard=np.ascontiguousarray(heard, dtype=np.complex64),
        length=length,
        equalisers=np.ascontiguousarray(equalisers, dtype=np.complex64),
        sinr=np.ascontiguousarray(sinr, dtype=np.float64),
        bursts=table,
        count=len(table) // _FIELDS_OF_A_BURST,
        tables=_soft_tables(),
    )


@cache
def _soft_tables() -> SoftBits:
    """Soft bits at an SINR of 1, by [bits an axis less one, amplitude, bit]."""
    tables = np.zeros((4, _STEPS, 4), dtype=np.float32)
    amplitudes = (np.arange(_STEPS) + 0.5) * (2 * _AMPLITUDE / _STEPS) - _AMPLITUDE
    for table, bits in zip(tables, get_args(SymbolBits), strict=True):
        distances = (amplitudes[:, None] - fec.levels(bits)) ** 2
        labels = np.arange(1 << bits // 2)
        for bit, place in enumerate(reversed(range(bits // 2))):
            is_one = labels >> place & 1 == 1
            table[:, bit] = distances[:, is_one].min(axis=1) - distances[:, ~is_one].min(axis=1)
    return tables
