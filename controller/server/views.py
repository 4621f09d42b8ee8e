"""What operators are shown of a running fleet."""

import heapq
import re
import unicodedata
from collections import Counter

import numpy as np

from controller.catalog import Catalog
from controller.delivery.placement import Placement
from controller.delivery.served import BROADCAST
from controller.fleet.state import FleetState
from controller.fleet.target import EarlierVersion
from controller.fleet.transmitter import Transmitter
from controller.placement.holders import stored_bytes
from controller.replacement.loop import Loop
from protocol import ranges
from protocol.array_types import FloatArray
from protocol.control import Location, Overview
from protocol.errors import InputError
from protocol.messages import MISS, agent_name
from protocol.results import AgentStatus, Decision, Whereabouts

_BANDS = 240
_TOP = 7
_DECISIONS = 50
_ACCENTS = re.compile("[\u0300-\u036f]")


def agent_status(tx: Transmitter, default_capacity: int, trouble: str) -> AgentStatus:
    report = tx.report
    given = tx.manifest.capacity if tx.manifest else default_capacity
    used = report.used if report else 0
    return AgentStatus(
        name=tx.name,
        pid=report.pid if report and report.pid else None,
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
        features=report.features if report else [],
        origin_bytes=report.from_origin if report else 0,
        trouble=trouble,
    )


def problems(loop: Loop) -> list[str]:
    fleet = loop.fleet
    found = [loop.problem] if loop.problem else []
    found += [waiting.reason for waiting in loop.postponed]
    if fleet.is_adopting:
        found.append("The journal is new or behind, so it waits to hear what every agent holds.")
    found += [
        f"{agent_name(tx)} cannot write to its disk, and gets no more copies until it can." for tx in fleet.full()
    ]
    found += _stalls(fleet)
    return found + _lack_of_copies(loop) + _lack_of_fetchers(loop)


def _lack_of_fetchers(loop: Loop) -> list[str]:
    fleet = loop.fleet
    reports = [tx.report for tx in fleet.members if tx.online and tx.report]
    has_fetcher = any(MISS in report.features for report in reports)
    if has_fetcher or not (reports and loop.deployment.plan.hit_ratio < 1):
        return []
    return ["No live agent can fetch a miss, so the files that are left out cannot be served. Upgrade the agents."]


def hit_ratio(loop: Loop, placed: Placement) -> float:
    """The share of the estimated requests that live agents can serve, or that need no air."""
    if not (loop.settings.allows_misses and loop.deployment.groups):
        return 1.0
    weights = loop.demand.estimator.estimate().weights
    if len(weights) != len(placed.groups):
        return loop.deployment.plan.hit_ratio
    is_missed = placed.is_missed.copy()
    if not loop.fleet.coverage.least():
        catalog = loop.catalog
        bare = [catalog.number_of(catalog.by_digest[digest][0].name) for digest in loop.fleet.coverage.below(1)]
        is_missed[bare] = placed.file_shares(loop.settings.network)[bare] < 1
    return float(1 - weights[is_missed].sum() / weights.sum())


def _lack_of_copies(loop: Loop) -> list[str]:
    """Files that are still on their way for the first time are no news while agents are fetching."""
    fleet = loop.fleet
    floor = max(1, loop.settings.min_copies)
    if not fleet.has_called_the_roll or fleet.coverage.least() >= floor:
        return []
    scarce = fleet.coverage.below(floor)
    if not _is_at_rest(fleet):
        scarce = {digest: copies for digest, copies in scarce.items() if digest not in fleet.coverage.arriving}
    if not scarce:
        return []
    least = min(scarce.values())
    scarcest = [digest for digest, copies in scarce.items() if copies == least]
    outcome = "fetched as misses" if loop.settings.allows_misses else "uncovered"
    lack = (
        f"only {least} live copies, under --min-copies {floor}" if least else f"no live holder, so they are {outcome}"
    )
    way_out = _way_out(fleet, is_gap=not least and fleet.gaps.issuperset(scarcest))
    return [f"Bytes of {loop.catalog.some_of(scarcest)}, have {lack}. {way_out}"]


def _way_out(fleet: FleetState, *, is_gap: bool) -> str:
    """What will mend a lack of copies."""
    if is_gap:
        return "The caches are full, so the only copy gave way to its edited version, which is being fetched."
    if not _is_at_rest(fleet):
        return "Agents are fetching copies."
    if all(tx.online for tx in fleet.members):
        return "See what each agent lacks."
    return "The placement is pinned, so nothing moves." if fleet.target.pinned else "Bring agents back."


def _stalls(fleet: FleetState) -> list[str]:
    """One sentence for each cause."""
    by_cause: dict[str, list[str]] = {}
    for tx in fleet.transmitters:
        if tx.is_stalled and tx.report:
            cause = tx.report.problem or "little or nothing gets through its link, so check that"
            by_cause.setdefault(cause, []).append(tx.name)
    return [
        f"{', '.join(names)} made no real progress for over {fleet.grace:g} s: {cause}."
        for cause, names in by_cause.items()
    ]


def _is_at_rest(fleet: FleetState) -> bool:
    """Whether no agent is still arriving or fetching."""
    return all(tx.out or (tx.report and tx.state not in ("filling", "refused")) for tx in fleet.members)


