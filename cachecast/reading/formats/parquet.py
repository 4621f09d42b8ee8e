"""Parquet, a batch of rows at a time."""

import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from cachecast.reading.columns.cells import Cell, cell_of, name_of
from cachecast.reading.columns.choice import Columns
from cachecast.reading.columns.headings import needed_extras
from cachecast.reading.columns.rows import SAMPLE_ROWS, RowReader
from cachecast.reading.counting.tally import Tally
from cachecast.reading.libraries import require
from cachecast.reading.sources import compression
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("parquet",)

# Rows at a time: where Arrow counts them, where Python reads them, and where each may be a long name written out.
_LARGE_BATCH = 1 << 20
_BATCH = 1 << 16
_SMALL_BATCH = 256
_MAX_COLUMNS = 1000
_UUID_BYTES = 16
# A run of one value packs to almost nothing, so rows have a limit of their own, like that on expansion.
_FREE_ROWS = 50_000_000


def recognises(file: InputFile) -> bool:
    return file.head.startswith(b"PAR1") and (file.is_binary or b"\0" in file.head)


def read(file: InputFile, tally: Tally) -> None:
    require("pyarrow", to_read="Parquet")
    import pyarrow

    tally.unit = "row"
    tally.customary_marks = {",": "."}
    try:
        with file.seekable() as stream:
            _read(stream, tally, _partition_of(file.path))
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"not a readable Parquet file ({reason}). Copy it again.") from None


def _partition_of(path: str | None) -> dict[str, str]:
    """The `key=value` folders that the file lies in. Their values stay text, as names do."""
    folders = [folder for folder in Path(path or "").parent.parts if re.match(r"\w+=", folder)]
    if not folders:
        return {}
    import pyarrow
    from pyarrow import dataset

    keys = dict.fromkeys((folder.partition("=")[0] for folder in folders), pyarrow.string())
    found = dataset.HivePartitioning(pyarrow.schema(keys.items())).parse("/".join([*folders, ""]))
    return {key: value or "" for key, value in dataset.get_partition_keys(found).items()}


def _read(stream: IO[bytes], tally: Tally, partition: dict[str, str]) -> None:
    from pyarrow import parquet

    metadata = parquet.read_metadata(stream)
    _check_expansion(metadata, packed_bytes=stream.seek(0, 2))
    paths = _plain_columns(metadata)
    constants = {key: partition[key] for key in needed_extras(paths, list(partition), tally.options)}
    # Text stays a dictionary, so that a long name is not written out once for each row. Delta encodings cannot.
    deltas = _delta_encoded(metadata)
    table = parquet.ParquetFile(
        stream, read_dictionary=[path for path in paths if path not in deltas], buffer_size=1 << 20, pre_buffer=False
    )
    first = next(table.iter_batches(_SMALL_BATCH if deltas else SAMPLE_ROWS, columns=paths), None)
    if first is None:
        return
    sample = _by_path(first, constants)
    reader = RowReader(tally, has_header=True)
    reader.read([(0, list(sample)), *enumerate(zip(*map(_cells, sample.values()), strict=True), 1)])
    columns = reader.columns
    is_plain_trace = columns is not None and columns.is_plain_trace and not tally.needs_times
    rows = _LARGE_BATCH if is_plain_trace else _BATCH
    # A wide table has no chosen columns, and needs them all.
    stored = paths if columns is None else _needed(paths, columns, is_plain_trace=is_plain_trace)
    batches = table.iter_batches(_SMALL_BATCH if deltas else rows, columns=stored)
    for first_row, batch in _after(len(first), batches):
        arrays = _by_path(batch, constants)
        if not (columns and is_plain_trace and _count_at_once(arrays, columns, tally)):
            blank = [""] * len(batch)
            cells = (_cells(arrays[path]) if path in arrays else blank for path in sample)
            reader.read(enumerate(zip(*cells, strict=True), first_row))


def _needed(paths: list[str], columns: Columns, *, is_plain_trace: bool) -> list[str]:
    used = [columns.described()["name"]] if is_plain_trace else list(columns.described().values())
    return [path for path in paths if path in used] or paths[:1]


def _check_expansion(metadata: Any, packed_bytes: int) -> None:
    budget = compression.Budget(packed_bytes)
    budget.check(sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups)))
    if metadata.num_rows > _FREE_ROWS:
        budget.check(metadata.num_rows)


