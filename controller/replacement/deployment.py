"""A placement as a fleet holds it and its journal keeps it, and what it was made for."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from blake3 import blake3
from msgspec import Struct

from controller.catalog import Catalog
from controller.delivery.medium import Medium
from controller.delivery.placement import HolderSet, Placement
from controller.delivery.rules import Delivery
from controller.delivery.topology import fingerprint
from controller.evaluation.media import medium_of
from controller.fleet.target import Target
from controller.placement.holders import Assignment
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import stored_scheme
from controller.settings import Settings
from protocol.results import PlanStatus

NO_FIGURES = PlanStatus(
    scheme="",
    files=0,
    library_bytes=0,
    mean_file_bytes=0,
    boundaries=[],
    copies=[],
    delay=0,
    uniform_delay=0,
    airtime=0,
    uniform_airtime=0,
    notes=[],
)


class ReplacedPlacement(Struct, frozen=True):
    """The placement that a deployment took the place of, on the same library."""

    scheme: str
    delivery: str
    groups: list[int]
    copies: tuple[float, ...]
    cached: tuple[float, ...]
    holders: list[HolderSet] = []

    def served_by(self, settings: Settings, most_copies: int) -> tuple[Delivery, Placement]:
        scheme = stored_scheme(self.scheme, self.delivery, settings.scheme) or settings.scheme
        copies = tuple(min(float(most_copies), count) for count in self.copies)
        placement = Placement(np.array(self.groups, dtype=np.int64), copies, self.cached)
        return scheme.delivery, placement.with_holders(self.holders) if self.holders else placement


class Deployment(Struct, frozen=True):
    """A placement as the journal keeps it. `basis` changes whenever it could not simply be resumed."""

    basis: bytes
    groups: list[int]
    copies: tuple[float, ...]
    target: Target
    plan: PlanStatus
    moved_bytes: int
    min_moved_bytes: int
    # Where a user has pinned each agent's files. The target differs from it only on a detour.
    pinned_files: Assignment | None = None
    # The fingerprint of the topology that holders were chosen for, if any.
    spread_for: bytes = b""

    # As in its placement. The ranks are little-endian 32-bit numbers, and may be empty.
    cached: tuple[float, ...] = ()
    ranks: bytes = b""
    delivery: str = ""
    earlier: ReplacedPlacement | None = None
    # By file, where a scheme or a pin has chosen them.
    holders: list[HolderSet] = []

    @property
    def placement(self) -> Placement:
        ranks = np.frombuffer(self.ranks, "<i4").astype(np.int64) if self.ranks else None
        placement = Placement(np.array(self.groups, dtype=np.int64), self.copies, self.cached, file_ranks=ranks)
        return placement.with_holders(self.holders) if self.holders else placement

    def scheme(self, settings: Settings) -> LoadedScheme | None:
        """The scheme that it was made under. None if that has a delivery of its own, and its code is not loaded."""
        return stored_scheme(self.plan.scheme, self.delivery, settings.scheme)


def default_capacity(settings: Settings, catalog: Catalog) -> int:
    """tx_cache times the library's distinct content, rounded up so that the planned copies always fit."""
    return math.ceil(settings.network.mean_copies * catalog.distinct_bytes / settings.network.transmitters - 1e-6)


def as_assignment(holders: Sequence[HolderSet], catalog: Catalog) -> Assignment:
    """Whole files on their holders, which are given by file."""
    files = zip(catalog.digests, catalog.sizes.tolist(), holders, strict=True)
    return {digest: dict.fromkeys(its_holders, ((0, size),)) for digest, size, its_holders in files}


def medium_for(settings: Settings, members: Collection[int]) -> Medium:
    everyone = list(members) == list(range(settings.network.transmitters))
    snr_db = None if settings.topology else settings.snr_db
    chosen = None if everyone else tuple(members)
    return medium_of(
        settings.network,
        settings.topology,
        snr_db,
        settings.power,
        settings.bandwidth,
        chosen,
        fec=settings.fec,
        backhaul=settings.miss_rate,
    )


def basis(settings: Settings, catalog: Catalog) -> bytes:
    """A fingerprint of what a placement was made for. Journals hold it, so its text must never change."""
    network = settings.network
    snr_db = None if settings.topology else settings.snr_db
    scheme = settings.scheme.fingerprint(f" at {snr_db} dB, {settings.power}")
    text = (
        f"(Network(users={network.users}, transmitters={network.transmitters}, tx_cache={network.tx_cache!r}, "
        f"rx_cache={network.rx_cache!r}, states={network.states}), "
        f"'{scheme}', {settings.min_copies}, {catalog.distinct_bytes})"
    )
    if network.max_subfiles:
        text += f" in {network.max_subfiles} subfiles"
    if settings.miss_rate:
        text += f" with a backhaul of {settings.miss_rate:g}"
    return blake3(text.encode() + b"".join(catalog.digests) + fingerprint(settings.topology)).digest()


def unplaced(settings: Settings, catalog: Catalog, old: Deployment | None) -> Deployment:
    """What a fleet has before its first placement: no copies of its own, and whatever an earlier one left."""
    default = default_capacity(settings, catalog)
    everyone = dict.fromkeys(settings.members.numbers, default)
    left = old.target.assignment if old else {}
    held = {digest: {tx: part for tx, part in held_by.items() if tx in everyone} for digest, held_by in left.items()}
    return Deployment(
        basis=basis(settings, catalog),
        groups=[],
        copies=(),
        target=Target(old.target.epoch if old else 0, held, everyone, default),
        plan=NO_FIGURES,
        moved_bytes=0,
        min_moved_bytes=0,
        spread_for=old.spread_for if old else b"",
    )
