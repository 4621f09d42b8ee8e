"""A fleet's past, in two tables of its journal. Both are bounded, and routine events give way first."""

import re
import sqlite3
from collections.abc import Iterable

from msgspec.structs import astuple

from controller.replacement.realised_gain import Costs
from protocol.control import GetHistory
from protocol.results import Decision, Event, History, PlanStatus, Replacement

EVENTS_KEPT = 50_000
REPLACEMENTS_KEPT = 50_000
_LONGEST_DETAIL = 1000
# They say nothing that is not in a re-placement, or they may come in floods.
_ROUTINE = ("kept", "converged", "replaced", "refused", "problem")
# A journal of an older release lacks the tables, and an older release ignores them.
_SCHEMA = (
    "CREATE TABLE events (id INTEGER PRIMARY KEY, is_notable, serial, time, kind, agent, detail)",
    "CREATE INDEX events_by_worth ON events (is_notable, id)",
    """CREATE TABLE replacements (
        id INTEGER PRIMARY KEY, time, epoch, reason, moved_bytes, seconds, predicted_gain, airtime, round_seconds,
        requests DEFAULT 0, cost DEFAULT 0.0, cost_before DEFAULT 0.0
    )""",
)
_OF_EPOCH = "id = (SELECT id FROM replacements WHERE epoch = :epoch ORDER BY id DESC LIMIT 1)"


def create(database: sqlite3.Connection, decisions: Iterable[Decision]) -> None:
    """Creates the history's tables.

    Where there is no history yet, it begins with the re-placements among these decisions.
    """
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'replacements'").fetchone():
        database.execute("BEGIN")
        for statement in _SCHEMA:
            database.execute(statement)
        for decision in decisions:
            add_decision(database, decision, None)


def add_decision(database: sqlite3.Connection, decision: Decision, plan: PlanStatus | None) -> None:
    if not decision.replaced:
        return
    figures = (plan.airtime, plan.seconds) if plan else (None, None)
    row = database.execute(
        "INSERT INTO replacements (time, epoch, reason, moved_bytes, predicted_gain, airtime, round_seconds) "
        "VALUES (?, ?, ?, ?, ?, ?, ?)",
        (decision.time, decision.epoch, decision.reason, decision.moved_bytes, decision.gain or None, *figures),
    )
    database.execute("DELETE FROM replacements WHERE id <= ?", ((row.lastrowid or 0) - REPLACEMENTS_KEPT,))


def add_events(database: sqlite3.Connection, events: Iterable[Event]) -> None:
    database.executemany(
        f"INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, substr(?, 1, {_LONGEST_DETAIL}))",
        ((event.kind not in _ROUTINE, *astuple(event)) for event in events),
    )
    excess = database.execute("SELECT count(*) FROM events").fetchone()[0] - EVENTS_KEPT
    if excess > 0:
        database.execute(
            "DELETE FROM events WHERE id IN (SELECT id FROM events ORDER BY is_notable, id LIMIT ?)", [excess]
        )


def note_converged(database: sqlite3.Connection, epoch: int, time: float) -> None:
    statement = f"UPDATE replacements SET seconds = max(0, :time - time) WHERE {_OF_EPOCH} AND seconds IS NULL"
    database.execute(statement, {"epoch": epoch, "time": time})


def add_costs(database: sqlite3.Connection, costs: Costs) -> None:
    database.execute(
        "UPDATE replacements SET requests = requests + :requests, cost = cost + :after, "
        f"cost_before = cost_before + :before WHERE {_OF_EPOCH}",
        vars(costs),
    )


def read(database: sqlite3.Connection, question: GetHistory) -> History:
    """The history that a question asks for.

    With an `agent`, it has that one's events, and the re-placements whose reason names it.
    """
    agent = question.agent
    kinds = "".join(f" {kind} " for kind in question.kinds)
    asked = {"since": question.since, "agent": agent, "latest": question.latest or -1, "kinds": kinds}
    events = database.execute(
        "SELECT serial, time, kind, agent, detail FROM events WHERE time >= :since "
        "AND (:agent IS NULL OR agent = :agent) AND (:kinds = '' OR instr(:kinds, ' ' || kind || ' ')) "
        "ORDER BY id DESC LIMIT :latest",
        asked,
    ).fetchall()
    replacements = database.execute(
        "SELECT time, epoch, reason, moved_bytes, seconds, predicted_gain, 1 - cost / nullif(cost_before, 0), "
        "requests, airtime, round_seconds FROM replacements WHERE time >= :since ORDER BY id DESC LIMIT :latest",
        asked,
    ).fetchall()
    named = re.compile(rf"{re.escape(agent)}\b" if agent else "")
    found = (Replacement(*row) for row in reversed(replacements))
    return History([Event(*row) for row in reversed(events)], [move for move in found if named.search(move.reason)])