def _plain_columns(metadata: Any) -> list[str]:
    """Lists are left out, and so is the index of pandas, unless it may hold the names."""
    leaves = [metadata.schema.column(at) for at in range(min(_MAX_COLUMNS, metadata.num_columns))]
    paths = [leaf.path for leaf in leaves if not leaf.max_repetition_level]
    if not paths:
        raise InputError("all its columns are lists. Save it with one name to a row, as after explode().")
    without_index = [path for path in paths if not path.startswith("__index_level")]
    return without_index if len(without_index) > 1 else paths


def _delta_encoded(metadata: Any) -> set[str]:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(at) for group in groups for at in range(min(_MAX_COLUMNS, metadata.num_columns)))
    return {chunk.path_in_schema for chunk in chunks if any("BYTE_ARRAY" in name for name in chunk.encodings)}


def _after(rows: int, batches: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    """The batches without their first so many rows, each with the number of its first row."""
    done = 0
    for batch in batches:
        start = max(0, rows - done)
        if start < len(batch):
            yield done + start + 1, batch.slice(start)
        done += len(batch)


def _by_path(batch: Any, constants: dict[str, str]) -> dict[str, Any]:
    import pyarrow

    def leaves(path: str, array: Any) -> Iterator[tuple[str, Any]]:
        if not str(array.type).startswith("struct"):
            yield path, array.storage if isinstance(array, pyarrow.ExtensionArray) else array
            return
        for field, inner in zip(array.type, array.flatten(), strict=True):
            yield from leaves(f"{path}.{field.name}", inner)

    stored = dict(leaf for pair in zip(batch.schema.names, batch.columns, strict=True) for leaf in leaves(*pair))
    return stored | {key: pyarrow.repeat(value, len(batch)) for key, value in constants.items()}


def _cells(array: Any) -> list[Cell]:
    import pyarrow

    if pyarrow.types.is_dictionary(array.type):
        used = array.indices.unique()
        if len(used) == len(array):
            return _cells(array.dictionary.take(array.indices))
        values = dict(zip(used.to_pylist(), _cells(array.dictionary.take(used)), strict=True))
        return [values[at] for at in array.indices.to_pylist()]
    if pyarrow.types.is_temporal(array.type) or pyarrow.types.is_decimal(array.type):
        array = array.cast(pyarrow.timestamp(array.type.unit)) if pyarrow.types.is_timestamp(array.type) else array
        array = array.cast(pyarrow.string())
    return [_name_of_bytes(value) if isinstance(value, bytes) else cell_of(value) for value in array.to_pylist()]


def _name_of_bytes(value: bytes) -> str:
    """Text where it is text. Other ids are spelled out, so that distinct ones stay distinct."""
    with suppress(UnicodeDecodeError):
        text = value.decode()
        if text.isprintable():
            return text
    return str(uuid.UUID(bytes=value)) if len(value) == _UUID_BYTES else f"0x{value.hex()}"


def _count_at_once(arrays: dict[str, Any], columns: Columns, tally: Tally) -> bool:
    """A plain trace is counted by Arrow. A batch with a missing name goes row by row, to be told of."""
    counted = arrays[columns.described()["name"]].value_counts()
    names = list(map(name_of, _cells(counted.field("values"))))
    if all(names):
        tally.add_counted(zip(names, counted.field("counts").to_pylist(), strict=True))
    return all(names)


def rows_in(file: InputFile, most_cells: int) -> list[tuple[int, list[str]]]:
    """A small table whole, as text, under its headings."""
    import pyarrow
    from pyarrow import parquet

    try:
        with file.seekable() as stream:
            opened = parquet.ParquetFile(stream)
            if opened.metadata.num_rows * opened.metadata.num_columns > most_cells:
                raise InputError(f"it is over the limit of {most_cells:,} cells. Use fewer users.")
            table = opened.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"not a readable Parquet file ({error}). Save it again, or as CSV.") from None
    columns = [[name, *table[name].to_pylist()] for name in table.column_names if not name.startswith("__index")]
    cells = (["" if value is None else str(value) for value in row] for row in zip(*columns, strict=True))
    return list(enumerate(cells, 1))
