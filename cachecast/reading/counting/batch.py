"""Requests that are read one at a time, on their way to a tally. --name-pattern and --viewings act here."""

import re
from collections import Counter

from cachecast.reading.counting.tally import NEEDS_CLIENTS, NO_MATCH, RequestBatch, Tally
from protocol.errors import InputError

_PORT = re.compile(r"(?:(?<=\.\d)|(?<=\.\d\d)|(?<=\.\d\d\d)|(?<=\])):\d+$")


def without_port(client: str) -> str:
    return _PORT.sub("", client)


class Batch:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._clear()

    def _clear(self) -> None:
        self._names: list[str] = []
        self._times: list[float] = []
        self._repeats: list[int] = []
        self._clients: list[str] = []

    def add(
        self,
        line: int,
        written: str,
        *,
        time: float | None = None,
        client: str | None = None,
        size: float | None = None,
        repeats: int | None = None,
        is_partial: bool = False,
    ) -> None:
        """Adds one row. `written` is the name as the file has it."""
        tally = self._tally
        name = tally.name_from(written)
        if not name:
            tally.skip(line, NO_MATCH)
            return
        piece = written.partition("?")[0]
        is_whole = True
        change = 1
        if viewings := tally.shared.viewings:
            if client is None or time is None:
                raise InputError(NEEDS_CLIENTS)
            viewing, change = viewings.add(without_port(client), name, time)
            repeats = None
            if size and is_partial:
                viewing.partial_bytes = viewing.partial_bytes or Counter()
                viewing.partial_bytes[piece] += int(size)
                size = viewing.partial_bytes[piece]
                is_whole = False
        if size:
            tally.add_size_of_piece(name, piece, size, is_whole=is_whole)
        if change < 0 and not tally.sink:
            tally.add_named(RequestBatch([name], repeats=[change]))
        if change > 0:
            self._names.append(name)
            self._clients.append(client or "")
            if time is not None:
                self._times.append(time)
            if repeats is not None:
                self._repeats.append(repeats)

    def flush(self) -> None:
        self._tally.add_named(RequestBatch(self._names, self._times or None, self._repeats or None, self._clients))
        self._clear()
