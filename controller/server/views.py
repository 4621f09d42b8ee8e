"""What operators are shown of a running fleet."""

import numpy as np

from controller.fleet.transmitter import Transmitter
from controller.placement.holders import stored_bytes
from controller.replacement.loop import Replacer
from protocol import ranges
from protocol.arrays import FloatArray
from protocol.control import AgentStatus, Location, Overview
from protocol.errors import InputError

_BANDS, _TOP, _DECISIONS = 240, 7, 50


def agent_status(tx: Transmitter, default_capacity: int) -> AgentStatus:
    report = tx.report
    given = tx.manifest.capacity if tx.manifest else default_capacity
    used = report.used if report else 0
    return AgentStatus(
        name=tx.name,
        pid=report.pid if report else None,
        online=tx.online,
        state=tx.state,
        epoch=report.epoch if report else 0,
        used_bytes=used,
        # An agent keeps its old default until it acts on the manifest that lowers it.
        capacity_bytes=max(given, used) if tx.own_capacity is None else tx.own_capacity,
        target_bytes=tx.wanted_bytes,
        missing_bytes=tx.missing_bytes,
        fetched_bytes=report.fetched if report else 0,
        problem=report.problem if report else "",
    )


def holdings(replacer: Replacer) -> dict[str, dict[str, ranges.Ranges]]:
    files = replacer.library.by_digest
    return {
        tx.name: {file.name: part for digest, part in tx.held.items() for file in files.get(digest, ())}
        for tx in replacer.fleet.transmitters
    }


def placement(replacer: Replacer, names: list[str]) -> tuple[list[int], tuple[float, ...]]:
    groups = [*replacer.deployment.groups, 0]
    return [groups[replacer.library.number_of(name)] for name in names], replacer.deployment.copies


def locate(replacer: Replacer, names: list[str]) -> list[Location]:
    library, fleet, deployment = replacer.library, replacer.fleet, replacer.deployment
    found = []
    for file in map(library.number_of, names):
        if file == len(library):
            found.append(Location(b"", 0, 0, 0, {}))
            continue
        digest, size, group = library.digests[file], int(library.sizes[file]), deployment.groups[file]
        cut = stored_bytes(fleet.target.assignment[digest]) % size
        shared = 1 if deployment.is_one_pass and group else group
        found.append(Location(digest, size, shared, cut, dict(fleet.safe.get(digest, {}))))
    return found


def overview(replacer: Replacer, weights: FloatArray, held: list[ranges.Holdings]) -> Overview:
    """Bands widen with rank, so that the few files which matter most each get their own."""
    library, placement = replacer.library, replacer.deployment.placement
    if len(placement.groups) != len(weights) or len(library) != len(weights):
        raise InputError("The library is being rescanned. Try again.")
    order = np.lexsort((placement.groups, -weights))
    ends = np.unique(np.geomspace(1, len(order), _BANDS).round().astype(np.int64))
    widths = np.diff(ends, prepend=0)
    band_of = np.empty(len(order), dtype=np.int64)
    band_of[order] = np.repeat(np.arange(len(ends)), widths)
    band_by_digest = dict(zip(library.digests, band_of.tolist(), strict=True))
    band_bytes, shares, copies = np.bincount(band_of, library.sizes), weights / weights.sum(), placement.file_copies()
    rows = []
    for holding in held:
        row = [0] * len(ends)
        for digest, part in holding.items():
            if digest in band_by_digest:
                row[band_by_digest[digest]] += ranges.length(part)
        rows.append((row / band_bytes).round(3).tolist())
    return Overview(
        ranks=ends.tolist(),
        names=[library.names[file] for file in order[ends - widths].tolist()],
        popularity=(np.bincount(band_of, shares) / widths).tolist(),
        copies=(np.bincount(band_of, copies) / widths).tolist(),
        held=rows,
        top=[(library.names[file], float(shares[file]), float(copies[file])) for file in order[:_TOP].tolist()],
        decisions=replacer.journal.decisions[-_DECISIONS:],
    )
