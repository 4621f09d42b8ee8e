"""Sends a manifest a part at a time, to an agent whose link may never carry a whole one.

The list of its holdings is known by its hash, so the agent keeps what has arrived through any number of connections.
"""

import msgspec
from blake3 import blake3
from msgspec.structs import replace

from protocol.messages import Manifest, ManifestPart, Report

# A manifest of no more files than this is as short as a first part.
FEW_FILES = 20
_FIRST_PART_BYTES = 1024
_LEAST_PART_BYTES = 64
_MOST_PART_BYTES = 1 << 20
_SHRINKING = 4


class Parts:
    """Parts double for as long as they arrive, and shrink when a connection is lost."""

    def __init__(self) -> None:
        self._manifest: Manifest | None = None
        self._listing = b""
        self._hash = b""
        self._part_bytes = _FIRST_PART_BYTES
        self._sent_from = 0

    def has_arrived(self, report: Report) -> bool:
        """Whether the last part has, so that the next is due."""
        return self._received(report) > self._sent_from

    def on_loss(self) -> None:
        self._part_bytes = max(_LEAST_PART_BYTES, self._part_bytes // _SHRINKING)

    def next(self, manifest: Manifest, report: Report) -> ManifestPart:
        last = self._manifest
        # The order of the files does not count, or the listing would start again with every file that arrives.
        if last is not manifest and not (last and (last.holdings, last.reuse) == (manifest.holdings, manifest.reuse)):
            self._listing = msgspec.msgpack.encode((manifest.holdings, manifest.reuse))
            self._hash = blake3(self._listing).digest()
        elif self.has_arrived(report):
            self._part_bytes = min(_MOST_PART_BYTES, 2 * self._part_bytes)
        self._manifest = manifest
        self._sent_from = self._received(report)
        return ManifestPart(
            head=replace(manifest, holdings={}, reuse=[]),
            listing=self._hash,
            size=len(self._listing),
            start=self._sent_from,
            content=self._listing[self._sent_from : self._sent_from + self._part_bytes],
        )

    def _received(self, report: Report) -> int:
        return min(len(self._listing), report.listed or 0) if report.listing == self._hash else 0
