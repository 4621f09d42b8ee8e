"""Tables and JSON. Names are never read as markup, and never reach a terminal raw."""

import json
from collections.abc import Iterable
from pathlib import Path

import click
import msgspec

from protocol.errors import InputError
from protocol.host.logs import printable

_PICTURE_KINDS = (".png", ".pdf", ".svg")


def say(*lines: str) -> None:
    for line in lines:
        click.echo(printable(line))


def say_json(result: object) -> None:
    click.echo(json.dumps(msgspec.to_builtins(result)))


def figure(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def table(headings: str, rows: Iterable[Iterable[object]]) -> None:
    """Headings are parted by bars, and one that starts with `>` is aligned right."""
    from rich.cells import cell_len

    columns = headings.split("|")
    lines = [[column.lstrip(">") for column in columns], *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = (gap + cell if c[:1] == ">" else cell + gap for cell, gap, c in zip(line, gaps, columns, strict=True))
        click.secho("  ".join(cells).rstrip(), bold=number == 0 or None)


def check_picture(path: Path | None) -> None:
    """Called before long work, so that a mistyped name does not waste it."""
    if path and path.suffix.casefold() not in _PICTURE_KINDS:
        raise InputError(f"--plot {path} must end in one of {', '.join(_PICTURE_KINDS)}.")
    check_writable(path)


def check_writable(path: Path | None) -> None:
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist. Pick another path.")


def value(varied: float | str) -> str:
    return varied if isinstance(varied, str) else f"{varied:g}"
