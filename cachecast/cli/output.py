"""Tables, JSON and progress bars. Names are never read as markup, and never reach a terminal raw."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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


def size(count: float) -> str:
    for unit in "B", "KiB", "MiB", "GiB":
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


@contextmanager
def progress(label: str, in_bytes: bool = False) -> Iterator[Callable[[int, int | None], None]]:
    """Gives a function of (done, total). A bar shows on a terminal only, and leaves no trace."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress as bars
    from rich.console import Console

    amount = bars.DownloadColumn(binary_units=True) if in_bytes else bars.MofNCompleteColumn()
    columns = bars.TextColumn(label), bars.BarColumn(), amount, bars.TimeRemainingColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def check_picture(path: Path | None) -> None:
    """Called before long work, so that a mistyped name does not waste it."""
    if path and path.suffix.casefold() not in _PICTURE_KINDS:
        raise InputError(f"--plot {path} must end in one of {', '.join(_PICTURE_KINDS)}.")
    check_writable(path)


def check_writable(path: Path | None) -> None:
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist. Pick another path.")
