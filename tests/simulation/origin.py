"""An origin that does its worst, and a library that has the true bytes all the same."""

import asyncio

from controller.catalog import generated_bytes
from controller.server.library import Library
from protocol.errors import InputError
from protocol.origin.failures import OriginError
from tests.simulation.network import delay

URL = "http://origin"
FAULTS = ["down", "500", "slow", "no range", "short", "changed"]
LOOK_AGAIN_SECONDS = 0.5


class TrueLibrary(Library):
    def _content(self, file, span):
        return generated_bytes(file.path, *span[1:])


class Origin:
    """It stands in for the HTTP client of every agent."""

    def __init__(self, catalog, random):
        self.catalog = catalog
        self.random = random
        self.files = {file.name: file for file in catalog.files}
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
        return self.catalog

    async def until_quick(self):
        while self.fault == "slow":
            await asyncio.sleep(LOOK_AGAIN_SECONDS)

    async def read_chunk(self, name, size, start):
        await asyncio.sleep(delay(self.random))
        await self.until_quick()
        if self.fault == "down":
            raise OriginError("is down", is_of_server=True)
        self.sent_bytes += size
        file = self.files[name]
        body = generated_bytes(file.path, start, size)
        # Only some files are struck, so that one download has both kinds.
        if file.chunk_hashes[0][0] % 2:
            return body
        if self.fault == "500":
            raise OriginError("answers 500")
        return {"no range": body + body, "short": body[:-1], "changed": body[::-1]}.get(self.fault, body)
