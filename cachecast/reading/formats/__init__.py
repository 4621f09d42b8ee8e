"""One module for each format. To add one, write its module and put it in `_IN_ORDER`."""

from typing import Protocol

from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats import (
    combined_log,
    counts,
    delimited,
    fields,
    json_document,
    json_lines,
    line_pattern,
    matlab,
    names,
    npy,
    octave,
    oracle,
    other_log,
    parquet,
    squid_log,
    uniq,
    w3c_log,
    workbook,
)
from cachecast.reading.sources.file import InputFile
from protocol.errors import InputError


class Format(Protocol):
    @property
    def NAMES(self) -> tuple[str, ...]:
        """What `--format` calls it. The first is what it is reported as."""

    def recognises(self, file: InputFile) -> bool: ...

    def read(self, file: InputFile, tally: Tally) -> None: ...


# Those with a sure sign come first. Any text at all is a list of names.
_IN_ORDER: tuple[Format, ...] = (
    npy,
    workbook,
    parquet,
    matlab,
    octave,
    oracle,
    json_lines,
    json_document,
    w3c_log,
    squid_log,
    combined_log,
    other_log,
    counts,
    uniq,
    fields,
    delimited,
    names,
)
FORMATS = tuple(dict.fromkeys(name for module in _IN_ORDER for name in module.NAMES))


def read(file: InputFile, tally: Tally) -> None:
    wanted = (file.options.format or "").casefold()
    choices = [module for module in _IN_ORDER if not wanted or wanted in map(str.casefold, module.NAMES)]
    if file.options.line_pattern:
        choices = [line_pattern]
    if not choices:
        raise InputError(f"--format {file.options.format!r} is unknown. Use one of {', '.join(FORMATS)}.")
    chosen = next((module for module in choices[:-1] if module.recognises(file)), choices[-1])
    tally.format = chosen.NAMES[0]
    chosen.read(file, tally)
    if file.options.only and "only" not in tally.columns:
        raise InputError(f"--only needs a table with columns, and this was read as {tally.format}. Try --line-pattern.")
    if file.options.wide and "wide" not in tally.columns:
        raise InputError(f"--wide needs a table with columns, and this was read as {tally.format}. Try --format csv.")
    if file.decoder:
        tally.encoding = file.decoder.encoding
        if file.decoder.guessed:
            tally.notes.append(f"some bytes are not UTF-8; read it as {tally.encoding}, which --encoding changes")
