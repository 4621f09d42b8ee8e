"""The ways of placing that a replay compares. Each starts from uniform caches, and pays for every move."""

import logging
from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from cachecast.fleet.operated import OperatedFleet
from controller.catalog import Catalog
from controller.delivery.placement import Placement, refill
from controller.delivery.requests import Requests
from controller.evaluation import advice
from controller.fleet.identity import Identity
from controller.fleet.state import FleetState
from controller.plan import Plan, scheme_of_plan
from controller.popularity.table import Popularity
from controller.replacement.actions import Announce
from controller.replacement.demand import Demand
from controller.replacement.deployer import ROUNDING, Deployer
from controller.replacement.deployment import NO_FIGURES, Deployment, default_capacity
from controller.replacement.driver import run_until_idle
from controller.replacement.loop import Loop, Shell
from controller.replacement.records import Notes
from controller.schemes.loaded import LoadedScheme
from controller.schemes.registry import UNIFORM, scheme_named
from controller.settings import Settings
from protocol.array_types import FloatArray, IntArray
from protocol.control import GetPlacement
from protocol.errors import InputError
from protocol.results import PlanStatus

log = logging.getLogger("cachecast.replay")

# Takes the names asked for in the round just served, and may return a plan to move to.
OwnPolicy: TypeAlias = Callable[[list[str]], Plan | None]

_CONVERGENCE_SECONDS = 3600
_ON_LIVE = (
    "The fleet starts from its own placement and estimate, and counts its cooldown in seconds, where a plain replay "
    "starts from uniform caches and counts it in rounds. So their re-placements differ. `cachecast run` keeps one "
    "clock."
)


class Contender(Protocol):
    placement: Placement
    scheme: LoadedScheme
    moved_files: float
    refill_bytes: float

    def learn(self, requests: list[str], rounds_seen: int) -> None: ...

    def notes(self, last_rounds: IntArray) -> list[str]:
        """What a reader of its figures should know."""


class CopyCounter(Deployer):
    """Deals no bytes and works out no status, since no airtime depends on who holds a copy."""

    def deploy(self, placement: Placement, weights: FloatArray, epoch: int, *, tidy: bool = True) -> Deployment:
        return self.describe(placement, weights, epoch, {})

    def figures(self, placement: Placement, weights: FloatArray) -> PlanStatus:
        return NO_FIGURES


class Unmoving:
    """Uniform placement for good, by default with the paper's delivery."""

    def __init__(self, settings: Settings, catalog: Catalog, scheme: LoadedScheme = UNIFORM) -> None:
        self.settings = settings
        self.catalog = catalog
        self.moved_files = 0.0
        self.refill_bytes = 0.0
        self.scheme = scheme
        self.capacities = dict.fromkeys(range(settings.network.transmitters), default_capacity(settings, catalog))
        self.deployer = CopyCounter(settings, catalog, self.capacities)
        self.placement = self.deployer.placer().uniform()

    def learn(self, requests: list[str], rounds_seen: int) -> None:
        pass

    def notes(self, last_rounds: IntArray) -> list[str]:
        return []

    def move_to(self, placement: Placement) -> None:
        """A move costs the copies that files gain, in files of the mean size."""
        sizes = self.catalog.sizes
        gained = (placement.file_copies() - self.placement.file_copies()).clip(0)
        if placement.chosen_sets and self.placement.chosen_sets:
            pairs = zip(placement.file_holders(), self.placement.file_holders(), strict=True)
            gained = np.array([len(set(new) - set(old)) for new, old in pairs], dtype=float)
        self.moved_files += float((gained * (sizes / sizes.mean())).sum())
        self.refill_bytes += refill(self.settings.network, self.placement, placement, sizes)
        self.placement = placement


class Static(Unmoving):
    """One plan, made on the requests of the warm-up."""

    def __init__(self, settings: Settings, catalog: Catalog, warm_up: int) -> None:
        super().__init__(settings, catalog, settings.scheme)
        self.warm_up = warm_up
        self.counts = np.zeros(len(catalog))

    def learn(self, requests: list[str], rounds_seen: int) -> None:
        if rounds_seen <= self.warm_up:
            np.add.at(self.counts, [self.catalog.index.exact[name] for name in requests], 1)
        if rounds_seen == self.warm_up:
            self.move_to(self.deployer.placer().propose(self.counts))


