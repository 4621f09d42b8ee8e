"""Measures a workbook before it is loaded.

A sheet is loaded as a full rectangle, and repeats are written out, so a tiny file could take all memory.
Only cells with content count, as in the loader: a far cell that is merely formatted costs nothing.
"""

import re
import zipfile
from io import BytesIO
from xml.parsers import expat

from cachecast.reading.sources import compression
from cachecast.reading.sources.source import MAX_DOCUMENT_BYTES, READ_BYTES
from protocol.errors import InputError

MAX_SHEET_CELLS = 20_000_000
# What repeats and shared strings may add to what the file spells out.
_MAX_REPEATED_CELLS = 1_000_000
_MAX_CHARACTERS = 256 << 20
# The types of record in an xlsb sheet.
_ROW = 0
_FILLED_CELLS = range(2, 12)


def check_limits(data: bytes) -> None:
    with zipfile.ZipFile(BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_DOCUMENT_BYTES:
            raise InputError(f"the workbook unpacks to over the limit of {MAX_DOCUMENT_BYTES >> 20} MiB. Use CSV.")
        meter = _Meter()
        budget = compression.Budget(len(data))
        for part in sorted(archive.infolist(), key=lambda part: "sharedstrings" not in part.filename.casefold()):
            content = b"".join(compression.zip_member(archive, part, budget, READ_BYTES))
            if part.filename.endswith(".bin") and part.filename.startswith("xl/worksheets/"):
                meter.read_binary(content)
            elif re.search(rb"<(\w+:)?(sheetData|sst|table-row)\b", content):
                meter.read_xml(content)


class _Meter:
    def __init__(self) -> None:
        self.strings: list[int] = []
        self.earlier_cells = 0
        self.repeated = 0
        self.characters = 0
        self.row = 0
        self.column = 0
        self.last_row = 0
        self.last_column = 0
        self.rows = 1
        self.columns = 1
        self.text = 0
        self.kind = ""
        self.value = ""
        self.is_filled = False

    def read_xml(self, content: bytes) -> None:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._open
        parser.EndElementHandler = self._close
        parser.CharacterDataHandler = self._read
        parser.Parse(content, True)

    def read_binary(self, content: bytes) -> None:
        """An xlsb record is a type, a length and a body. Those of rows and cells begin with their position."""
        at = 0
        self._new_sheet()
        while at < len(content):
            kind, at = _varint(content, at)
            length, at = _varint(content, at)
            if kind == _ROW or kind in _FILLED_CELLS:
                position = int.from_bytes(content[at : at + 4], "little") + 1
                if kind == _ROW:
                    self.row = position
                    self.column = 0
                else:
                    self.column = position
                self._fill(0)
            at += length

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        cell_attributes = {key.rpartition(":")[2]: value for key, value in attributes.items()} if name != "v" else {}
        if name in ("sheetData", "table"):
            self._new_sheet()
        elif name in ("row", "table-row"):
            self.rows = max(1, int(cell_attributes.get("number-rows-repeated", 1)))
            self.row = int(cell_attributes["r"]) if "r" in cell_attributes else self.row + self.rows
            self.column = 0
        elif name in ("c", "table-cell", "covered-table-cell"):
            self.columns = max(1, int(cell_attributes.get("number-columns-repeated", 1)))
            self.column += self.columns
            if place := re.fullmatch(r"([A-Za-z]+)(\d+)", cell_attributes.get("r", "")):
                self.row = int(place[2])
                self.column = sum(26**at * (ord(letter) - 64) for at, letter in enumerate(place[1].upper()[::-1][:8]))
            self.kind = cell_attributes.get("t", "")
            self.value = ""
            self.text = len(cell_attributes.get("string-value", ""))
            self.is_filled = any("value" in key or key == "formula" for key in cell_attributes)
        elif name == "si":
            self.text = 0
        elif name in ("v", "is", "f", "p"):
            self.is_filled = True
        elif name == "s":
            self.text += int(cell_attributes.get("c", 1))

    def _read(self, text: str) -> None:
        self.text += len(text)
        self.value = text

    def _close(self, name: str) -> None:
        name = name.rpartition(":")[2]
        if name == "si":
            self.strings.append(self.text)
        elif name in ("c", "table-cell", "covered-table-cell") and self.is_filled:
            shared = int(self.value) if self.kind == "s" and self.value.strip().isdecimal() else len(self.strings)
            self._fill(self.strings[shared] if shared < len(self.strings) else self.text)

    def _new_sheet(self) -> None:
        self.earlier_cells += self.last_row * self.last_column
        self.row = 0
        self.last_row = 0
        self.last_column = 0

    def _fill(self, characters: int) -> None:
        self.last_row = max(self.last_row, self.row)
        self.last_column = max(self.last_column, self.column)
        self.repeated += self.rows * self.columns - 1
        self.characters += self.rows * self.columns * characters
        if self.earlier_cells + self.last_row * self.last_column > MAX_SHEET_CELLS:
            raise InputError(f"its sheets span over the limit of {MAX_SHEET_CELLS:,} cells. Use CSV.")
        if self.repeated > _MAX_REPEATED_CELLS or self.characters > _MAX_CHARACTERS:
            raise InputError(
                f"its repeats expand over the limit of {_MAX_REPEATED_CELLS:,} cells or {_MAX_CHARACTERS >> 20} MiB. "
                "Use CSV."
            )


def _varint(content: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in 0, 7, 14, 21:
        value |= (content[at] & 127) << shift
        at += 1
        if content[at - 1] < 128:
            break
    return value, at
