"""Weighted sums of rows of samples. The rows are read where they lie, since to stack them would cost more."""

import ctypes
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from msgspec import Struct

from protocol.array_types import ComplexArray
from protocol.kernels import Kernels, address_of, row_addresses

_KERNELS = Kernels(__file__)
SAMPLE_BYTES = 8


class Rows(Struct, frozen=True):
    """Rows of `length` samples at each of some addresses, which the `owner` keeps valid."""

    addresses: list[int]
    length: int
    owner: object

    @classmethod
    def of(cls, samples: ComplexArray) -> "Rows":
        """The rows of an array by [row, time]."""
        samples = np.ascontiguousarray(samples, dtype=np.complex64)
        return cls(row_addresses(samples), samples.shape[1], samples)

    @classmethod
    def cut(cls, samples: ComplexArray, shapes: Iterable[tuple[int, ...]]) -> Iterator["Rows"]:
        """The rows of arrays with these shapes, which lie end to end in the samples."""
        start = 0
        for count, length in shapes:
            stop = start + count * length
            if stop > len(samples):
                raise ValueError("there are not so many samples left")
            yield cls.of(samples[start:stop].reshape(count, length))
            start = stop

    def stacked(self) -> ComplexArray:
        samples = np.empty((len(self.addresses), self.length), dtype=np.complex64)
        for row, address in zip(samples, self.addresses, strict=True):
            ctypes.memmove(address_of(row), address, row.nbytes)
        return samples


class Queues:
    """Each transmitter's samples, which are taken from the front."""

    def __init__(self, samples: Mapping[int, ComplexArray]) -> None:
        self._arrays = {tx: np.ascontiguousarray(array, dtype=np.complex64) for tx, array in samples.items()}
        self._fronts = {tx: address_of(array) for tx, array in self._arrays.items()}
        self._ends = {tx: self._fronts[tx] + array.nbytes for tx, array in self._arrays.items()}

    def take(self, txs: Iterable[int], length: int) -> Rows:
        addresses = []
        for tx in txs:
            addresses.append(self._fronts[tx])
            self._fronts[tx] += length * SAMPLE_BYTES
            if self._fronts[tx] > self._ends[tx]:
                raise ValueError("there are not so many samples left")
        return Rows(addresses, length, self._arrays)


class Sum(Struct, frozen=True):
    """The operands of `totals += gains @ rows`, which `add_sums` works out."""

    totals: ComplexArray
    gains: ComplexArray
    rows: Rows


def add_sums(sums: Sequence[Sum]) -> None:
    """Works out many sums in one call, since a short one costs less than a call does."""
    if not sums:
        return
    table: list[int] = []
    addresses: list[int] = []
    for each in sums:
        totals = each.totals
        rows = each.rows
        outputs, inputs = each.gains.shape
        is_writable = totals.dtype == np.complex64 and totals.flags.writeable
        if totals.shape != (outputs, rows.length) or inputs != len(rows.addresses) or not is_writable:
            raise ValueError("the totals, the gains and the rows do not match")
        table += address_of(totals), outputs, inputs, rows.length
        addresses += rows.addresses
    gains = np.concatenate([each.gains for each in sums], axis=None, dtype=np.complex64)
    _KERNELS.call("mix", sums=table, count=len(sums), gains=gains, rows=addresses)
