"""Makes a placement concrete: one library's bytes on one set of transmitters. No I/O, but slow."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from msgspec.structs import replace

from controller.catalog import Catalog
from controller.delivery.medium import Medium
from controller.delivery.placement import HolderSet, Placement
from controller.delivery.rules import PAPER_DELIVERY
from controller.delivery.topology import fingerprint
from controller.evaluation import advice
from controller.evaluation.traffic import Traffic
from controller.fleet.target import EarlierVersion, Target
from controller.placement import assignment
from controller.placement.holders import Assignment, by_file, movement, stored_bytes, topped_up
from controller.placement.problem import mean_request
from controller.placement.spread import spread_for
from controller.plan import Plan
from controller.replacement import versions
from controller.replacement.deployment import Deployment, as_assignment, basis, default_capacity, medium_for
from controller.replacement.placer import Placer, from_copies
from controller.schemes.loaded import LoadedScheme
from controller.schemes.solved import Sites
from controller.settings import Settings
from protocol.array_types import FloatArray, IntArray
from protocol.errors import FleetError
from protocol.ranges import Holdings
from protocol.results import PlanStatus

# Copies that were printed to four decimals must pass for what they stand for.
ROUNDING = 1e-4
_SAME_COPIES = 1e-8
_FULL_ENOUGH_TO_ADOPT = 0.5
_COPIES_SHOWN = 8
# A status has the rounds of a default plan, or as many as there is time for.
_ROUNDS_SHOWN = 1000
_FEWEST_ROUNDS_SHOWN = 20
_REQUESTS_SHOWN = 400_000


@dataclass(frozen=True)
class Deployer:
    """A library, the capacities of the transmitters that can take copies, and what every one holds now."""

    settings: Settings
    catalog: Catalog
    usable: dict[int, int]
    held: dict[int, Holdings] = field(default_factory=dict)
    drained: tuple[int, ...] = ()
    full: tuple[int, ...] = ()
    # As in the deployment that is held.
    spread_for: bytes = b""
    # The library that is in force, if that may be another, and its files' earlier versions that are still of use.
    last_catalog: Catalog | None = None
    last_versions: tuple[EarlierVersion, ...] = ()

    @cached_property
    def earlier_versions(self) -> tuple[EarlierVersion, ...]:
        return versions.earlier_versions(self.last_catalog or self.catalog, self.catalog, self.last_versions)

    def movement(self, dealt: Assignment) -> tuple[int, int]:
        """The bytes to fetch to get there, and the fewest that the change in copies needs."""
        return movement(versions.with_unchanged_chunks(self.current, self.earlier_versions), dealt)

    def with_target(self, deployment: Deployment, target: Target, epoch: int) -> Deployment:
        """The same placement under a new epoch, with this as its next stop."""
        moved, least = self.movement(target.assignment)
        renewed = dataclasses.replace(target, epoch=epoch)
        return replace(deployment, target=renewed, moved_bytes=moved, min_moved_bytes=least)

    @cached_property
    def capacities(self) -> dict[int, int]:
        return {tx: capacity for tx, capacity in self.usable.items() if tx not in self.drained}

    @cached_property
    def current(self) -> Assignment:
        return by_file(self.held)

    @property
    def room(self) -> int:
        return sum(min(capacity, self.catalog.distinct_bytes) for capacity in self.capacities.values())

    @property
    def may_leave_out(self) -> bool:
        return self.settings.allows_misses and self.settings.scheme.can_leave_files_out

    @property
    def lacking_room(self) -> int:
        """The bytes that the transmitters lack to hold what they must, or 0."""
        return max(0, (1 if self.may_leave_out else self.catalog.distinct_bytes) - self.room)

    @property
    def least_copies(self) -> int:
        """The --min-copies that the room and the scheme allow."""
        return 0 if self.may_leave_out else min(max(1, self.settings.min_copies), math.floor(self._mean_copies))

    def check_room(self) -> None:
        if self.lacking_room:
            raise FleetError(
                f"The {len(self.capacities)} transmitters that are in cannot hold the library: they have room for "
                f"{self.room:,} of its {self.catalog.distinct_bytes:,} bytes. "
                "Bring agents back, or raise their capacity."
            )

    @property
    def _mean_copies(self) -> float:
        nominal = self.settings.network.mean_copies
        needed = self.catalog.distinct_bytes
        # Capacities are rounded up to whole bytes, which is no reason to plan a sliver more.
        is_nominal = 0 <= self.room - nominal * needed <= len(self.capacities)
        return nominal if is_nominal else self.room / needed

    @property
    def medium(self) -> Medium:
        return medium_for(self.settings, self.capacities)

    def placer(self) -> Placer:
        self.check_room()
        return Placer(
            network=self.settings.network,
            scheme=self.settings.scheme,
            medium=self.medium,
            names=self.catalog.names,
            sizes=self.catalog.sizes.astype(float),
            mean_copies=self._mean_copies,
            most_copies=len(self.capacities),
            least_copies=self.least_copies,
            has_viewers=self.settings.has_viewers,
            byte_scale=self.settings.byte_scale,
            sites=Sites(
                rooms={tx: capacity / self.catalog.distinct_bytes for tx, capacity in sorted(self.capacities.items())},
                topology=self.settings.topology,
            ),
        )

    def under(self, scheme: LoadedScheme) -> Self:
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, scheme=scheme))

    def propose(self, weights: FloatArray, current: Placement | None = None, *, roughly: bool = False) -> Placement:
        """The scheme's placement, clipped to the capacities.

        A scheme takes all transmitters to be alike, so it may plan more copies than the small ones can take. The
        placements that leave those out are then tried too, so that their room never makes the fleet slower.
        """
        candidates = []
        for deployer in self._without_the_smallest():
            proposal = deployer.placer().propose(weights, current, roughly)
            candidates.append(self.clipped_to_capacity(proposal))
            if candidates[-1] is proposal:
                break
        return self.placer().best_of(weights, candidates)

    def _without_the_smallest(self) -> Iterator[Self]:
        """Itself, and then with the transmitters of the 1, 2, 4 and so on smallest capacities drained."""
        yield self
        levels = sorted({min(capacity, self.catalog.distinct_bytes) for capacity in self.capacities.values()})
        left_out = 1
        while left_out < len(levels):
            small = [tx for tx, capacity in self.capacities.items() if capacity < levels[left_out]]
            rest = dataclasses.replace(self, drained=(*self.drained, *small))
            if rest.least_copies < self.least_copies:
                return
            yield rest
            left_out *= 2

    def clipped_to_capacity(self, placement: Placement) -> Placement:
        """The one rule for a placement that the caches cannot take. One that they can take is returned itself."""
        if placement.chosen_sets and self._can_take(placement.file_holders()):
            return placement
        placement = placement.without_holders()
        if self.may_leave_out:
            placement = self._without_the_tail(placement)
        asked = placement.file_copies()
        given = assignment.clipped_to_capacity(self.catalog.sizes, asked, list(self.capacities.values()))
        if np.allclose(given, asked, rtol=0, atol=_SAME_COPIES):
            return placement
        copies = np.array(placement.copies)
        copies[placement.groups] = given
        return dataclasses.replace(placement, copies=tuple(copies.tolist()))

    def _can_take(self, holders: list[HolderSet]) -> bool:
        loads: Counter[int] = Counter()
        for size, its_holders in zip(self.catalog.sizes.tolist(), holders, strict=True):
            loads.update(dict.fromkeys(its_holders, size))
        return all(load <= self.capacities.get(tx, 0) for tx, load in loads.items())

    def _without_the_tail(self, placement: Placement) -> Placement:
        """Leaves out the last files that are held, until the rest have no more bytes than there is room for."""
        order = np.lexsort((placement.ranks(), placement.groups))
        stored = placement.file_copies().clip(max=len(self.capacities)) * self.catalog.sizes
        is_beyond = (stored[order].cumsum() > self.room * (1 + _SAME_COPIES)) & (stored[order] > 0)
        return placement.leaving_out(order[is_beyond]) if is_beyond.any() else placement

    def deploy_plan(self, plan: Plan, weights: FloatArray, epoch: int) -> Deployment:
        """The deployment of a plan, with a note where the fleet cannot hold the plan as it is."""
        deployment = self.deploy(self.placement_of_plan(plan), weights, epoch)
        held = deployment.copies[1:]
        if np.allclose(held, plan.copies, rtol=ROUNDING, atol=0):
            return deployment
        note = (
            "The plan does not fit the capacities, the files' sizes or --min-copies, so its copies "
            f"{_listed(plan.copies)} became {_listed(held)}. The figures are for those."
        )
        return replace(deployment, plan=replace(deployment.plan, notes=[note, *deployment.plan.notes]))

    def deploy(self, placement: Placement, weights: FloatArray, epoch: int, *, tidy: bool = True) -> Deployment:
        self.check_room()
        catalog = self.catalog
        placement = self.clipped_to_capacity(placement)
        if placement.chosen_sets:
            chosen = as_assignment(placement.file_holders(), catalog)
            return replace(
                self.describe(placement, weights, epoch, chosen), spread_for=fingerprint(self.settings.topology)
            )
        order = np.lexsort((-weights, placement.groups))
        left_out = order[placement.file_copies()[order] == 0]
        order = order[placement.file_copies()[order] > 0]
        digests = [catalog.digests[file] for file in order.tolist()]
        copies = placement.file_copies()[order]
        # Within what `clipped_to_capacity` lets pass, a byte may still have to give way.
        copies = assignment.clipped_to_capacity(catalog.sizes[order], copies, list(self.capacities.values()))
        wanted = assignment.wants(digests, catalog.sizes[order], copies)
        topology = self.settings.topology
        spread = spread_for(topology, self.settings.network) if topology else None
        # Holders that were chosen for another place are no guide, whatever it costs to leave them.
        is_guide = not topology or self.spread_for == fingerprint(topology)
        kept = versions.with_successors_in_place(self.current, self.earlier_versions, catalog) if is_guide else {}
        dealt = assignment.assign(wanted, self.capacities, kept, tidy=tidy, spread=spread)
        dealt |= {catalog.digests[file]: {} for file in left_out.tolist()}
        return replace(self.describe(placement, weights, epoch, dealt), spread_for=fingerprint(topology))

    def _usable_copies(self) -> Assignment:
        current = by_file({tx: held for tx, held in self.held.items() if tx in self.capacities})
        return {digest: current.get(digest, {}) for digest in self.catalog.digests}

    def _topped_up(self, held: Assignment) -> Assignment | None:
        sizes = dict(zip(self.catalog.digests, self.catalog.sizes.tolist(), strict=True))
        return topped_up(held, sizes, self.placer().least_copies, self.capacities)

    def adopt(self, weights: FloatArray, epoch: int) -> Deployment | None:
        """What is held, as it is, if that covers the library and fits."""
        held = self._usable_copies()
        if not any(held.values()) or self._topped_up(held) != held:
            return None
        return self.describe(self.placement_like(held), weights, epoch, held)

    def adopt_and_complete(self, weights: FloatArray, epoch: int) -> Deployment | None:
        """A deployment with as many copies as are held, and those that are missing.

        Caches that are mostly empty are no guide.
        """
        held = self._usable_copies()
        copies = self._copies_in(held)
        if copies @ self.catalog.sizes < _FULL_ENOUGH_TO_ADOPT * self.room:
            return None
        if dealt := self._topped_up(held):
            return self.describe(self.placement_like(dealt), weights, epoch, dealt)
        completed = np.maximum(copies, np.maximum(copies > 0, self.placer().least_copies))
        return self.deploy(from_copies(completed), weights, epoch, tidy=False)

    def placement_like(self, dealt: Assignment) -> Placement:
        return from_copies(self._copies_in(dealt))

    def _copies_in(self, dealt: Assignment) -> FloatArray:
        stored = np.array([stored_bytes(dealt[digest]) for digest in self.catalog.digests])
        copies: FloatArray = stored / self.catalog.sizes
        return copies

    def placement_of_plan(self, plan: Plan) -> Placement:
        return self.placement_of(plan.popularity.names, plan.boundaries, plan.copies, plan.cached, plan.holders)

    def placement_of(
        self,
        names: Sequence[str],
        boundaries: Sequence[int],
        copies: Sequence[float],
        cached: Sequence[float],
        holders: Sequence[HolderSet] = (),
    ) -> Placement:
        """A plan, whose names are in rank order, on this library. Files that it lacks join its last sub-library.

        Its holders are kept if they are the copies of every file here.
        """
        groups = np.full(len(self.catalog) + 1, len(copies))
        ranked = np.searchsorted(boundaries, np.arange(len(names)), side="right").tolist()
        ranks = np.full(len(groups), len(names))
        for rank, (name, group) in enumerate(zip(names, ranked, strict=True)):
            if (file := self.catalog.index.find(name)) is not None and rank < ranks[file]:
                groups[file] = group
                ranks[file] = rank
        least = float(self.settings.min_copies)
        placement = Placement(
            groups=groups[:-1],
            copies=(max(1.0, least), *(max(least, count) for count in copies)),
            cached=(self.settings.network.rx_cache, *cached) if cached else (),
            file_ranks=ranks[:-1].argsort(kind="stable").argsort(),
        )
        chosen = [holders[rank] if rank < len(holders) else () for rank in ranks[:-1].tolist()] if holders else []
        is_complete = list(map(len, chosen)) == placement.file_copies().tolist()
        return placement.with_holders(chosen) if is_complete else placement

    def describe(self, placement: Placement, weights: FloatArray, epoch: int, dealt: Assignment) -> Deployment:
        for tx in self.full:
            for digest, part in self.held.get(tx, {}).items():
                if dealt.get(digest) and tx not in self.drained:
                    dealt[digest][tx] = part
        target = Target(
            epoch=epoch,
            assignment=dealt,
            capacities=self.capacities,
            default_capacity=default_capacity(self.settings, self.catalog),
            least_copies=max(1, self.least_copies),
            drained=self.drained,
            full=self.full,
            # A file that is left out is fetched in its new version at once.
            earlier_versions=tuple(version for version in self.earlier_versions if dealt.get(version.successor)),
        )
        moved_bytes, min_moved_bytes = self.movement(dealt)
        return Deployment(
            basis=basis(self.settings, self.catalog),
            groups=placement.groups.tolist(),
            copies=placement.copies,
            target=target,
            plan=self.figures(placement, weights),
            moved_bytes=moved_bytes,
            min_moved_bytes=min_moved_bytes,
            spread_for=self.spread_for,
            cached=placement.cached,
            ranks=self._ranks(placement, weights).astype("<i4").tobytes(),
            delivery=self.settings.scheme.delivery.name,
            holders=placement.file_holders(),
        )

    @staticmethod
    def _ranks(placement: Placement, weights: FloatArray) -> IntArray:
        if placement.file_ranks is not None:
            return placement.file_ranks
        return np.lexsort((-weights, placement.groups)).argsort()

    def figures(self, placement: Placement, weights: FloatArray) -> PlanStatus:
        settings = self.settings
        placer = self.placer()
        traffic = Traffic.of(settings.network, weights, placer.sizes)
        placement = dataclasses.replace(placement, file_ranks=self._ranks(placement, weights))
        equal = placer.uniform(placement.file_ranks)
        rounds = min(_ROUNDS_SHOWN, max(_FEWEST_ROUNDS_SHOWN, _REQUESTS_SHOWN // settings.network.users))
        times, uniform = placer.times(weights, [(placer.scheme.delivery, placement), (PAPER_DELIVERY, equal)], rounds)
        assert times.airtime and uniform.airtime
        quicker = placer.scheme.quicker_scheme(in_seconds=bool(times.seconds))
        gains = placer.scheme.delivery_gains(traffic, placement, placer.medium)
        on_deliveries = advice.on_deliveries(placer.scheme.name, gains)
        notes = advice.on_uniform(settings.network, times, uniform, quicker) + on_deliveries
        if placer.least_copies < settings.min_copies:
            notes.append(f"The transmitters that are in have no room for --min-copies {settings.min_copies}.")
        hit_ratio = traffic.hit_ratio(placement)
        if settings.allows_misses:
            notes += advice.on_misses(
                placer.scheme.name, hit_ratio, settings.backhaul, can_leave_out=self.may_leave_out
            )
        mean_bytes = mean_request(weights, placer.sizes)
        return PlanStatus(
            scheme=settings.scheme.name,
            files=len(self.catalog),
            library_bytes=self.catalog.total_bytes,
            mean_file_bytes=mean_bytes,
            boundaries=placement.boundaries(),
            copies=list(placement.copies[1:]),
            cached=list(placement.cached[1:]),
            delay=traffic.delay(placement),
            uniform_delay=traffic.delay(equal),
            airtime=times.airtime.mean,
            uniform_airtime=uniform.airtime.mean,
            seconds=times.seconds.mean if times.seconds else None,
            uniform_seconds=uniform.seconds.mean if uniform.seconds else None,
            unreachable=times.unreachable,
            power=settings.power,
            fec=settings.fec,
            hit_ratio=hit_ratio,
            backhaul_bytes=traffic.fetched(placement) * mean_bytes,
            notes=notes,
            suggestions=advice.on_losing_to_uniform(times, uniform, quicker) if quicker else on_deliveries,
        )


def _listed(copies: Sequence[float]) -> str:
    return ", ".join(f"{count:.3g}" for count in copies[:_COPIES_SHOWN]) + (", …" if copies[_COPIES_SHOWN:] else "")
