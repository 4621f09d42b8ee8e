"""Spreadsheets, NumPy arrays and libCacheSim traces."""

import io
import math
import re
import zipfile
from collections.abc import Iterator

import numpy as np

from controller.popularity.reading.cells import cell_of, is_number
from controller.popularity.reading.columns import Row
from controller.popularity.reading.headings import filled
from controller.popularity.reading.rows import RowReader
from controller.popularity.reading.source import MAX_DOCUMENT_BYTES
from controller.popularity.reading.tally import Tally
from controller.popularity.table import MAX_NAMES
from protocol.errors import InputError

MAX_SHEET_CELLS = 20_000_000
_ORACLE_RECORD = np.dtype([("time", "<u4"), ("name", "<u8"), ("size", "<u4"), ("next", "<i8")])


def read_workbook(data: bytes, tally: Tally) -> None:
    from python_calamine import CalamineWorkbook

    try:
        _check_extent(data)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in workbook.sheet_names
            if tally.options.sheet in (None, name)
        }
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in as many ways as it has layers.
        raise InputError(f"not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    tables: dict[str, list[Row]] = {
        name: [(number, list(map(cell_of, row))) for number, row in enumerate(rows, 1)] for name, rows in sheets.items()
    }
    used = [name for name, rows in tables.items() if any(filled(cells) for _, cells in rows)]
    counted = [name for name in used if any(filled(c) > 1 and any(map(is_number, c)) for _, c in tables[name])]
    if len(candidates := counted or used) > 1 or not sheets:
        names = " or ".join(map(repr, candidates or workbook.sheet_names))
        raise InputError(f"the table could be on the sheet {names}. Pick one with --sheet.")
    # A real fraction would be a number cell, so a mark in a text cell parts thousands.
    tally.unit, tally.customary_marks = "row", {".": ",", ",": "."}
    for name in candidates:
        RowReader(tally).read(tables[name])
        tally.columns["sheet"] = name


def _check_extent(data: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one far cell in a tiny file could take all memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_DOCUMENT_BYTES:
            raise InputError(f"the workbook unpacks to over the limit of {MAX_DOCUMENT_BYTES >> 20} MiB. Use CSV.")
        for part in archive.infolist():
            rows = columns = 0
            for cell in re.finditer(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d{1,12})["']""", archive.read(part)):
                rows = max(rows, int(cell[2]))
                columns = max(columns, sum(26**at * (c - 64) for at, c in enumerate(cell[1].upper()[::-1][:8])))
            if rows * columns > MAX_SHEET_CELLS:
                raise InputError(f"a sheet spans over the limit of {MAX_SHEET_CELLS:,} cells. Use CSV.")


def read_array(data: bytes, tally: Tally) -> None:
    stream = io.BytesIO(data)
    try:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape = read_header(stream)[0]
        if math.prod(shape) > min(len(data), 2 * MAX_NAMES):
            raise ValueError(f"its shape {shape} is more than it holds, or over the limit on names")
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy parses the header with the tokenizer, which fails in many ways.
        reason = str(error).partition("\n")[0]
        raise InputError(f"not a readable array ({reason}). Save numbers or text with numpy.save.") from None
    tally.unit = "entry"
    if array.dtype.names and array.ndim == 1:
        rows = [array.dtype.names, *array.tolist()]
    elif (array := np.atleast_1d(array.squeeze())).ndim == 2:
        rows = array.tolist()
    elif array.ndim == 1 and array.dtype.kind in "US":
        tally.is_trace = True
        tally.add_requests([_entry(name) for name in array.tolist()])
        return
    elif array.ndim == 1 and array.dtype.kind in "iuf":
        names = tally.sink or tally.options.name_column
        rows = [["name"], *([x] for x in array.tolist())] if names else [["count"], *([x] for x in array.tolist())]
    else:
        raise InputError(f"an array of {array.dtype} shaped {array.shape} is no table. Save a vector of counts.")
    cells = ([_entry(x) if isinstance(x, bytes) else cell_of(x) for x in row] for row in rows)
    RowReader(tally).read(enumerate(cells, int(array.ndim == 2)))


def _entry(name: str | bytes) -> str:
    return (name if isinstance(name, bytes) else name.encode(errors="replace")).decode(errors="replace")


def is_oracle(head: bytes) -> bool:
    records = np.frombuffer(head, _ORACLE_RECORD, min(1000, len(head) // _ORACLE_RECORD.itemsize))
    following = records["next"]
    return len(records) > 0 and bool((((following >= -1) & (following < 1 << 44)) | (following == 2**63 - 1)).all())


def read_oracle(chunks: Iterator[bytes], tally: Tally) -> None:
    tally.is_trace, rest = True, b""
    for chunk in chunks:
        data = rest + chunk
        records = np.frombuffer(data, _ORACLE_RECORD, len(data) // _ORACLE_RECORD.itemsize)
        rest = data[records.nbytes :]
        if tally.sink:
            tally.add_requests(list(map(str, records["name"].tolist())), records["time"].tolist())
        else:
            names, counts = np.unique(records["name"], return_counts=True)
            tally.add_counted(zip(map(str, names.tolist()), counts.tolist(), strict=True))
    if rest:
        raise InputError(f"it ends {len(rest)} bytes into a 24-byte record. Copy it again, or name its --format.")
