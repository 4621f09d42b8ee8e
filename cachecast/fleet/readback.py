"""Reads a file out of the agents' caches, and never out of the library.

Copies may move and the file may be edited meanwhile. A reader follows the moves, and starts again after an edit.
"""

import io
from collections.abc import Callable
from typing import BinaryIO

from blake3 import blake3

from cachecast.fleet.client import Client
from controller.catalog import digest_of
from controller.network import network_of
from controller.placement.holders import Holders, segments
from protocol import ranges, readback
from protocol.errors import FleetError
from protocol.messages import MAX_AGENTS, agent_name, tx_number
from protocol.ranges import CHUNK_BYTES, Ranges
from protocol.results import Whereabouts

_VERSIONS_TRIED = 20


class _VersionGone(Exception):
    """The version that was being read has left the caches."""


def read(client: Client, name: str, agent: str | None = None) -> bytes:
    content = io.BytesIO()
    read_into(content, client, name, agent)
    return content.getvalue()


def read_into(
    out: BinaryIO, client: Client, name: str, agent: str | None, advance: Callable[[int], None] = lambda done: None
) -> int:
    """Writes one whole version of the file, from one agent or from whoever has each part, and returns its size."""
    for _ in range(_VERSIONS_TRIED):
        out.seek(0)
        out.truncate()
        try:
            return _Reader(client, name, agent).write(out, advance)
        except _VersionGone:
            continue
    raise FleetError(f"{name!r} kept changing while it was read. Try again once it is left alone.")


class _Reader:
    def __init__(self, client: Client, name: str, agent: str | None) -> None:
        self._client = client
        self._name = name
        self._only = None if agent is None else tx_number(agent, network_of(client.status()).transmitters)
        self._file = client.where([name])[name]
        self._held_by = self._holders_of(self._file)

    def write(self, out: BinaryIO, advance: Callable[[int], None]) -> int:
        size = self._file.size
        self._check_covered(0, size)
        hashes = []
        for start in range(0, size, CHUNK_BYTES):
            chunk = self._chunk(start, min(size, start + CHUNK_BYTES))
            hashes.append(blake3(chunk).digest())
            out.write(chunk)
            advance(start + len(chunk))
        if size and digest_of(hashes).hex() != self._file.digest:
            raise FleetError(
                f"What the caches hold of {self._name!r} does not match its hash. Run `cachecast verify --repair`."
            )
        return size

    def _holders_of(self, file: Whereabouts) -> Holders:
        held_by = {tx_number(holder, MAX_AGENTS): part for holder, part in file.holders.items()}
        return {tx: part for tx, part in held_by.items() if self._only in (None, tx)}

    def _stretches(self, start: int, stop: int) -> list[tuple[int, int, list[int]]]:
        return [stretch for stretch in segments(self._held_by, (start, stop)) if start <= stretch[0] < stop]

    def _check_covered(self, start: int, stop: int) -> None:
        if missing := ranges.merged((low, high) for low, high, txs in self._stretches(start, stop) if not txs):
            lacks = "No live agent holds" if self._only is None else f"{agent_name(self._only)} is missing"
            raise FleetError(
                f"{lacks} bytes {_listed(missing)} of {self._name!r}, which has {self._file.size:,}. "
                "See `cachecast where`."
            )

    def _chunk(self, start: int, stop: int) -> bytes:
        while True:
            try:
                return b"".join(self._read(*stretch) for stretch in self._stretches(start, stop))
            except FleetError:
                if not self._find_other_holders():
                    raise
                self._check_covered(start, stop)

    def _find_other_holders(self) -> bool:
        """Returns whether they have changed since they were last asked for."""
        now = self._client.where([self._name])[self._name]
        if now.digest != self._file.digest:
            raise _VersionGone
        before = self._held_by
        self._held_by = self._holders_of(now)
        return self._held_by != before

    def _read(self, start: int, stop: int, holders: list[int]) -> bytes:
        order = readback.order_for((bytes.fromhex(self._file.digest), start, stop))
        reasons = []
        for tx in holders:
            signal = self._client.radiate({tx: order})[tx]
            if content := readback.bytes_in(signal, order):
                return content
            reasons.append(f"{agent_name(tx)}: {signal.problem or 'its answer is cut short'}")
        stretch = _listed(((start, stop),))
        raise FleetError(f"Bytes {stretch} of {self._name!r} could not be read ({'; '.join(reasons) or 'no holder'}).")


def _listed(stretches: Ranges) -> str:
    return ", ".join(f"{start} to {stop}" for start, stop in stretches[:8]) + (", …" if len(stretches) > 8 else "")
