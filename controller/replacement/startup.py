"""Resumes from what the journal holds, or makes a first placement. Nothing is thrown away without a word."""

import dataclasses
from dataclasses import dataclass, field
from enum import Enum

import msgspec
import numpy as np
from blake3 import blake3

from controller.catalog import Catalog, File
from controller.fleet.target import Identity
from controller.placement.holders import by_tx, stored_bytes
from controller.placement.placer import Placement
from controller.placement.plan import Plan
from controller.popularity.names import NameIndex
from controller.popularity.table import Popularity
from controller.replacement.actions import Write
from controller.replacement.decision import moved_to
from controller.replacement.demand import Demand, Observed, Weights, unknown_names_warning
from controller.replacement.deployment import Deployer, Deployment, basis, default_capacity
from controller.settings import Settings
from protocol.errors import InputError
from protocol.messages import agent_name

_NO_POPULARITY = b"no popularity was given"


class Pending(Enum):
    """What an accepted update is still to get. The journal keeps the values."""

    NOTHING = "nothing"
    DECISION = "a decision"
    FORCED = "a forced decision"


@dataclass(frozen=True)
class Given:
    """What the controller is started on."""

    popularity: Popularity
    plan: Plan | None = None
    plan_name: str = "the plan"
    # Only a library was given, so the popularity is a stand-in that makes its files equal.
    is_stand_in: bool = False
    # Forget what was learned, pinned and drained.
    fresh: bool = False
    # Its launcher is starting it again, so whatever the journal holds is newer than this.
    is_restart: bool = False


@dataclass(frozen=True)
class Records:
    """What the journal holds, by the names of its records. `origin` is the hash of what was last given."""

    identity: Identity | None = None
    origin: bytes | None = None
    owed: Pending = Pending.NOTHING
    deployment: Deployment | None = None
    table: Weights | None = None
    observed: Observed | None = None
    files: list[File] = field(default_factory=list)
    generated: list[tuple[str, int]] = field(default_factory=list)
    file_size: int | None = None


@dataclass(frozen=True)
class Start:
    """`write` must be in the journal before the rest is used."""

    identity: Identity
    demand: Demand
    deployment: Deployment
    pending: Pending
    write: Write
    warnings: list[str]


def origin_of(popularity: Popularity, plan: Plan | None) -> bytes:
    return blake3(msgspec.msgpack.encode((Weights.of(popularity), plan and (plan.boundaries, plan.copies)))).digest()


def start(
    settings: Settings,
    given: Given,
    past: Records,
    scanned: Catalog | None,
    *,
    new_name: str,
    wall_time: float,
    was_replaced: bool = True,
    deployer: type[Deployer] = Deployer,
) -> Start:
    """Being given the same as last time means "resume", so that updates since then are not undone.

    `scanned` is the library's folder, if it has one. `was_replaced` tells of the journal's last decision.
    """
    origin, table = _origin_and_table(given, past)
    resuming, old = table is not None, past.deployment
    catalog = scanned or _generated(settings, given, past, resuming and past.origin == origin)
    demand = Demand(catalog, table or given.popularity, settings.policy.half_life * settings.network.users)
    if resuming and past.observed:
        demand.restore(past.observed)
    if not resuming or was_replaced:
        demand.estimator.note_placed(demand.estimator.estimate())
    identity = past.identity or Identity(new_name)
    identity = dataclasses.replace(identity, generation=identity.generation + 1)
    records = {"identity": identity, "origin": origin, "file_size": settings.file_size, **demand.records()}
    warnings = [unknown_names_warning(demand.unknown, len(demand.unknown))] if demand.unknown else []
    warnings += [] if resuming or given.fresh else _learning_dropped(past)

    dealer = _deployer(deployer, settings, catalog, None if given.fresh else old, old)
    planned = (
        dealer.placement_of(given.plan.popularity.names, given.plan.boundaries, given.plan.copies)
        if given.plan
        else None
    )
    if old and not given.fresh and old.basis == basis(settings, catalog):
        same_room = all(dealer.usable[tx] == capacity for tx, capacity in old.target.capacities.items())
        if old.target.pinned or (resuming and same_room):
            warnings += [] if given.is_restart else _plan_passed_over(given, planned, old)
            pending = past.owed if resuming else Pending.NOTHING
            return Start(identity, demand, old, pending, Write(records | {"owed": pending}), warnings)

    weights = demand.estimator.estimate().weights
    # A plan that updates have since left behind is not brought back by a change of library or capacity.
    if planned and resuming and past.table != Weights.of(given.popularity):
        warnings, planned = [*warnings, _resumed_instead(given)], None
    deployment = dealer.deploy(planned or dealer.placer().propose(weights), weights, old.target.epoch + 1 if old else 1)
    warnings += _caches_dropped(old, deployment, given.fresh) if old else []
    reason = "the settings, popularity or library changed" if old else "the first placement"
    decision = msgspec.structs.replace(moved_to(deployment, reason), time=wall_time)
    write = Write(records | {"owed": Pending.NOTHING, "deployment": deployment}, decision)
    return Start(identity, demand, deployment, Pending.NOTHING, write, warnings)


