"""Reads from the agents what the library no longer has: a file as it was before an edit."""

from functools import partial

from blake3 import blake3

from controller.catalog import Catalog, File
from controller.fleet.target import EarlierVersion
from controller.placement.holders import segments
from controller.server.connections import Connections
from protocol import readback
from protocol.ranges import CHUNK_BYTES, Span


async def read(connections: Connections, catalog: Catalog, span: Span, patience: float) -> bytes | None:
    """Bytes within one chunk, if live agents have all of that chunk and it matches its hash."""
    digest, start, stop = span
    fleet = connections.fleet
    versions: list[File | EarlierVersion] = [
        *catalog.by_digest.get(digest, ()),
        *fleet.coverage.versions_by_digest.get(digest, ()),
    ]
    if not versions:
        return None
    index, offset = divmod(start, CHUNK_BYTES)
    first = start - offset
    end = min(versions[0].size, first + CHUNK_BYTES)
    if not start < stop <= end:
        return None
    read_stretch = partial(_from_any, connections, patience=patience)
    stretches = segments(fleet.safe.get(digest, {}), (first, end))
    chunk = b"".join(
        [await read_stretch(txs, (digest, low, high)) for low, high, txs in stretches if first <= low < end]
    )
    is_sound = blake3(chunk).digest() == versions[0].chunk_hashes[index]
    return chunk[offset : offset + stop - start] if is_sound else None


async def _from_any(connections: Connections, holders: list[int], span: Span, *, patience: float) -> bytes:
    order = readback.order_for(span)
    for tx in holders:
        if content := readback.bytes_in(await connections.signal(tx, order, patience / len(holders)), order):
            return content
    return b""
