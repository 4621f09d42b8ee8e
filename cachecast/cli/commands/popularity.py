"""The command `popularity`, which shows how a file is read."""

from pathlib import Path

import click

from cachecast.cli import output
from cachecast.cli.flags import common, group, option
from cachecast.cli.help import command
from cachecast.cli.input_flags import ReaderFlags
from cachecast.cli.option_types import PATH
from cachecast.files.spreadsheet import write_csv
from cachecast.reading import reader


@command("popularity")
@click.argument("files", metavar="FILE...", type=PATH, nargs=-1, required=True)
@group("reading", ReaderFlags)
@option("--out", PATH, "Save what was read as a plain CSV, most popular first.")
@common
def popularity_command(files: tuple[Path, ...], reading: ReaderFlags, out: Path | None, as_json: bool) -> None:
    """Show how a table, a trace or a log is read. Several files, a folder or a glob are read as one.

    \b
    Examples:
      cachecast popularity views.xlsx
      cachecast popularity /var/log/nginx/access.log*
    """
    output.check_writable(out)
    popularity, tally = reading.count(files)
    exponent = popularity.zipf_exponent()
    kind = "trace" if tally.is_trace else "table"
    if out:
        ranked = popularity.ranked()
        rows = zip(ranked.sized(0), ranked.weights.tolist(), strict=True)
        write_csv(
            out,
            [{"name": name, "count": _plain(count)} | ({"size": size} if size else {}) for (name, size), count in rows],
        )
    if as_json:
        reader.warn(files, tally)
        output.say_json(
            {
                "format": tally.format,
                "kind": kind,
                "encoding": tally.encoding or None,
                "columns": tally.columns,
                "files": tally.files,
                "hosts": dict(tally.hosts.most_common(100)),
                "bytes": None if popularity.sizes is None else int(popularity.sizes.sum()),
                "items": len(popularity),
                "total": _plain(popularity.total),
                "skipped": sum(entry.count for entry in tally.skipped.values()),
                "skipped_reasons": dict(tally.skipped),
                "notes": tally.notes,
                "zipf": exponent,
                "top": [(name, _plain(count)) for name, count in popularity.top()],
            }
        )
        return
    several = f" of {tally.files:,} files" if tally.files > 1 else ""
    columns = "".join(f"; {role}: {heading}" for role, heading in tally.columns.items())
    output.say(
        f"A {kind}{several} in {tally.format} format{f' ({tally.encoding})' if tally.encoding else ''}{columns}",
        f"{len(popularity):,} items, total {popularity.total:,.12g}, fitted Zipf exponent {exponent:.3f}",
        *tally.remarks(),
        "",
    )
    top = enumerate(popularity.top(), 1)
    output.table(
        ">rank|>weight|>share|name", [(n, f"{w:,.12g}", f"{w / popularity.total:.2%}", name) for n, (name, w) in top]
    )


def _plain(number: float) -> float:
    return int(number) if number.is_integer() and number < 2**53 else number
