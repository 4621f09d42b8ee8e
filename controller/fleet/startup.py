"""Resumes from the journal, or makes a first placement."""

import dataclasses
import secrets
from dataclasses import dataclass
from pathlib import Path

import msgspec
from blake3 import blake3

from controller.fleet.demand import Demand, Observed, Weights, warn_of_unknown
from controller.fleet.deployment import Deployment, Site, basis, default_capacity
from controller.fleet.journal import Journal
from controller.fleet.library import File, Library
from controller.fleet.settings import Settings
from controller.fleet.state import Identity
from controller.placement.plan import Plan
from controller.popularity.table import Popularity


@dataclass(frozen=True)
class Start:
    identity: Identity
    demand: Demand
    deployment: Deployment
    undecided: bool | None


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
    observed = journal.take("observed", Observed) if resuming else None
    half_life = settings.policy.half_life * settings.network.users
    demand = Demand(library, table.popularity(), half_life, observed)
    warn_of_unknown(demand.unknown, len(demand.unknown))

    identity: Identity = journal.take("identity", Identity) or Identity(secrets.token_hex(8))
    identity = dataclasses.replace(identity, generation=identity.generation + 1)
    old: Deployment | None = journal.take("deployment", Deployment)
    files = library.files if library.root else []
    if not resuming or journal.decisions[-1].replaced:
        demand.estimator.note_placed()
    if old and resuming and old.basis == basis(settings, library):
        journal.commit(identity=identity, files=files)
        return Start(identity, demand, old, journal.take("undecided", bool | None))

    capacities = dict.fromkeys(range(settings.network.transmitters), default_capacity(settings, library))
    site = Site(settings, library, capacities, old.target.assignment if old else {})
    weights = demand.estimator.estimate().weights
    placement = site.placement_of(plan) if plan else site.placer().propose(weights)
    deployment = site.deploy(placement, weights, old.target.epoch + 1 if old else 1)
    decision = deployment.decision("the settings, popularity or library changed" if old else "the first placement")
    records = {"origin": origin, "table": table, "observed": demand.observed(), "files": files, "undecided": None}
    journal.commit(decision, identity=identity, deployment=deployment, **records)
    return Start(identity, demand, deployment, None)
