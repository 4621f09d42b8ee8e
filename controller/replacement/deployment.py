"""A placement made concrete: one library's bytes on one set of transmitters. No I/O, but slow."""

import math
import time
from dataclasses import dataclass

import numpy as np
from blake3 import blake3
from msgspec import Struct

from controller.fleet.state import Target
from controller.placement import assignment, planner
from controller.placement import placer as policy
from controller.placement.holders import Assignment, by_tx, movement, segments, stored_bytes
from controller.placement.placer import Placement, Placer
from controller.placement.plan import Plan, advice
from controller.placement.problem import mean_request
from controller.placement.rounds import Airtime
from controller.server.library import Library
from controller.settings import Settings
from protocol import ranges
from protocol.arrays import FloatArray
from protocol.control import Decision, PlanStatus
from protocol.errors import FleetError


class Deployment(Struct, frozen=True):
    """As the journal keeps it. `basis` changes whenever the placement could not simply be resumed."""

    basis: bytes
    groups: list[int]
    copies: tuple[float, ...]
    target: Target
    plan: PlanStatus
    moved_bytes: int
    min_moved_bytes: int

    @property
    def placement(self) -> Placement:
        return Placement(np.array(self.groups), self.copies)

    @property
    def is_one_pass(self) -> bool:
        return planner.is_one_pass("merged" if self.plan.scheme == "merged" else "paper", self.copies)

    def decision(self, reason: str, gain: float = 0.0) -> Decision:
        return Decision(
            replaced=True,
            reason=reason,
            epoch=self.target.epoch,
            gain=gain,
            moved_bytes=self.moved_bytes,
            min_moved_bytes=self.min_moved_bytes,
            time=time.time(),
        )


def default_capacity(settings: Settings, library: Library) -> int:
    """tx_cache times the library, rounded up so that the planned copies always fit."""
    return math.ceil(settings.network.mean_copies * library.total_bytes / settings.network.transmitters - 1e-6)


def basis(settings: Settings, library: Library) -> bytes:
    terms = repr((settings.network, settings.scheme, settings.min_copies, library.total_bytes))
    return blake3(terms.encode() + b"".join(library.digests)).digest()


@dataclass(frozen=True)
class Deployer:
    """A library, the transmitters that are there to hold it, and what they hold now."""

    settings: Settings
    library: Library
    capacities: dict[int, int]
    current: Assignment

    def placer(self) -> Placer:
        network, sizes = self.settings.network, self.library.sizes
        needed = int(sizes.sum())
        room = sum(min(capacity, needed) for capacity in self.capacities.values())
        if room < needed:
            raise FleetError(
                f"The {len(self.capacities)} transmitters that are in cannot hold the library: they have room for "
                f"{room:,} of its {needed:,} bytes. Bring agents back, or raise their capacity."
            )
        # Capacities are rounded up to whole bytes, which is no reason to plan a sliver more.
        nominal = 0 <= room - network.mean_copies * needed <= len(self.capacities)
        mean = network.mean_copies if nominal else room / needed
        least = min(self.settings.min_copies, math.floor(mean))
        return Placer(network, self.settings.scheme, sizes.astype(float), mean, len(self.capacities), least)

    def deploy(self, placement: Placement, weights: FloatArray, epoch: int, *, tidy: bool = True) -> Deployment:
        library, order = self.library, np.lexsort((-weights, placement.groups))
        digests = [library.digests[file] for file in order.tolist()]
        copies, capacities = placement.file_copies()[order], list(self.capacities.values())
        wanted = assignment.wants(digests, library.sizes[order], copies, capacities)
        dealt = assignment.assign(wanted, self.capacities, self.current, tidy=tidy)
        return self._describe(placement, weights, epoch, dealt)

    def adopt(self, weights: FloatArray, epoch: int) -> Deployment | None:
        """What is held, as it is, if that covers the library and fits."""
        library, least = self.library, self.placer().least_copies
        held = {digest: self.current.get(digest, {}) for digest in library.digests}
        loads = by_tx(held, self.capacities)
        for digest, size in zip(library.digests, library.sizes.tolist(), strict=True):
            stretches = segments(held[digest], (0, size))
            if stretches[-1][1] > size or any(len(holders) < least for _, _, holders in stretches):
                return None
        if any(ranges.total(loads[tx]) > capacity for tx, capacity in self.capacities.items()):
            return None
        copies = np.array([stored_bytes(holders) for holders in held.values()]) / library.sizes
        return self._describe(policy.from_copies(copies), weights, epoch, held)

    def placement_of(self, plan: Plan) -> Placement:
        """A saved plan on this library. Files that it does not name join its last sub-library."""
        groups = np.full(len(self.library) + 1, len(plan.copies))
        ranked = np.searchsorted(plan.boundaries, np.arange(plan.files), side="right").tolist()
        for name, group in zip(plan.popularity.names, ranked, strict=True):
            if (file := self.library.index.find(name)) is not None:
                groups[file] = min(groups[file], group)
        least = float(self.settings.min_copies)
        return Placement(groups[:-1], (least, *(max(least, copies) for copies in plan.copies)))

    def _describe(self, placement: Placement, weights: FloatArray, epoch: int, dealt: Assignment) -> Deployment:
        settings, library, placer = self.settings, self.library, self.placer()
        own, uniform = placer.airtime(placement, weights), placer.airtime(placer.uniform(), weights)
        notes = advice(settings.network, settings.scheme, Airtime(own, own / 1000, 1), Airtime(uniform, 0, 1))
        if placer.least_copies < settings.min_copies:
            notes.append(f"The transmitters that are in have no room for --min-copies {settings.min_copies}.")
        summary = PlanStatus(
            scheme=settings.scheme,
            files=len(library),
            library_bytes=library.total_bytes,
            mean_file_bytes=mean_request(weights, placer.sizes),
            boundaries=placement.boundaries(),
            copies=list(placement.copies[1:]),
            delay=placer.delay(placement, weights),
            uniform_delay=placer.delay(placer.uniform(), weights),
            airtime=own,
            uniform_airtime=uniform,
            notes=notes,
        )
        target = Target(epoch, dealt, self.capacities, default_capacity(settings, library), placer.least_copies)
        placed = placement.groups.tolist(), placement.copies
        return Deployment(basis(settings, library), *placed, target, summary, *movement(self.current, dealt))
