"""A fleet's history and backups: from its controller, or from its state folder while that is stopped."""

import contextlib
import logging
import re
import secrets
from contextlib import AbstractContextManager
from datetime import datetime
from numbers import Real
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec.structs import asdict

from cachecast.fleet.client import Client
from cachecast.fleet.rpc import NoController
from protocol import control
from protocol.errors import InputError
from protocol.host.storage import replacing
from protocol.quantities import seconds_in
from protocol.results import History, Replacement

if TYPE_CHECKING:
    from controller.server.journal import Journal

log = logging.getLogger("cachecast.operator")

# A bare number below this is seconds ago, and not since 1970.
_EARLIEST_DATE = 1e9


def history(client: Client, since: float | str | datetime | None, agent: str | None) -> History:
    if agent is not None and not re.fullmatch(r"tx-(0|[1-9][0-9]*)", agent):
        raise InputError(f"{agent!r} is not an agent's name. Give --agent tx-0, tx-1 and so on.")
    question = control.GetHistory(_moment(since, client.wall_time()), agent)
    try:
        return client.call(question)
    except NoController as error:
        with _at_rest(client, error) as journal:
            return journal.history(question)


def rows_of(past: History) -> list[dict[str, object]]:
    """One table in order of time, in which a re-placement stands for its event."""
    events = [
        {"time": event.time, "kind": event.kind, "agent": event.agent, "detail": event.detail}
        for event in past.events
        if event.kind != "replaced"
    ]
    moves = [{"time": move.time, "kind": "replaced", **asdict(move)} for move in past.replacements]
    columns = dict.fromkeys(["time", "kind", "agent", "detail", *Replacement.__struct_fields__])
    rows: list[dict[str, Any]] = [*moves, *events]
    return [columns | row | {"time": f"{row['time']:.3f}"} for row in sorted(rows, key=itemgetter("time"))]


def backup(client: Client, file: Path) -> int:
    """Writes a backup, and returns its size. The file appears only once it is whole and checked."""
    from controller.server import backups

    content = b""
    token = secrets.token_hex(8)
    try:
        while part := client.call(control.Backup(len(content), token)):
            content += part
    except NoController as error:
        with _at_rest(client, error) as journal:
            content = backups.backup_of(journal)
    backups.image_in(content, file)
    try:
        with replacing(file, durable=True) as draft:
            draft.write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from None
    return len(content)


def restore(client: Client, file: Path, *, force: bool) -> int:
    from controller.server import backups

    if client.local_state is None:
        raise InputError("A backup is restored on the controller's own host. Give --state, and not --connect.")
    restored = backups.restore(file, client.local_state, force=force)
    for warning in restored.warnings:
        log.warning("%s", warning)
    return restored.epoch


def _at_rest(client: Client, absence: NoController) -> AbstractContextManager["Journal"]:
    # It loads the planner, which a running controller spares this process.
    from controller.server import backups

    if client.local_state is None or not backups.has_journal(client.local_state):
        raise absence
    return backups.journal_at_rest(client.local_state)


def _moment(since: float | str | datetime | None, now: float) -> float:
    """The time that a user has named.

    A number is seconds since 1970. Text is a date, a time of today, or how long ago.
    """
    if since is None or isinstance(since, Real):
        return float(since or 0)
    if isinstance(since, datetime):
        return since.timestamp()
    text = str(since).strip().removesuffix(" ago")
    with contextlib.suppress(ValueError):
        today = datetime.fromtimestamp(now).date()
        return datetime.fromisoformat(f"{today} {text}" if re.match(r"\d\d:", text) else text).timestamp()
    if (seconds := seconds_in(text)) is None:
        raise InputError(f"--since {since!r} is not a time. Write it like 12h, 7d, 18:30 or 2030-01-31T18:30.")
    return seconds if seconds > _EARLIEST_DATE else now - seconds
