"""Resumes from the journal, or makes a first placement."""

import dataclasses
import secrets
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import msgspec
from blake3 import blake3

from controller.fleet.state import Identity
from controller.placement.plan import Plan
from controller.popularity.table import Popularity
from controller.replacement.demand import Demand, Observed, Weights, warn_of_unknown
from controller.replacement.deployment import Deployer, Deployment, basis, default_capacity
from controller.server.folder import File
from controller.server.journal import Journal
from controller.server.library import Library
from controller.settings import Settings


class Pending(Enum):
    """What an accepted update is still to get. The journal keeps the values."""

    NOTHING = "nothing"
    DECISION = "a decision"
    FORCED = "a forced decision"


@dataclass(frozen=True)
class Start:
    identity: Identity
    demand: Demand
    deployment: Deployment
    pending: Pending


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
        return Start(identity, demand, old, journal.take("owed", Pending))

    capacities = dict.fromkeys(range(settings.network.transmitters), default_capacity(settings, library))
    site = Deployer(settings, library, capacities, old.target.assignment if old else {})
    placement = site.placement_of(plan) if plan else site.placer().propose(estimate.weights)
    deployment = site.deploy(placement, estimate.weights, old.target.epoch + 1 if old else 1)
    decision = deployment.decision("the settings, popularity or library changed" if old else "the first placement")
    journal.commit(
        decision, identity=identity, origin=origin, pending=Pending.NOTHING, deployment=deployment, **demand.records()
    )
    return Start(identity, demand, deployment, Pending.NOTHING)
