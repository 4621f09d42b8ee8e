"""Small files that would expand to gigabytes are refused, by a process that could not hold them."""

import bz2
import io
import lzma
import resource
import struct
import zipfile
import zlib

import openpyxl
import pytest
import zstandard
from odf import opendocument, table, text
from openpyxl.styles import Font

from cachecast import InputError
from tests.cachecast.reading.test_kinds import as_parquet, mat, zipped
from tests.cachecast.reading.test_reader import counts

MEMORY_CAP = 600 << 20


def ods(*rows):
    """Each row is how often it repeats, and its cells as (text, repeats)."""
    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="sheet")
    for repeats, cells in rows:
        sheet.addElement(row := table.TableRow(numberrowsrepeated=repeats))
        for content, columns in cells:
            row.addElement(
                cell := table.TableCell(numbercolumnsrepeated=columns, **({"valuetype": "string"} if content else {}))
            )
            for paragraph in [text.P(text=content)] if content else []:
                cell.addElement(paragraph)
    document.spreadsheet.addElement(sheet)
    document.write(data := io.BytesIO())
    return data.getvalue()


def with_one_shared_string(content, rows, columns):
    """Every cell points to the same text, as Excel stores it. openpyxl would repeat the text in each."""
    openpyxl.Workbook().save(data := io.BytesIO())
    archive, space = zipfile.ZipFile(data), 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    cells = ("<row>" + '<c t="s"><v>0</v></c>' * columns + "</row>") * rows
    own = {
        "xl/sharedStrings.xml": f"<sst {space}><si><t>{content}</t></si></sst>",
        "xl/worksheets/sheet1.xml": f"<worksheet {space}><sheetData>{cells}</sheetData></worksheet>",
    }
    return zipped({name: archive.read(name) for name in archive.namelist()} | own)


def huge_matrix():
    packed = zlib.compress(struct.pack("<II", 14, 3 << 30) + bytes(1000))
    return mat({})[:128] + struct.pack("<II", 15, len(packed)) + packed


BLANK = b"\n" * (16 << 20)
BOMBS = {
    "ods rows and columns": lambda: ods((1_000_000, [("x", 1000)])),
    "ods far cell": lambda: ods((1, [("a", 1)]), (1_000_000, [("", 1)]), (1, [("", 16_000), ("x", 1)])),
    "ods long text": lambda: ods((500_000, [("x" * 10_000, 1)])),
    "xlsx shared string": lambda: with_one_shared_string("x" * 100_000, 400, 100),
    "xlsx huge part": lambda: with_one_shared_string("x" * (257 << 20), 1, 1),
    "bz2": lambda: bz2.compress(BLANK) * 300,
    "xz": lambda: lzma.compress(BLANK, preset=0) * 300,
    "zstd": lambda: zstandard.compress(BLANK) * 300,
    "zip": lambda: zipped({"a": BLANK * 3}, zipfile.ZIP_BZIP2),
    "zips in a zip": lambda: zipped({"a": zipped({"b": zipped({"c": zipped({"d": zipped({"e": "x"})})})})}),
    "mat": huge_matrix,
    "parquet": lambda: as_parquet({"name": ["x" * (40 << 20)]}, compression="zstd", write_statistics=False),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_limit_applies_before_anything_is_expanded(cli, file, kind):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP * (1 + 2 * (kind == "parquet")),) * 2)

    assert "limit" in cli.refuses("popularity --log-level error", file(BOMBS[kind]()), preexec_fn=cap)


def test_shared_strings_of_an_ordinary_size_are_read(file):
    assert counts(file(with_one_shared_string("a.mp4", 30, 1))) == {"a.mp4": 30}


def test_an_empty_matrix_of_any_height_is_refused(file):
    with pytest.raises(InputError, match="empty"):
        counts(file(struct.pack("<5i", 0, 1 << 30, 0, 0, 2) + b"p\0"))


def test_empty_cells_far_away_are_no_reason_to_refuse(file):
    book = openpyxl.Workbook()
    book.active.append(["title", "views"]), book.active.append(["a", 3])
    book.active["XFD1048576"].font = Font(bold=True)
    book.save(data := io.BytesIO())
    padded = ods((1, [("title", 1), ("views", 1), ("", 1022)]), (1, [("a", 1), ("3", 1)]), (1_048_574, [("", 1024)]))
    assert counts(file(data.getvalue())) == counts(file(padded)) == {"a": 3}
