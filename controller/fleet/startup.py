"""Resumes from the journal, or makes a first placement."""

import dataclasses
import secrets
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import msgspec
from blake3 import blake3

from controller.fleet.demand import Demand, Observed, Weights, warn_of_unknown
from controller.fleet.deployment import Deployment, Site, basis, default_capacity
from controller.fleet.folder import File
from controller.fleet.journal import Journal
from controller.fleet.library import Library
from controller.fleet.settings import Settings
from controller.fleet.state import Identity
from controller.placement.plan import Plan
from controller.popularity.table import Popularity


class Owed(Enum):
    """What an accepted update is still to get. The journal keeps the values."""

    NOTHING = "nothing"
    DECISION = "a decision"
    FORCED = "a forced decision"


@dataclass(frozen=True)
class Start:
    identity: Identity
    demand: Demand
    deployment: Deployment
    owed: Owed


def start(settings: Settings, popularity: Popularity, plan: Plan | None, journal: Journal) -> Start:
    """The same start-up popularity as last time means "resume", so that updates since then are not undone."""
    if settings.library is None:
        library = Library.generate(popularity.names, settings.file_size)
    else:
        library = Library.scan(Path(settings.library), journal.take("files", list[File]) or (), Path(settings.state))
    given = Weights.of(popularity)
    origin = blake3(msgspec.msgpack.encode((given, plan and (plan.boundaries, plan.copies)))).digest()
    resuming = journal.take("origin", bytes) == origin
    table = journal.take("table", Weights) if resuming else given
    demand = Demand(library, table.popularity(), settings.policy.half_life * settings.network.users)
    if resuming:
        demand.restore(journal.take("observed", Observed))
    warn_of_unknown(demand.unknown, len(demand.unknown))

    identity: Identity = journal.take("identity", Identity) or Identity(secrets.token_hex(8))
    identity = dataclasses.replace(identity, generation=identity.generation + 1)
    old: Deployment | None = journal.take("deployment", Deployment)
    estimate = demand.estimator.estimate()
    if not resuming or journal.decisions[-1].replaced:
        demand.estimator.note_placed(estimate)
    if old and resuming and old.basis == basis(settings, library):
        journal.commit(None, identity=identity, **demand.records())
        return Start(identity, demand, old, journal.take("owed", Owed))

    capacities = dict.fromkeys(range(settings.network.transmitters), default_capacity(settings, library))
    site = Site(settings, library, capacities, old.target.assignment if old else {})
    placement = site.placement_of(plan) if plan else site.placer().propose(estimate.weights)
    deployment = site.deploy(placement, estimate.weights, old.target.epoch + 1 if old else 1)
    decision = deployment.decision("the settings, popularity or library changed" if old else "the first placement")
    journal.commit(
        decision, identity=identity, origin=origin, owed=Owed.NOTHING, deployment=deployment, **demand.records()
    )
    return Start(identity, demand, deployment, Owed.NOTHING)