class Adaptive(Unmoving):
    """The controller's own loop, with no journal, on a clock where a round takes one second."""

    def __init__(self, settings: Settings, catalog: Catalog) -> None:
        super().__init__(settings, catalog, settings.scheme)
        identity = Identity("replay")
        equal = Popularity(catalog.names, np.ones(len(catalog)))
        demand = Demand(catalog, equal, settings.policy.half_life * settings.network.users)
        self.deployment = self.deployer.deploy(self.placement, equal.weights, 0)
        fleet = FleetState(settings.members, identity, self.deployment.target, 0, heartbeat=1, grace=1)
        notes = Notes(identity=identity)
        shell = Shell(deployer=CopyCounter)
        self.loop = Loop(settings, fleet, shell, demand=demand, deployment=self.deployment, notes=notes)

    def learn(self, requests: list[str], rounds_seen: int) -> None:
        loop = self.loop
        now = float(rounds_seen)
        actions = [*loop.on_observed(0, requests, False, now), *loop.on_tick(now)]
        for said in run_until_idle(loop, actions, now, store=lambda write: None):
            if isinstance(said, Announce) and isinstance(said.news, Exception):
                raise said.news
        if loop.deployment is not self.deployment:
            self.deployment = loop.deployment
            self.move_to(self.deployment.placement)

    def notes(self, last_rounds: IntArray) -> list[str]:
        """A note if another scheme would serve these rounds in less airtime, with the same estimate."""
        name = self.scheme.quicker_scheme(in_seconds=False)
        if name is None or self.deployer.medium.tells_users_apart or self.settings.allows_misses:
            return []
        quicker = scheme_named(name)
        other = self.deployer.under(quicker).placer().propose(self.loop.demand.estimator.estimate().weights)
        requests = Requests(self.settings.network, last_rounds)
        return advice.on_quicker_scheme(
            requests, (self.scheme.delivery, self.placement), (quicker.delivery, other), name
        )


class OwnPlans(Unmoving):
    """A user's policy. Its plans are delivered under their own scheme, and get no more room than the others."""

    def __init__(self, settings: Settings, catalog: Catalog, policy: OwnPolicy) -> None:
        super().__init__(settings, catalog)
        self.policy = policy
        self._has_warned = False

    def learn(self, requests: list[str], rounds_seen: int) -> None:
        if (plan := self.policy(list(requests))) is None:
            return
        if not isinstance(plan, Plan) or plan.network != self.settings.network:
            raise InputError(f"After round {rounds_seen} the policy must return None, or a Plan for this network.")
        if all(self.catalog.index.find(name) is None for name in plan.popularity.names):
            raise InputError(f"After round {rounds_seen} the policy's plan names no file of the trace. Use its names.")
        placement = self.deployer.placement_of_plan(plan)
        self.scheme = scheme_of_plan(plan)
        self.move_to(self._clipped(placement))

    def _clipped(self, placement: Placement) -> Placement:
        clipped = self.deployer.clipped_to_capacity(placement)
        if not (self._has_warned or np.allclose(clipped.copies, placement.copies, rtol=ROUNDING, atol=0)):
            self._has_warned = True
            log.warning(
                "the policy's plan needs more room than the caches have, so its copies are scaled down; "
                "if it plans for files that the trace lacks, name them all with library="
            )
        return clipped


class Live:
    """A running fleet, which is told of each round."""

    def __init__(self, fleet: OperatedFleet, names: list[str], scheme: LoadedScheme) -> None:
        self.fleet = fleet
        self.names = names
        self.scheme = scheme
        self.moved_files = 0.0
        self.refill_bytes = 0.0
        self.epoch = self._settle()

    def learn(self, requests: list[str], rounds_seen: int) -> None:
        self.fleet.observe(requests)
        self.fleet.update(wait=False)
        status = self.fleet.status()
        if status.epoch != self.epoch:
            self.moved_files += status.moved_bytes / status.plan.mean_file_bytes
            self.refill_bytes += status.decision.refill_bytes
            self.epoch = self._settle()

    def notes(self, last_rounds: IntArray) -> list[str]:
        return [_ON_LIVE]

    def _settle(self) -> int:
        status = self.fleet.wait_until(lambda now: all(agent.is_settled for agent in now.agents), _CONVERGENCE_SECONDS)
        groups, copies = self.fleet.ask(GetPlacement(self.names))
        cached = (status.network["rx_cache"], *status.plan.cached) if status.plan.cached else ()
        self.placement = Placement(np.array(groups), copies, cached)
        return status.epoch