def _origin_and_table(given: Given, past: Records) -> tuple[bytes, Popularity | None]:
    """The origin to record, and the table to go on with if this is a resumption."""
    exact = origin_of(given.popularity, given.plan)
    origin = _NO_POPULARITY if given.is_stand_in else exact
    if given.fresh or not past.table or not past.origin:
        return origin, None
    table = past.table.popularity()
    if given.is_restart:
        return past.origin, table
    if given.is_stand_in and past.origin == origin and np.ptp(table.weights) == 0:
        return origin, given.popularity
    # The second case is a file that was given to `update`, and now to `up`.
    same = past.origin in (origin, exact) or (not given.plan and past.table == Weights.of(given.popularity))
    return origin, table if same else None


def _generated(settings: Settings, given: Given, past: Records, resuming: bool) -> Catalog:
    if past.files and not given.fresh:
        index = NameIndex((file.name, 0) for file in past.files)
        if match := next((name for name in given.popularity.names if index.find(name) is not None), None):
            raise InputError(
                f"The caches in {settings.state} hold a real library, with files such as {match!r}, and generated "
                "files would replace it. Give --library again, or --fresh to go ahead."
            )
    sizes = dict(given.popularity.sized(settings.file_size))
    if resuming or sizes.keys() == {name for name, _ in past.generated}:
        # The journal's files keep their order, and those that the library has grown by keep their sizes.
        resized = {past.file_size: settings.file_size}
        sizes = {name: resized.get(size, size) for name, size in past.generated} | sizes
    return Catalog.generate(sizes.items())


def _deployer(
    kind: type[Deployer], settings: Settings, catalog: Catalog, kept: Deployment | None, old: Deployment | None
) -> Deployer:
    """For the capacities that agents are expected to report, unless those cannot hold the library."""
    default, everyone = default_capacity(settings, catalog), range(settings.network.transmitters)
    known = kept.target.capacities.items() if kept else ()
    own = {tx: size for tx, size in known if kept and size != kept.target.default_capacity}
    expected = {tx: (own | settings.capacities).get(tx) or default for tx in everyone}
    holders = {*everyone, *old.target.capacities, *old.target.full} if old else ()
    held = by_tx(old.target.assignment, holders) if old else {}
    drained = tuple(tx for tx in kept.target.drained if tx in everyone) if kept else ()
    choices = (expected, drained), (dict.fromkeys(everyone, default), drained), (dict.fromkeys(everyone, default), ())
    deployers = (kind(settings, catalog, capacities, held, gone) for capacities, gone in choices)
    return next(deployer for deployer in deployers if deployer.room >= catalog.distinct_bytes)


def _learning_dropped(past: Records) -> list[str]:
    if not past.table:
        return []
    seen = past.observed.seen if past.observed else 0
    dropped = "the last run's popularity and updates" + (f", and its {seen:,} reported requests," if seen else "")
    return [f"this start has another popularity than the last, so {dropped} are dropped"]


def _plan_passed_over(given: Given, planned: Placement | None, old: Deployment) -> list[str]:
    if planned and not np.array_equal(planned.file_copies(), old.placement.file_copies()):
        return [_resumed_instead(given)]
    return ["the placement is still pinned; `cachecast unpin` releases it"] if old.target.pinned else []


def _resumed_instead(given: Given) -> str:
    return (
        f"the fleet resumed where it was, which is no longer {given.plan_name}. "
        "To get the plan back, start with --fresh, or hold it with `cachecast pin`."
    )


def _caches_dropped(old: Deployment, new: Deployment, fresh: bool) -> list[str]:
    warnings = []
    if gone := [held_by for digest, held_by in old.target.assignment.items() if digest not in new.target.assignment]:
        size = sum(map(stored_bytes, gone))
        warnings.append(f"the library has changed, so the caches drop {len(gone):,} file(s), {size:,} bytes in all")
    if left := sorted(old.target.capacities.keys() - {*new.target.capacities, *new.target.drained}):
        warnings.append(
            f"the fleet has shrunk, so {len(left):,} cache(s) from {agent_name(left[0])} on are left unused"
        )
    if old.target.pinned and not fresh:
        warnings.append("the pin was made for other settings or another library, so it is released")
    if taken := [agent_name(tx) for tx in old.target.drained if tx in new.target.capacities]:
        warnings.append(f"{', '.join(taken)} is no longer drained")
    return warnings
