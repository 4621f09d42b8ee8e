"""What an experiment leaves in its folder."""

import json
import shutil
from pathlib import Path
from typing import Any

import cachecast
from cachecast.demand.timed import FileRequest
from cachecast.files import toml
from cachecast.files.spreadsheet import write_csv
from cachecast.fleet import past
from cachecast.studies.experiments.file import ExperimentFile
from cachecast.studies.experiments.outcome import Outcome
from controller.schemes.registry import SchemeLike, is_code
from protocol.location import is_url

# A larger input is named by its whole path, and not copied.
_LARGEST_COPY = 100 << 20


def write_outcome(outcome: Outcome, folder: Path) -> None:
    from cachecast.studies import plots, timeline

    folder.mkdir(parents=True, exist_ok=True)
    write_csv(folder / "rounds.csv", outcome.rounds)
    write_csv(folder / "history.csv", past.rows_of(outcome.history))
    if outcome.deliveries:
        write_csv(folder / "deliveries.csv", outcome.deliveries)
    if outcome.rounds:
        plots.save(timeline.rounds_figure(outcome.rounds, outcome.history, outcome.faults), folder / "rounds.png")
    if outcome.requests is not None:
        rows = [_row_of(request, has_viewers="stall_share" in outcome.totals) for request in outcome.requests]
        write_csv(folder / "requests.csv", rows)
        plots.save(timeline.requests_figure(rows), folder / "requests.png")


def _row_of(request: FileRequest, *, has_viewers: bool) -> dict[str, Any]:
    row = {name: getattr(request, name) for name in ("time", "user", "name", "latency", "size")}
    return row | {"failed": request.has_failed} | ({"stalled": request.stalled} if has_viewers else {})


def write_recipe(file: ExperimentFile, folder: Path, flags: list[str], scheme: SchemeLike | None) -> None:
    """The experiment with its inputs beside it, and the command and version that ran it."""
    copies: dict[Path, str] = {}

    def portable(table: dict[str, Any]) -> list[str]:
        return toml.assignments({key: _copied(value, folder, copies) for key, value in table.items()})

    top = dict(file.top)
    if "capacity" in top:
        top["capacity"] = [f"{agent}={size}".lstrip("=") for agent, size in top["capacity"].items()]
    if "library" in top and not is_url(top["library"]):
        top["library"] = file.place.file.parent / top["library"]
    lines = [*portable(top), "", "[experiment]", *portable(file.experiment)]
    if file.viewers:
        lines += ["", "[viewers]", *portable(file.viewers)]
    if isinstance(scheme, str) and is_code(scheme):
        path, _, name = scheme.rpartition(":")
        scheme = f"{_copied(Path(path), folder, copies)}:{name}"
    if scheme:
        flags = [*flags, f"--scheme={getattr(scheme, 'name', scheme)}"]
    for event in file.events:
        when = {"at": event.at} | ({"every": event.every} if event.every else {})
        lines += ["", "[[event]]", *portable(when | {event.action: event.value} | event.details)]
    if (folder / "experiment.toml").resolve() != file.place.file.resolve():
        (folder / "experiment.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")
    command = ["cachecast", "run", "experiment.toml", "--out", "again", *flags]
    (folder / "run.json").write_text(json.dumps({"version": cachecast.__version__, "command": command}) + "\n")


def _copied(value: Any, folder: Path, copies: dict[Path, str]) -> Any:
    if not isinstance(value, Path):
        return value
    if not value.is_file() or value.stat().st_size > _LARGEST_COPY:
        return str(value.absolute())
    if value not in copies:
        copies[value] = f"inputs/{len(copies) + 1}/{value.name}"
        copy = folder / copies[value]
        copy.parent.mkdir(parents=True, exist_ok=True)
        if copy.resolve() != value.resolve():
            shutil.copyfile(value, copy)
    return copies[value]
