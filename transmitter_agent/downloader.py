"""Carries out an agent's downloads from its origin."""

import asyncio
from collections import deque
from collections.abc import Callable

from protocol.messages import Piece, Source
from protocol.origin import failures
from protocol.origin.client import Origin
from protocol.origin.failures import OriginError
from transmitter_agent.downloads import Download, Progress, checked_piece

# For each download. An agent has a window of four.
_REQUESTS_AT_ONCE = 4
# What has arrived is handed over this often, so that one slow file holds up no other.
_HAND_OVER_SECONDS = 0.5
# With so many failures in a row, the rest would most likely fail too.
_FAILURES_IN_A_ROW = 16


async def piece_from(server: Origin, source: Source) -> Piece:
    """The source's bytes, checked against their hash."""
    piece = checked_piece(source, await server.read_chunk(source.name, source.size, source.chunk_start))
    if piece is None:
        raise failures.changed(source.name)
    return piece


async def download(server: Origin, wanted: Download, on_progress: Callable[[Progress], None]) -> None:
    """Downloads the wanted chunks. After a failure of the server itself it asks no further."""
    waiting = deque(wanted.sources)
    news = Progress(wanted.id)
    in_a_row = 0

    async def work() -> None:
        nonlocal in_a_row
        while waiting:
            source = waiting.popleft()
            try:
                piece = await piece_from(server, source)
            except OriginError as error:
                news.failures.append((source, error.with_traceback(None)))
                in_a_row += 1
                if error.is_of_server or in_a_row >= _FAILURES_IN_A_ROW:
                    waiting.clear()
            else:
                news.pieces.append(piece)
                in_a_row = 0

    async with asyncio.TaskGroup() as group:
        workers = {group.create_task(work()) for _ in range(min(len(waiting), _REQUESTS_AT_ONCE))}
        while workers := workers and (await asyncio.wait(workers, timeout=_HAND_OVER_SECONDS))[1]:
            if news.pieces or news.failures:
                on_progress(news)
                news = Progress(wanted.id)
    news.is_last = True
    on_progress(news)
