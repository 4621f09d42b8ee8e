"""The re-placement loop: takes estimates, decides, journals, and hands the fleet its next target.

One decision is made at a time, in a thread, so that heartbeats and `status` never wait for a solver.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from controller.fleet.demand import Demand, Weights
from controller.fleet.deployment import Deployment, Site, default_capacity
from controller.fleet.journal import Journal
from controller.fleet.library import Library
from controller.fleet.settings import Settings
from controller.fleet.startup import Start
from controller.fleet.state import Fleet
from controller.placement import policy, spread
from controller.popularity.estimator import Estimate
from controller.popularity.table import Popularity
from protocol.control import Decision, Update
from protocol.errors import FleetError, InputError
from protocol.process import wait_for_event

log = logging.getLogger("cachecast.controller")

_PAUSE_SECONDS = 1.0
_UNKNOWN_NAMES_SHOWN = 20
_FLEET_REASONS = {
    "adopt": "adopted what the agents hold",
    "membership": "the transmitters or their capacities changed",
    "stall": "the remaining moves waited on each other, so they were dealt again",
}


class Replacer:
    def __init__(
        self, settings: Settings, journal: Journal, start: Start, fleet: Fleet, on_decision: Callable[[Decision], None]
    ) -> None:
        self.settings, self.journal, self.fleet, self._on_decision = settings, journal, fleet, on_decision
        self.demand, self.deployment = start.demand, start.deployment
        self.wake = asyncio.Event()
        self.problem = ""
        self._lock, self._writing = asyncio.Lock(), asyncio.Lock()
        # An accepted table that has no final decision yet, and whether to force one.
        self._undecided: bool | None = start.undecided
        self._offers = self._busy = 0
        self._saved_identity, self._saved_seen = fleet.identity, self.demand.estimator.seen
        self._judged_seen = self._awaited_seen = 0
        self._replaced_at = self._judged_at = -float("inf")

    @property
    def library(self) -> Library:
        return self.demand.library

    @property
    def is_planning(self) -> bool:
        """An endless feed does not count, or a fleet that is fed would never be converged."""
        awaited = self._judged_seen < self._awaited_seen and self._has_news()
        return self._busy > 0 or self._undecided is not None or awaited

    async def finish_report(self) -> None:
        """Make the reported requests durable, and hold back convergence until they are judged."""
        self._awaited_seen = self.demand.estimator.seen
        await self._save_observed()
        self.wake.set()

    async def offer(self, update: Update) -> Decision:
        """Once this returns, the update is in the journal."""
        table = Popularity(update.names, np.array(update.weights)) if update.names else None
        self._offers += bool(table and not update.dry_run)
        self._busy += not update.dry_run
        turn = self._offers
        try:
            async with self._lock:
                demand = await self._demand_after(table, update.rescan)
                if update.dry_run or demand.library is not self.library:
                    decision = await self._decide(demand, update.force, update.dry_run)
                else:
                    force = update.force or bool(self._undecided)
                    await self._commit(None, undecided=force, **self._records(demand))
                    self.demand, self._undecided, self._awaited_seen = demand, force, 0
                    if turn == self._offers:
                        decision = await self._decide(demand, force)
                    else:
                        decision = self._kept("a later update supersedes it", deferred=True)
        finally:
            self._busy -= not update.dry_run
            self.wake.set()
        unknown = demand.unknown if table else []
        return replace(decision, unknown_names=unknown[:_UNKNOWN_NAMES_SHOWN], unknown_count=len(unknown))

    async def _save_observed(self) -> None:
        """Waits only for other writes, so that a long plan does not hold up reports."""
        async with self._writing:
            if (seen := self.demand.estimator.seen) != self._saved_seen:
                await asyncio.to_thread(self.journal.commit, observed=self.demand.observed())
                self._saved_seen = seen

    async def run(self) -> None:
        while True:
            wait = self._replaced_at + self.settings.policy.cooldown - time.monotonic()
            await wait_for_event(self.wake, min(_PAUSE_SECONDS, wait) if wait > 0 else _PAUSE_SECONDS)
            try:
                async with self._lock:
                    await self._catch_up()
            except Exception as error:  # Whatever it is, the agents are better off served than abandoned.
                if self.problem != str(error):
                    log.warning("%s", error, exc_info=not isinstance(error, FleetError))
                self.problem = str(error)
                await asyncio.sleep(_PAUSE_SECONDS)
            else:
                self.problem = ""

    async def _catch_up(self) -> None:
        now, cooldown = time.monotonic(), self.settings.policy.cooldown
        if self.fleet.identity != self._saved_identity and self.fleet.adopting_since is None:
            await self._commit(None)
        await self._save_observed()
        if reason := self.fleet.reason_to_replace(now):
            await self._follow_fleet(reason)
            return
        due = self._undecided is not None or (self._has_news() and now >= self._judged_at + _PAUSE_SECONDS)
        if due and self.fleet.adopting_since is None and (self._undecided or now >= self._replaced_at + cooldown):
            await self._decide(self.demand, bool(self._undecided))

    def _has_news(self) -> bool:
        return self.demand.estimator.seen - self._judged_seen >= self.settings.network.users

    async def _demand_after(self, table: Popularity | None, rescan: bool) -> Demand:
        library, settings = self.library, self.settings
        if rescan and settings.library is None:
            raise InputError("This fleet's library is generated, so there is nothing to rescan. Use --library.")
        if rescan and settings.library:
            library = await asyncio.to_thread(Library.scan, Path(settings.library), library.files, Path(settings.state))
        if table is None and not rescan:
            return self.demand
        past = None if table else self.demand.observed()
        half_life = self.demand.estimator.half_life
        demand = await asyncio.to_thread(Demand, library, table or self.demand.table, half_life, past)
        if library is self.library:
            demand.estimator.placed_on = self.demand.estimator.placed_on
        return demand

    def _site(self, library: Library) -> Callable[[], Site]:
        """Takes the fleet's state now, and leaves the slow part to the thread that calls the result."""
        capacities, held = (self.fleet.capacities(default_capacity(self.settings, library)), self.fleet.holdings())
        return lambda: Site(self.settings, library, capacities, spread.by_file(held))

    @property
    def _next_epoch(self) -> int:
        return max(self.deployment.target.epoch, self.fleet.highest_epoch) + 1

    async def _follow_fleet(self, reason: str) -> None:
        site_now, weights, epoch = (
            self._site(self.library),
            self.demand.estimator.estimate().weights,
            self._next_epoch,
        )

        def work() -> Deployment:
            site, current = site_now(), self.deployment.placement
            if reason == "stall":
                return site.deploy(current, weights, epoch, tidy=False)
            adopted = site.adopt(weights, epoch) if reason == "adopt" else None
            return adopted or site.deploy(site.placer().propose(weights, current), weights, epoch)

        self._busy += 1
        try:
            deployment = await asyncio.to_thread(work)
            await self._install(self.demand, deployment, deployment.decision(_FLEET_REASONS[reason]))
        finally:
            self._busy -= 1

    async def _decide(self, demand: Demand, force: bool, dry_run: bool = False) -> Decision:
        if self.fleet.adopting_since is not None and not dry_run and demand.library is self.library:
            return self._kept("it waits until the agents have said what they hold", deferred=True)
        wait = self._replaced_at + self.settings.policy.cooldown - time.monotonic()
        seen, estimate = demand.estimator.seen, demand.estimator.estimate()
        site_now, epoch = self._site(demand.library), self._next_epoch
        decision, deployment = await asyncio.to_thread(
            lambda: self._judge(site_now(), estimate, epoch, force, dry_run, wait)
        )
        if dry_run:
            return decision
        if decision.replaced and deployment:
            await self._install(demand, deployment, decision, undecided=None)
            self._replaced_at = time.monotonic()
        else:
            records = self._records(demand) if demand is not self.demand else {}
            await self._commit(decision, undecided=False if decision.deferred else None, **records)
            self.demand = demand
            self._on_decision(decision)
        self._undecided = False if decision.deferred else None
        self._judged_seen, self._judged_at = seen, time.monotonic()
        return decision

    def _judge(
        self, site: Site, estimate: Estimate, epoch: int, force: bool, dry_run: bool, wait: float
    ) -> tuple[Decision, Deployment | None]:
        placer, old = site.placer(), self.library
        current = self.deployment.placement
        if changed := (site.library.digests, site.library.total_bytes) != (old.digests, old.total_bytes):
            group_of = dict(zip(old.digests, self.deployment.groups, strict=True))
            last = len(current.copies) - 1
            current = policy.Placement(np.array([group_of.get(d, last) for d in site.library.digests]), current.copies)
        proposal = placer.propose(estimate.weights, current)
        gain = placer.gain(estimate, current, proposal)
        worthwhile, reason = policy.verdict(gain, self.settings.policy.threshold)
        deferred = False
        if changed:
            worthwhile, reason = True, "the library changed"
        elif abs(gain.apparent) <= 1e-9 or (gain.apparent < 0 and not force):
            return self._kept("the placement is already the best for this estimate", dry_run=dry_run), None
        elif force:
            worthwhile, reason = True, f"forced, for a gain of {gain.apparent:.1%}"
        elif worthwhile and wait > 0:
            worthwhile, deferred, reason = False, True, f"{reason}, but the cooldown has {wait:.1f} s to run"
        if not (worthwhile or dry_run):
            return self._kept(reason, gain=gain.apparent, deferred=deferred), None
        deployment = site.deploy(proposal, estimate.weights, epoch)
        decision = deployment.decision(reason, gain.apparent)
        if dry_run:
            reason = f"dry run: it would {'re-place' if worthwhile else 'stay'}, as {reason}"
            decision = replace(decision, replaced=False, dry_run=True, reason=reason, epoch=self.fleet.target.epoch)
        return decision, deployment

    def _kept(self, reason: str, *, gain: float = 0.0, deferred: bool = False, dry_run: bool = False) -> Decision:
        epoch = self.deployment.target.epoch
        return Decision(
            replaced=False, reason=reason, epoch=epoch, gain=gain, deferred=deferred, dry_run=dry_run, time=time.time()
        )

    async def _install(self, demand: Demand, deployment: Deployment, decision: Decision, **records: object) -> None:
        records |= self._records(demand) if demand is not self.demand else {}
        await self._commit(decision, deployment=deployment, **records)
        self.demand, self.deployment = demand, deployment
        demand.estimator.note_placed()
        self.fleet.set_target(deployment.target)
        self._on_decision(decision)

    def _records(self, demand: Demand) -> dict[str, object]:
        self._saved_seen = -1
        files = demand.library.files if demand.library.root else []
        return {"table": Weights.of(demand.table), "observed": demand.observed(), "files": files}

    async def _commit(self, decision: Decision | None, **records: object) -> None:
        # An inherited name is only kept along with a target that was made for its agents.
        identity = self.fleet.identity
        if self.fleet.adopting_since is not None and "deployment" not in records:
            identity = self._saved_identity
        async with self._writing:
            await asyncio.to_thread(self.journal.commit, decision, identity=identity, **records)
        self._saved_identity = identity
