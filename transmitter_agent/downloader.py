"""Carries out an agent's downloads from its origin."""

import asyncio
from collections import deque

from protocol import origin
from protocol.messages import Piece
from transmitter_agent.downloads import Download, checked_piece

# For each download. An agent has a window of four.
_REQUESTS_AT_ONCE = 4


async def download(server: origin.Origin, wanted: Download) -> tuple[list[Piece], str]:
    """The sound pieces, and why there are no others. After a failure of the server itself it asks no further."""
    waiting = deque(wanted.sources)
    pieces = []
    failures = []

    async def work() -> None:
        while waiting:
            source = waiting.popleft()
            try:
                piece = checked_piece(source, await server.fetch_chunk(source.name, source.size, source.chunk_start))
            except origin.OriginError as error:
                failures.append(str(error))
                if error.is_of_server:
                    waiting.clear()
                continue
            if piece:
                pieces.append(piece)
            else:
                failures.append(origin.changed(source.name))

    await asyncio.gather(*(work() for _ in range(_REQUESTS_AT_ONCE)))
    return pieces, failures[0] if failures else ""
