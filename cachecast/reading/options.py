"""What a user may say about a file where it does not speak for itself."""

import math
import re
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral, Real

from protocol.errors import InputError
from protocol.options import option

_FORMATS = "csv, tsv, fields, xlsx, parquet, json, jsonl, uniq, counts, npy, mat, lines, log, w3c, squid, oracleGeneral"


@dataclass(frozen=True, kw_only=True)
class Options:
    name_column: str | None = option(None, "The column of names, by heading or position.")
    count_column: str | None = option(None, "The column of counts, or `none` for one request a row.")
    time_column: str | None = option(None, "The column of times, or `none`.")
    size_column: str | None = option(None, "The column of sizes in bytes. Without it, files are taken to be equal.")
    client_column: str | None = option(None, "The column that tells clients apart, for --viewings and arrivals.")
    line_pattern: str | None = option(None, "Read each line by this regular expression's named groups.")
    name_pattern: str | None = option(None, "Take each name out of its path or query by this expression's group.")
    viewings: float | None = option(
        None, "Count a client's requests for a name once, until it pauses this long.", metavar="SECONDS"
    )
    running_totals: bool = option(False, "The counts are totals so far, so take each name's last.")
    wide: str | None = option(None, "Add up a table that has a file in each column or row.", metavar="columns|rows")
    time_format: str | None = option(None, "How times are written, as for strptime: '%d/%m/%Y %H:%M'.")
    only: str | None = option(None, "Count only the rows that have this value in this column.", metavar="COLUMN=VALUE")
    host: str | None = option(None, "In a server's log, count only the requests for this host.")
    format: str | None = option(None, f"Where content does not tell: {_FORMATS}.")
    encoding: str | None = option(None, "The text's encoding, if it is not UTF-8 or UTF-16.")
    decimal: str | None = option(None, "The decimal mark, a point or a comma.")
    sheet: str | None = option(
        None, "Where a file has several: the sheet, table, variable, JSON key or archive member."
    )

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.type == str | None):
            object.__setattr__(self, name, _as_text(name, getattr(self, name)))
        if self.size_column == "none":
            object.__setattr__(self, "size_column", None)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is a point or a comma, not {self.decimal!r}.")
        if self.wide not in (None, "columns", "rows"):
            raise InputError(f"--wide is `columns` or `rows`, whichever are the files, and not {self.wide!r}.")
        if self.wide and (self.count_column or self.size_column):
            raise InputError("--wide adds up every column of counts. Leave --count-column and --size-column out.")
        if self.viewings is not None and not (isinstance(self.viewings, Real) and 0 < self.viewings < math.inf):
            raise InputError(f"--viewings is a number of seconds above 0, not {self.viewings!r}.")
        if self.viewings and self.running_totals:
            raise InputError("--viewings is for requests, and --running-totals for counts. Give one of them.")
        if self.time_format is not None and "%" not in self.time_format:
            raise InputError(f"--time-format {self.time_format!r} has no field. Write it like '%d/%m/%Y %H:%M'.")
        if self.only is not None and not (self.only_column and "=" in self.only):
            raise InputError(f"--only {self.only!r} names no column and value. Write it like event=play.")
        _check_pattern("--line-pattern", self.line_pattern)
        _check_pattern("--name-pattern", self.name_pattern)

    @property
    def only_column(self) -> str:
        return (self.only or "").partition("=")[0].strip()

    @cached_property
    def only_value(self) -> str:
        return (self.only or "").partition("=")[2].strip().casefold()

    @property
    def named_columns(self) -> set[str]:
        columns = self.name_column, self.count_column, self.time_column, self.size_column, self.client_column
        return {column.casefold() for column in (*columns, self.only_column) if column}


def _as_text(name: str, value: object) -> str | None:
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, re.Pattern) and value.flags == re.UNICODE:
        return str(value.pattern)
    if not isinstance(value, str | None):
        raise InputError(f"{name} must be text, or a position from 1, not {value!r}.")
    is_none = name.endswith("_column") and (value or "").casefold() == "none"
    return "none" if is_none else value


def _check_pattern(flag: str, pattern: str | None) -> None:
    try:
        re.compile(pattern or "")
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"{flag} is not a regular expression: {error}. A group is written (?P<name>...).") from None
