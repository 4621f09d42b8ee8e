"""Counts big traces in text with a kernel, which is much faster than reading their rows."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from cachecast.reading.columns.cells import name_of
from cachecast.reading.columns.choice import Columns
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.text import Block
from protocol.array_types import ByteArray, IntArray
from protocol.kernels import Kernels

_KERNELS = Kernels(__file__)
_IRREGULAR = -1
# The row reader is quick enough for less.
_FROM_CHARACTERS = 1 << 17
_SAMPLE_CHARACTERS = 200_000
# A table has room for so many names and bytes, beyond those of its first block.
_ROOM_FOR_NAMES = 1 << 18
_ROOM_FOR_BYTES = 16 << 20


def sample_first(blocks: Iterable[Block]) -> Iterator[Block]:
    """Cuts a sample from the first block, so that the rest of it can be counted in bulk."""
    for number, block in enumerate(blocks):
        if not number:
            cut = block.text.find("\n", _SAMPLE_CHARACTERS) + 1 or len(block.text)
            yield Block(block.line, block.text[:cut])
            block = Block(block.line + block.text.count("\n", 0, cut), block.text[cut:])
        if block.text and not block.text.isspace():
            yield block


class _Names:
    """The distinct names so far, in order of their first row, and how often each was counted."""

    def __init__(self, most_names: int, most_bytes: int) -> None:
        self.names: list[str] = []
        self.counts = np.zeros(most_names, dtype=np.int64)
        self._letters = np.empty(most_bytes, dtype=np.uint8)
        self._edges = np.zeros(most_names + 1, dtype=np.int64)
        self._count = np.zeros(1, dtype=np.int64)
        # Over a third of the slots stay empty.
        slot_bits = (3 * most_names // 2 + 1).bit_length()
        slots = np.zeros(1 << slot_bits, dtype=np.uint32)
        self._record = _KERNELS.record(
            "Names", slot_bits=slot_bits, slots=slots, letters=self._letters, edges=self._edges, count=self._count
        )

    def has_room(self, names: int, size: int) -> bool:
        known = len(self.names)
        return known + names <= len(self.counts) and self._edges.item(known) + size <= len(self._letters)

    def numbers_of(self, text: ByteArray, spans: IntArray) -> IntArray:
        numbers = np.empty(len(spans), dtype=np.int64)
        _KERNELS.call("number_names", text=text, spans=spans, rows=len(spans), names=self._record, numbers=numbers)
        edges = self._edges[len(self.names) : self._count.item() + 1]
        letters = self._letters[edges[0] : edges[-1]].tobytes()
        cells = [letters[start:stop].decode() for start, stop in pairwise((edges - edges[0]).tolist())]
        self.names += [name_of(cell[1:-1].replace('""', '"') if cell.startswith('"') else cell) for cell in cells]
        return numbers


class BulkCounter:
    """Counts regular blocks. Anything odd is left to the row reader, which knows line numbers."""

    def __init__(self, delimiter: str, tally: Tally) -> None:
        self.delimiter = delimiter
        self.tally = tally
        self._table = _Names(0, 0)
        # The numbers of names that are blank, or are the heading again.
        self._odd: list[int] = []

    def count(self, text: str, columns: Columns) -> bool:
        is_plain = columns.is_plain_trace and not self.tally.needs_times and self.delimiter.isascii()
        if not is_plain or columns.name is None or len(text) < _FROM_CHARACTERS or not text.endswith("\n"):
            return False
        content = np.frombuffer(text.encode(), np.uint8)
        spans = np.empty((np.count_nonzero(content == ord("\n")), 2), dtype=np.int64)
        width = len(columns.headings)
        rows = _KERNELS.call(
            "find_names",
            text=content,
            size=len(content),
            delimiter=ord(self.delimiter),
            width=width,
            column=columns.name,
            spans=spans,
        )
        if rows == _IRREGULAR or columns.name >= width:
            return False
        if not self._table.has_room(rows, len(content)):
            self.flush()
            self._table = _Names(rows + _ROOM_FOR_NAMES, len(content) + _ROOM_FOR_BYTES)

        table = self._table
        known = len(table.names)
        numbers = table.numbers_of(content, spans[:rows])
        heading = name_of(columns.headings[columns.name]) if columns.header else ""
        self._odd += [number for number, name in enumerate(table.names[known:], known) if name in ("", heading)]
        if self._odd and np.isin(numbers, self._odd).any():
            return False
        np.add.at(table.counts, numbers, 1)
        return True

    def flush(self) -> None:
        names = self._table.names
        counts = self._table.counts[: len(names)].tolist()
        self._table = _Names(0, 0)
        self._odd = []
        if names:
            self.tally.add_counted((name, count) for name, count in zip(names, counts, strict=True) if count)