def search(catalog: Catalog, weights: FloatArray, text: str, most: int) -> list[str]:
    """The file that `where` would take this for comes first."""
    wanted = _folded(text.strip())
    meant = catalog.index.find(text.strip())
    popularity = [*weights.tolist(), 0]
    found = (
        (file != meant, _folded(name) != wanted, -popularity[file], name)
        for name, file in catalog.index.exact.items()
        if file == meant or wanted in _folded(name)
    )
    return [name for *_, name in heapq.nsmallest(most, found)]


def _folded(name: str) -> str:
    """A name with no case and no accents."""
    return name.lower() if name.isascii() else _ACCENTS.sub("", unicodedata.normalize("NFKD", name.casefold()))


def stand_in_for(loop: Loop, name: str) -> EarlierVersion | None:
    """The earlier version that readers of this name get, if the library's own is not covered yet."""
    catalog = loop.catalog
    if not loop.fleet.target.earlier_versions or (file := catalog.number_of(name)) == len(catalog):
        return None
    digest = catalog.digests[file]
    is_exact = name in catalog.index.exact
    return loop.fleet.coverage.stand_in(name if is_exact else catalog.names[file], digest)


def whereabouts(loop: Loop, names: list[str]) -> list[Whereabouts]:
    catalog = loop.catalog
    placement = loop.deployment.placement
    found = []
    ranks = np.lexsort((placement.groups, -loop.demand.estimator.estimate().weights)).argsort() + 1
    for name in names:
        file = catalog.number_of(name)
        if file == len(catalog):
            found.append(Whereabouts(size=0, rank=file + 1, copies=0, holders={}, planned_copies=0, digest=""))
            continue
        newest = catalog.by_digest[catalog.digests[file]][0]
        version = stand_in_for(loop, name) or newest
        held_by = loop.fleet.safe.get(version.digest, {})
        found.append(
            Whereabouts(
                size=version.size,
                rank=int(ranks[file]),
                copies=stored_bytes(held_by) / version.size,
                holders={agent_name(tx): held_by[tx] for tx in sorted(held_by)},
                planned_copies=stored_bytes(loop.fleet.target.assignment[newest.digest]) / newest.size,
                digest=version.digest.hex(),
                is_outdated=version is not newest,
            )
        )
    return found


def holdings(loop: Loop) -> dict[str, dict[str, ranges.Ranges]]:
    files = loop.catalog.by_digest
    return {
        tx.name: {file.name: part for digest, part in tx.held.items() for file in files.get(digest, ())}
        for tx in loop.fleet.members
    }


def placement(catalog: Catalog, placed: Placement, names: list[str]) -> tuple[list[int], tuple[float, ...]]:
    groups = [*placed.groups.tolist(), 0]
    return [groups[catalog.number_of(name)] for name in names], placed.copies


def locate(loop: Loop, placed: Placement, names: list[str]) -> list[Location]:
    catalog = loop.catalog
    fleet = loop.fleet
    passes = loop.scheme.delivery.passes(placed).tolist()
    found = []
    for name in names:
        file = catalog.number_of(name)
        if file == len(catalog):
            found.append(Location(b"", 0, 0, 0, {}))
            continue
        group = placed.groups.item(file)
        cached = placed.cached[group] if placed.cached else None
        if cached != 1 and (version := stand_in_for(loop, name)):
            # Receivers' caches follow the library, so they are of no use for this version.
            holders = dict(fleet.safe[version.digest])
            found.append(Location(version.digest, version.size, BROADCAST + 1, cut=0, holders=holders, cached=0.0))
            continue
        digest = catalog.digests[file]
        size = int(catalog.sizes[file])
        cut = stored_bytes(fleet.target.assignment[digest]) % size
        found.append(Location(digest, size, passes[group], cut, dict(fleet.safe.get(digest, {})), cached))
    return found


def overview(loop: Loop, weights: FloatArray, held: list[ranges.Holdings], decisions: list[Decision]) -> Overview:
    """Bands widen with rank, so that the few files which matter most each get their own."""
    catalog = loop.catalog
    placement = loop.deployment.placement
    if len(placement.groups) != len(weights) or len(catalog) != len(weights):
        raise InputError("The library is being rescanned. Try again.")
    order = np.lexsort((placement.groups, -weights))
    ends = np.unique(np.geomspace(1, len(order), _BANDS).round().astype(np.int64))
    widths = np.diff(ends, prepend=0)
    band_of = np.empty(len(order), dtype=np.int64)
    band_of[order] = np.repeat(np.arange(len(ends)), widths)
    band_by_digest = dict(zip(catalog.digests, band_of.tolist(), strict=True))
    band_bytes = np.bincount(band_of, catalog.sizes)
    shares = weights / weights.sum()
    stored: Counter[bytes] = Counter()
    rows = []
    for holding in held:
        row = [0] * len(ends)
        for digest, part in holding.items():
            if digest in band_by_digest:
                length = ranges.length(part)
                row[band_by_digest[digest]] += length
                stored[digest] += length
        rows.append((row / band_bytes).round(3).tolist())
    copies = np.array([stored[digest] for digest in catalog.digests]) / catalog.sizes
    return Overview(
        ranks=ends.tolist(),
        names=[catalog.names[file] for file in order[ends - widths].tolist()],
        popularity=(np.bincount(band_of, shares) / widths).tolist(),
        copies=(np.bincount(band_of, copies) / widths).tolist(),
        held=rows,
        top=[(catalog.names[file], float(shares[file]), float(copies[file])) for file in order[:_TOP].tolist()],
        decisions=decisions[-_DECISIONS:],
        mean_copies=stored.total() / catalog.distinct_bytes,
    )
