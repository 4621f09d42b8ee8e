"""The commands that show and keep a fleet's past: `history`, `backup` and `restore`."""

from datetime import datetime
from pathlib import Path

import click

from cachecast.cli import output
from cachecast.cli.flags import common, group, option
from cachecast.cli.fleet_flags import FleetFlags
from cachecast.cli.help import command
from cachecast.cli.option_types import PATH
from cachecast.files.spreadsheet import write_csv
from cachecast.fleet import past
from protocol.host.progress import size
from protocol.results import History


@command("history")
@option("--since", str, "Only from then on: 12h, 7d, 18:30 or a date.", metavar="TIME")
@option("--agent", str, "Only what concerns this agent.", metavar="NAME")
@option("--all", bool, "List decisions to stay too.", name="with_routine")
@option("--out", PATH, "Save the re-placements and events as CSV.", is_flag_only=True)
@option("--plot", PATH, "Draw them over time.", is_flag_only=True)
@group("fleet", FleetFlags)
@common
def history_command(
    since: str | None,
    agent: str | None,
    with_routine: bool,
    out: Path | None,
    plot: Path | None,
    fleet: FleetFlags,
    as_json: bool,
) -> None:
    """List re-placements, outages and restarts. It works with the controller stopped too.

    \b
    Example:
      cachecast history --since 12h --out night.csv --plot night.png
    """
    output.check_writable(out)
    output.check_picture(plot)
    with fleet.reached() as running:
        history = running.history(since=since, agent=agent)
    if out:
        write_csv(out, past.rows_of(history))
    if plot:
        from cachecast.studies import plots, timeline

        plots.save(timeline.history_figure(history), plot)
    if as_json:
        output.say_json(history)
    else:
        _show_history(history, with_routine)


def _show_history(history: History, with_routine: bool) -> None:
    def date(time: float) -> str:
        return f"{datetime.fromtimestamp(time):%Y-%m-%d %H:%M:%S}"

    output.table(
        "time|>epoch|>moved|>seconds|>predicted|>realised|reason",
        [
            (
                date(move.time),
                move.epoch,
                size(move.moved_bytes),
                output.figure(move.seconds, ".1f"),
                output.figure(move.predicted_gain, ".1%"),
                output.figure(move.realised_gain, ".1%"),
                move.reason,
            )
            for move in history.replacements
        ],
    )
    output.say("")
    events = [event for event in history.events if with_routine or event.kind not in ("kept", "converged", "replaced")]
    output.table("time|event|agent|detail", [(date(e.time), e.kind, e.agent or "", e.detail) for e in events])


@command("backup")
@click.argument("file", type=PATH)
@group("fleet", FleetFlags)
@common
def backup_command(file: Path, fleet: FleetFlags, as_json: bool) -> None:
    """Save the controller's placement, estimate, pins, members and history.

    \b
    Example:
      cachecast backup fleet.backup
    """
    output.check_writable(file)
    with fleet.reached() as running:
        written = running.backup(file)
    if as_json:
        output.say_json({"file": str(file), "bytes": written})
    else:
        output.say(f"Wrote {file}, of {size(written)}.")


@command("restore")
@click.argument("file", type=PATH)
@option("--force", bool, "Replace a state that is there. Its journal is kept as journal.replaced.", is_flag_only=True)
@option("--state", PATH, "The folder of the controller, which must be stopped.", Path(".cachecast"))
@common
def restore_command(file: Path, force: bool, state: Path, as_json: bool) -> None:
    """Bring back a backup, for the controller's next start.

    \b
    Example:
      cachecast restore fleet.backup --force
    """
    with FleetFlags(state).reached() as stopped:
        epoch = stopped.restore(file, force=force)
    if as_json:
        output.say_json({"state": str(state), "epoch": epoch})
    else:
        output.say(f"Restored epoch {epoch} in {state}. Start the controller with the options that it had.")
