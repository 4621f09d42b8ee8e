"""The re-placement loop: takes estimates, has them judged, journals, and hands the fleet its next target.

One decision is made at a time, in a thread, so that heartbeats and `status` never wait for a solver.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from controller.fleet.state import Fleet, ReplanReason
from controller.placement.holders import by_file
from controller.popularity.estimator import Estimate
from controller.popularity.table import Popularity
from controller.replacement.decision import Judge, stay
from controller.replacement.demand import Demand
from controller.replacement.deployment import Deployer, Deployment, default_capacity
from controller.replacement.startup import Pending, Start
from controller.server.journal import Journal
from controller.server.library import Library
from controller.settings import Settings
from protocol.control import Decision, Update
from protocol.errors import FleetError, InputError
from protocol.host.process import wait_for_event

log = logging.getLogger("cachecast.controller")

_PAUSE_SECONDS = 1.0
_UNKNOWN_NAMES_SHOWN = 20


class Replacer:
    def __init__(
        self, settings: Settings, journal: Journal, start: Start, fleet: Fleet, on_decision: Callable[[Decision], None]
    ) -> None:
        self.settings, self.journal, self.fleet, self._on_decision = settings, journal, fleet, on_decision
        self.demand, self.deployment, self._owed = start.demand, start.deployment, start.pending
        self.wake = asyncio.Event()
        self.problem = ""
        self._deciding, self._writing = asyncio.Lock(), asyncio.Lock()
        self._offers = self._busy = 0
        self._saved_identity = fleet.identity
        # Counts of reported requests: those in the journal, those judged, and those that someone waits on.
        self._saved_seen, self._judged_seen, self._awaited_seen = self.demand.estimator.seen, 0, 0
        self._replaced_at = self._judged_at = -float("inf")

    @property
    def library(self) -> Library:
        return self.demand.library

    @property
    def is_planning(self) -> bool:
        """An endless feed does not count, or a fleet that is fed would never be converged."""
        awaited = self._judged_seen < self._awaited_seen and self._has_news()
        return self._busy > 0 or self._owed is not Pending.NOTHING or awaited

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
            async with self._deciding:
                demand = await self._demand_after(table, update.rescan)
                if update.dry_run or demand.library is not self.library:
                    decision = await self._decide(demand, update.force, update.dry_run)
                else:
                    force = update.force or self._owed is Pending.FORCED
                    await self._commit(demand, Pending.FORCED if force else Pending.DECISION)
                    if turn == self._offers:
                        decision = await self._decide(demand, force)
                    else:
                        decision = self._put_off("a later update supersedes it")
        finally:
            self._busy -= not update.dry_run
            self.wake.set()
        unknown = demand.unknown if table else []
        return replace(decision, unknown_names=unknown[:_UNKNOWN_NAMES_SHOWN], unknown_count=len(unknown))

    async def run(self) -> None:
        while True:
            wait = self._cooldown_left
            await wait_for_event(self.wake, min(_PAUSE_SECONDS, wait) if wait > 0 else _PAUSE_SECONDS)
            try:
                async with self._deciding:
                    await self._catch_up()
            except Exception as error:  # Whatever it is, the agents are better off served than abandoned.
                if self.problem != str(error):
                    log.warning("%s", error, exc_info=not isinstance(error, FleetError))
                self.problem = str(error)
                await asyncio.sleep(_PAUSE_SECONDS)
            else:
                self.problem = ""

    async def _catch_up(self) -> None:
        adopting = self.fleet.adopting_since is not None
        if self.fleet.identity != self._saved_identity and not adopting:
            await self._commit(self.demand, self._owed)
        await self._save_observed()
        now, force = time.monotonic(), self._owed is Pending.FORCED
        due = self._owed is not Pending.NOTHING or (self._has_news() and now >= self._judged_at + _PAUSE_SECONDS)
        if reason := self.fleet.reason_to_replace(now):
            await self._follow_fleet(reason)
        elif due and not adopting and (force or self._cooldown_left <= 0):
            await self._decide(self.demand, force)

    @property
    def _cooldown_left(self) -> float:
        return self._replaced_at + self.settings.policy.cooldown - time.monotonic()

    def _has_news(self) -> bool:
        return self.demand.estimator.seen - self._judged_seen >= self.settings.network.users

    async def _demand_after(self, table: Popularity | None, rescan: bool) -> Demand:
        library, settings = self.library, self.settings
        if rescan:
            if settings.library is None:
                raise InputError("This fleet's library is generated, so there is nothing to rescan. Use --library.")
            library = await asyncio.to_thread(Library.scan, Path(settings.library), library.files, Path(settings.state))
        elif table is None:
            return self.demand
        demand = await asyncio.to_thread(Demand, library, table or self.demand.table, self.demand.estimator.half_life)
        demand.succeed(self.demand)
        return demand

    def _prepare(self, library: Library) -> tuple[Judge, Callable[[], Deployer]]:
        """Takes the fleet's state now, and leaves the slow part to the thread that calls for the site."""
        capacities, held = self.fleet.capacities(default_capacity(self.settings, library)), self.fleet.holdings()
        next_epoch = max(self.deployment.target.epoch, self.fleet.highest_epoch) + 1
        judge = Judge(self.deployment, self.library, next_epoch, self._cooldown_left)
        return judge, lambda: Deployer(self.settings, library, capacities, by_file(held))

    async def _follow_fleet(self, reason: ReplanReason) -> None:
        (judge, site), estimate = self._prepare(self.library), self.demand.estimator.estimate()
        self._busy += 1
        try:
            decision, deployment = await asyncio.to_thread(lambda: judge.follow_fleet(site(), estimate, reason))
            await self._commit(self.demand, self._owed, decision, deployment)
            # After a stall the copies are the old ones, so the estimate has shaped nothing.
            self._announce(decision, deployment, None if reason is ReplanReason.STALL else estimate)
        finally:
            self._busy -= 1

    async def _decide(self, demand: Demand, force: bool, dry_run: bool = False) -> Decision:
        if self.fleet.adopting_since is not None and not dry_run and demand.library is self.library:
            return self._put_off("it waits until the agents have said what they hold")
        (judge, site), estimate = self._prepare(demand.library), demand.estimator.estimate()
        decision, deployment = await asyncio.to_thread(lambda: judge.weigh(site(), estimate, force, dry_run))
        if not dry_run:
            await self._commit(demand, Pending.DECISION if decision.deferred else Pending.NOTHING, decision, deployment)
            self._announce(decision, deployment, estimate)
            self._judged_seen, self._judged_at = estimate.seen, time.monotonic()
            self._replaced_at = self._judged_at if deployment else self._replaced_at
        return decision

    def _put_off(self, reason: str) -> Decision:
        return stay(self.deployment.target.epoch, reason, deferred=True)

    def _announce(self, decision: Decision, deployment: Deployment | None, planned_on: Estimate | None) -> None:
        if deployment:
            self.deployment = deployment
            self.fleet.set_target(deployment.target)
            if planned_on:
                self.demand.estimator.note_placed(planned_on)
        self._on_decision(decision)

    async def _save_observed(self) -> None:
        """Waits only for other writes, so that a long plan does not hold up reports."""
        async with self._writing:
            if (seen := self.demand.estimator.seen) != self._saved_seen:
                await asyncio.to_thread(self.journal.commit, observed=self.demand.observed())
                self._saved_seen = seen

    async def _commit(
        self, demand: Demand, pending: Pending, decision: Decision | None = None, deployment: Deployment | None = None
    ) -> None:
        """Journal these, and only then take up the demand and what is owed."""
        # An inherited name is only kept along with a target that was made for its agents.
        identity = self.fleet.identity if deployment or self.fleet.adopting_since is None else self._saved_identity
        records: dict[str, object] = {"identity": identity, "owed": pending}
        records |= {"deployment": deployment} if deployment else {}
        async with self._writing:
            if is_new := demand is not self.demand:
                # Requests go on arriving while a demand is planned on, and again while it is written.
                demand.succeed(self.demand)
                records |= demand.records(with_files=demand.library is not self.library)
            saved_seen = demand.estimator.seen
            await asyncio.to_thread(self.journal.commit, decision, **records)
            if is_new:
                demand.succeed(self.demand)
                self.demand, self._saved_seen = demand, saved_seen
                self._awaited_seen = min(self._awaited_seen, demand.estimator.seen)
        self._saved_identity, self._owed = identity, pending
