"""From noisy symbols to soft bits, by the nearest level with a 1 and the nearest with a 0."""

from collections.abc import Sequence
from functools import cache
from typing import get_args

import numpy as np
from msgspec import Struct

from cachecast.radio.air import equaliser
from cachecast.radio.mixing import SAMPLE_BYTES
from controller.scheduling.backlog import Burst
from protocol import fec
from protocol.array_types import ComplexArray, FloatArray, SoftBits
from protocol.kernels import Kernels, address_of
from protocol.messages import SymbolBits

_KERNELS = Kernels(__file__)
# As in the kernel.
_AMPLITUDE = 4.0
_STEPS = 4096
_FIELDS_OF_A_BURST = 9


class Heard(Struct, frozen=True):
    """What some users hear in one interval, with each one's gain and SINR.

    `bursts[i]` are for the users from row i of the `samples` on.
    """

    samples: ComplexArray
    gains: ComplexArray
    sinr: FloatArray
    bursts: list[list[Burst]]


def demap(intervals: Sequence[Heard]) -> None:
    """Fills in the soft bits of each burst's codeword."""
    if not intervals:
        return
    table: list[int] = []
    first_user = 0
    for heard in intervals:
        table += _kernel_bursts(heard, first_user)
        first_user += len(heard.gains)
    _KERNELS.call(
        "demap",
        bursts=table,
        count=len(table) // _FIELDS_OF_A_BURST,
        equalisers=equaliser(np.concatenate([heard.gains for heard in intervals], dtype=np.complex64)),
        sinr=np.concatenate([heard.sinr for heard in intervals], dtype=np.float64),
        tables=_soft_tables(),
    )


def _kernel_bursts(heard: Heard, first_user: int) -> list[int]:
    """The fields of the kernel's bursts, end to end. A codeword gets room for its soft bits with its first burst."""
    users, length = heard.samples.shape
    if not users == len(heard.gains) == len(heard.sinr) or heard.samples.dtype != np.complex64:
        raise ValueError("the samples, the gains and the SINRs do not match")
    table: list[int] = []
    first_sample = address_of(heard.samples)
    for row, bursts in enumerate(heard.bursts):
        for burst in bursts:
            word = burst.word
            if word.soft is None:
                word.soft = np.empty((len(word.users), word.bits), dtype=np.float32)
            listeners, word_bits = word.soft.shape
            if row + listeners > users or burst.at + burst.symbols > length:
                raise ValueError("a burst is outside what was heard")
            table += first_user + row, listeners, burst.stop - burst.start, burst.mode.bits, burst.mode.repeat
            table += first_sample + (row * length + burst.at) * SAMPLE_BYTES, length
            table += address_of(word.soft) + burst.start * word.soft.itemsize, word_bits
    return table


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
