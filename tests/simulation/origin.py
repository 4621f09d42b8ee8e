"""An origin that does its worst, and a library that has the true bytes all the same."""

import asyncio

from controller.server.library import Library
from protocol import ranges
from protocol.errors import InputError
from protocol.origin.failures import OriginError
from tests.simulation.network import delay

FAULTS = ["down", "500", "slow", "no range", "short", "changed"]
LOOK_AGAIN_SECONDS = 0.5


class TrueLibrary(Library):
    def __init__(self, files, catalog):
        super().__init__(catalog)
        self.files = files

    def _content(self, file, span):
        return self.files.contents[file.digest][span[1] : span[2]]


class Origin:
    """It stands in for the HTTP client of every agent.

    An edit shows in its index at once, and in its files once the controller has taken it up.
    """

    def __init__(self, files, journal, random):
        self.files = files
        self.journal = journal
        self.indexed = files.first
        self.random = random
        self.fault = None
        self.sent_bytes = 0

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        pass

    def index(self, *, is_patient):
        if self.fault == "slow" and not is_patient:
            raise TimeoutError
        if self.fault in ("down", "short"):
            raise InputError("the index cannot be read")
        return self.indexed

    async def until_quick(self):
        while self.fault == "slow":
            await asyncio.sleep(LOOK_AGAIN_SECONDS)

    async def read_chunk(self, name, size, start):
        await asyncio.sleep(delay(self.random))
        await self.until_quick()
        if self.fault == "down":
            raise OriginError("is down", is_of_server=True)
        file = next(file for file in self.journal.catalog.files if file.name == name)
        body = self.files.contents[file.digest][start : start + ranges.CHUNK_BYTES]
        self.sent_bytes += len(body)
        # Only some files are struck, so that one download has both kinds.
        if file.chunk_hashes[0][0] % 2:
            return body
        if self.fault == "500":
            raise OriginError("answers 500")
        return {"no range": body + body, "short": body[:-1], "changed": body[::-1]}.get(self.fault, body)
