"""Spreadsheets: xlsx, xlsb and ods."""

import io

from cachecast.reading.columns.cells import cell_of, is_number
from cachecast.reading.columns.choice import Row
from cachecast.reading.columns.headings import filled
from cachecast.reading.columns.tables import Tables
from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats.workbook_limits import check_limits
from cachecast.reading.libraries import require
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError

NAMES = ("xlsx",)


def recognises(file: InputFile) -> bool:
    """Any other zip has been unpacked by now."""
    return file.head.startswith(b"PK\x03\x04")


def sheets_in(file: InputFile, wanted: str | None) -> dict[str, list[Row]]:
    """The rows of every sheet, or of the one that is wanted."""
    data = file.whole()
    require("python_calamine", to_read="a workbook")
    from python_calamine import CalamineWorkbook

    try:
        check_limits(data)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in workbook.sheet_names
            if wanted in (None, name)
        }
    except InputError:
        raise
    except Exception as error:  # A damaged archive fails in as many ways as it has layers.
        raise InputError(f"not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    if not sheets:
        names = " or ".join(map(repr, workbook.sheet_names))
        raise InputError(f"the table could be on the sheet {names}. Pick one with --sheet, or as FILE::NAME.")
    return {
        name: [(number, list(map(cell_of, row))) for number, row in enumerate(rows, 1)] for name, rows in sheets.items()
    }


def read(file: InputFile, tally: Tally) -> None:
    tables = sheets_in(file, tally.options.sheet)
    used = [name for name, rows in tables.items() if any(filled(cells) for _, cells in rows)]
    counted = [name for name in used if any(filled(c) > 1 and any(map(is_number, c)) for _, c in tables[name])]
    candidates = counted or used
    if len(candidates) > 1:
        names = " or ".join(map(repr, candidates))
        raise InputError(f"the table could be on the sheet {names}. Pick one with --sheet.")
    # A real fraction would be a number cell, so a mark in a text cell parts thousands.
    tally.unit = "row"
    tally.customary_marks = {".": ",", ",": "."}
    for name in candidates:
        tally.columns["sheet"] = name
        reader = Tables(tally)
        reader.read(tables[name])
        reader.finish()
