"""Counts big traces in text with Arrow, which is much faster than reading their rows."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from cachecast.reading.columns.cells import name_of
from cachecast.reading.columns.choice import Columns
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.text import Block

# Below this, loading Arrow takes longer than it saves.
_FROM_CHARACTERS = 1 << 20
_BYTES_BETWEEN_COUNTS = 48 << 20
_SAMPLE_CHARACTERS = 200_000


def sample_first(blocks: Iterable[Block]) -> Iterator[Block]:
    """Cuts a sample from the first block, so that the rest of it can go to Arrow."""
    for number, block in enumerate(blocks):
        if not number:
            cut = block.text.find("\n", _SAMPLE_CHARACTERS) + 1 or len(block.text)
            yield Block(block.line, block.text[:cut])
            block = Block(block.line + block.text.count("\n", 0, cut), block.text[cut:])
        if block.text and not block.text.isspace():
            yield block


class BulkCounter:
    """Counts regular blocks. Anything odd is left to the row reader, which knows line numbers."""

    def __init__(self, delimiter: str, tally: Tally) -> None:
        self.delimiter = delimiter
        self.tally = tally
        self._names: list[Any] = []

    def count(self, text: str, columns: Columns) -> bool:
        if (
            not columns.is_plain_trace
            or self.tally.needs_times
            or len(text) < _FROM_CHARACTERS
            or not self.delimiter.isascii()
        ):
            return False
        edge = re.escape(self.delimiter)
        if '"' in text and (text.count('"') % 2 or re.search(f'"(?<=[^{edge}\\n"]")[^{edge}\\n"]', text)):
            return False
        import pyarrow
        from pyarrow import compute, csv

        name = str(columns.name)
        try:
            names = csv.read_csv(
                pyarrow.py_buffer(text.encode()),
                csv.ReadOptions(column_names=[str(at) for at in range(len(columns.headings))]),
                csv.ParseOptions(delimiter=self.delimiter, newlines_in_values='"' in text),
                csv.ConvertOptions(include_columns=[name], column_types={name: pyarrow.string()}),
            )[name]
        except pyarrow.ArrowInvalid:
            return False
        heading = re.sub(r"[^\w\x80-\U0010ffff]", ".", columns.described()["name"]) if columns.header else ""
        if compute.any(compute.match_substring_regex(names, rf"^\s*({heading})?\s*$")).as_py():
            return False
        self._names += names.chunks
        if sum(chunk.nbytes for chunk in self._names) > _BYTES_BETWEEN_COUNTS:
            self.flush()
        return True

    def flush(self) -> None:
        if self._names:
            import pyarrow

            counted = pyarrow.chunked_array(self._names).value_counts()
            self._names = []
            names = counted.field("values").to_pylist()
            counts = counted.field("counts").to_pylist()
            self.tally.add_counted(zip(map(name_of, names), counts, strict=True))
