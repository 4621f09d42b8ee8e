"""The column that a user names, by its heading or by its position from 1."""

from collections.abc import Sequence

from cachecast.reading.columns.headings import is_position, words_of
from protocol.errors import InputError

_HEADINGS_LISTED = 40
_EVENT_WORDS = {"event", "action"}
_WORDS_BESIDE_EVENT = {"x", "type", "name", "kind"}
_EVENTS_LISTED = 4
_MOST_KINDS_OF_EVENT = 30


def position_of(
    headings: Sequence[str], wanted: str, flag: str, listed: str | None = None, what: str = "column"
) -> int:
    """The position of the column that a user names. `listed` is how to offer the headings, if not as they are."""
    found = [at for at, heading in enumerate(headings) if heading == wanted]
    found = found or [at for at, heading in enumerate(headings) if heading.casefold() == wanted.casefold()]
    if not found and is_position(wanted) and 1 <= int(wanted) <= len(headings):
        found = [int(wanted) - 1]
    if len(found) != 1:
        trouble = "fits several columns" if found else f"is not a {what}"
        listed = listed or ", ".join(headings[:_HEADINGS_LISTED])
        raise InputError(f"{flag} {wanted!r} {trouble}. Give one of {listed}, or a position from 1.")
    return found[0]


def event_column(headings: Sequence[str]) -> int | None:
    words = [words_of(heading) - _WORDS_BESIDE_EVENT for heading in headings]
    return next((at for at, its_words in enumerate(words) if its_words and its_words <= _EVENT_WORDS), None)


def notes_on_events(heading: str, values: Sequence[str]) -> list[str]:
    """A log of several kinds of event has several rows for one request."""
    kinds = sorted(dict.fromkeys(filter(None, values)), key=lambda kind: "play" not in kind.casefold())
    if not 1 < len(kinds) <= _MOST_KINDS_OF_EVENT:
        return []
    return [
        f"every row counts, whatever its {heading!r} ({', '.join(kinds[:_EVENTS_LISTED])}); "
        f"to count one kind, say --only {heading}={kinds[0]}"
    ]
