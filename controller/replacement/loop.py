"""The re-placement loop, with no I/O: an event and the time go in, actions come out.

It runs one task at a time, so a stale plan cannot overtake a newer one. A task is an operator's request,
or something that the loop finds due: a changed fleet, a deferred decision, or enough reported requests.
Each task is a generator that yields its slow steps, and is resumed by the event that ends the step.
Nothing is taken up or acknowledged until the journal has it.

Reported requests never wait for a task. They are counted at once, and saved between the task's writes.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
from msgspec.structs import replace

from controller.catalog import Catalog
from controller.fleet.state import Fleet, ReplanReason
from controller.popularity.table import Popularity
from controller.replacement import changes, steering
from controller.replacement.actions import Action, Announce, Answer, Compute, Write
from controller.replacement.decision import Outcome, Situation, decide, follow_fleet
from controller.replacement.demand import Demand
from controller.replacement.deployment import Deployer, default_capacity
from controller.replacement.startup import Pending, Start, origin_of
from controller.settings import Settings
from protocol.control import Observation, Steer, Update
from protocol.errors import FleetError, InputError
from protocol.results import Decision

T = TypeVar("T")
Task: TypeAlias = Generator[Compute | Write, Any, T]

# Between saves of reported requests, between decisions on them, and before failed work is tried again.
PAUSE_SECONDS = 1.0
_UNKNOWN_NAMES_SHOWN, _QUICK_DECISIONS_IN_A_ROW = 20, 10


class Loop:
    """`rescan` reads the library's folder again, and `wall_time` dates the decisions."""

    def __init__(
        self,
        settings: Settings,
        start: Start,
        fleet: Fleet,
        *,
        deployer: type[Deployer] = Deployer,
        rescan: Callable[[Catalog], Catalog] = lambda catalog: catalog,
        wall_time: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.settings, self.fleet = settings, fleet
        self.demand, self.deployment, self.pending = start.demand, start.deployment, start.pending
        self.problem = ""
        self._deployer, self._rescan, self._wall_time = deployer, rescan, wall_time
        self._now, self._actions = 0.0, list[Action]()
        self._requests: deque[tuple[int, Steer]] = deque()
        self._task: Task[Decision | None] | None = None
        self._call: int | None = None
        self._task_unsettles = False
        # For each write that is under way: None if it is the task's, or else the requests that it saves.
        self._writes: deque[int | None] = deque()
        self._unsaved_calls: list[tuple[int, Observation]] = []
        self._saving_calls: list[tuple[int, Observation]] = []
        self._saved_identity, self._quick_decisions = fleet.identity, 0
        # Counts of reported requests: those in the journal, those decided on, and those that someone waits on.
        self._saved_seen, self._decided_seen, self._awaited_seen = self.demand.estimator.seen, 0, 0
        self._replaced_at = self._decided_at = self._saved_at = self._failed_at = -math.inf

    @property
    def catalog(self) -> Catalog:
        return self.demand.catalog

    @property
    def is_planning(self) -> bool:
        """An endless feed does not count, or a fleet that is fed would never be converged."""
        awaited = self._decided_seen < self._awaited_seen and self._has_news()
        asked = self._task_unsettles or not all(_is_dry_run(request) for _, request in self._requests)
        return asked or awaited or self.pending is not Pending.NOTHING

    def next_tick(self, now: float) -> float:
        due = self._replaced_at + self.settings.policy.cooldown, self._decided_at + PAUSE_SECONDS
        return min([now + PAUSE_SECONDS, *(time for time in due if time > now)])

    def on_tick(self, now: float) -> list[Action]:
        self._now = now
        return self._advance()

    def on_request(self, call: int, request: Steer, now: float) -> list[Action]:
        self._requests.append((call, request))
        return self.on_tick(now)

    def on_observed(self, call: int, names: list[str], sync: bool, now: float) -> list[Action]:
        """With `sync`, the answer waits for the journal, and convergence waits for a decision."""
        observation = self.demand.observe(names)
        if not sync:
            return [Answer(call, observation)]
        self._awaited_seen = self.demand.estimator.seen
        self._unsaved_calls.append((call, observation))
        return self.on_tick(now)

    def on_computed(self, result: object, now: float) -> list[Action]:
        self._now = now
        self._resume(result)
        return self._advance()

    def on_written(self, error: Exception | None, now: float) -> list[Action]:
        self._now = now
        if (seen := self._writes.popleft()) is None:
            self._resume(error)
        else:
            self._actions += [Answer(call, error or observation) for call, observation in self._saving_calls]
            self._saving_calls = []
            if error:
                self._fail(error)
            else:
                self._saved_seen = seen
        return self._advance()

    def _advance(self) -> list[Action]:
        while not self._task and self._start_next():
            self._resume(None)
        self._save_observed()
        actions, self._actions = self._actions, []
        return actions

    def _start_next(self) -> bool:
        rested, adopting = self._now >= self._failed_at + PAUSE_SECONDS, self.fleet.adopting_since is not None
        self._call = None
        if rested and (reason := self.fleet.reason_to_replace(self._now)):
            self._task, self._task_unsettles = self._follow_fleet(reason), True
        elif self._requests:
            self._call, request = self._requests.popleft()
            self._task, self._task_unsettles = self._serve(request), not _is_dry_run(request)
        elif rested and not adopting and self.fleet.identity != self._saved_identity:
            self._task = self._commit(self.demand, self.pending)
        elif rested and not adopting and self._is_decision_due():
            # A quick look can miss a placement of another shape, so it is never the only kind for long.
            quickly = not self.is_planning and self._quick_decisions < _QUICK_DECISIONS_IN_A_ROW
            self._task = self._decide(self.demand, self.pending is Pending.FORCED, quickly)
        elif rested and not self._is_unsaved():
            self.problem = ""
        return self._task is not None

    def _resume(self, result: object) -> None:
        assert self._task
        try:
            step = self._task.throw(result) if isinstance(result, Exception) else self._task.send(result)
        except StopIteration as end:
            self._finish(end.value)
        except Exception as error:  # Whatever it is, the agents are better off served than abandoned.
            self._finish(error)
        else:
            self._actions.append(step)
            if isinstance(step, Write):
                self._writes.append(None)

    def _finish(self, result: Decision | Exception | None) -> None:
        if self._call is not None and result is not None:
            self._actions.append(Answer(self._call, result))
        elif isinstance(result, Exception):
            self._fail(result)
        if isinstance(result, Decision) and result.replaced:
            self.problem = ""
        self._task, self._task_unsettles = None, False

    def _fail(self, error: Exception) -> None:
        if self.problem != str(error):
            self._actions.append(Announce(error))
        self.problem, self._failed_at = str(error), self._now

    def _is_unsaved(self) -> bool:
        return self.demand.estimator.seen != self._saved_seen

    def _save_observed(self) -> None:
        """Never behind a task's write, which may be about to replace the demand."""
        if self._writes:
            return
        if not self._is_unsaved():
            self._actions += [Answer(*waiting) for waiting in self._unsaved_calls]
            self._unsaved_calls = []
        elif self._unsaved_calls or self._now >= self._saved_at + PAUSE_SECONDS:
            self._saving_calls, self._unsaved_calls, self._saved_at = self._unsaved_calls, [], self._now
            self._writes.append(self.demand.estimator.seen)
            self._actions.append(Write({"observed": self.demand.observed()}))

    def _has_news(self) -> bool:
        enough = self.demand.estimator.seen - self._decided_seen >= self.settings.network.users
        return enough and not self.deployment.target.pinned

    @property
    def _cooldown_left(self) -> float:
        return self._replaced_at + self.settings.policy.cooldown - self._now

    def _is_decision_due(self) -> bool:
        if self.pending is Pending.FORCED:
            return True
        news = self._has_news() and self._now >= self._decided_at + PAUSE_SECONDS
        return (news or self.pending is Pending.DECISION) and self._cooldown_left <= 0

    def _serve(self, request: Steer) -> Task[Decision]:
        if isinstance(request, Update):
            decision = yield from self._update(request)
        elif self.fleet.adopting_since is not None:
            raise FleetError("The controller is waiting to hear what the agents hold. Try again in a moment.")
        else:
            decision = yield from self._carry_out(self.demand, partial(steering.steer, request=request))
        return changes.abridged(decision, changes.NAMES_ANSWERED)

    def _update(self, update: Update) -> Task[Decision]:
        demand = self.demand
        if update.names or update.rescan:
            self._check_library_may_change(update)
            demand = yield Compute(partial(self._demand_after, update, self.demand))
            demand.succeed(self.demand)
        origin: dict[str, object] = {"origin": origin_of(demand.table, None)} if update.is_origin else {}
        if update.dry_run:
            preview: Outcome = yield Compute(partial(decide, self._situation(demand), update.force, dry_run=True))
            decision = replace(preview[0], time=self._wall_time())
        elif demand.catalog is not self.catalog:
            decision = yield from self._decide(demand, update.force)
        else:
            force = update.force or self.pending is Pending.FORCED
            yield from self._commit(demand, Pending.FORCED if force else Pending.DECISION, None, **origin)
            if any(isinstance(later, Update) and later.names and not later.dry_run for _, later in self._requests):
                decision = self._put_off("a later update supersedes it")
            elif self.fleet.adopting_since is not None:
                decision = self._put_off("it waits until the agents have said what they hold")
            else:
                decision = yield from self._decide(demand, force)
        unknown = demand.unknown if update.names or update.rescan else []
        return replace(decision, unknown_names=unknown[:_UNKNOWN_NAMES_SHOWN], unknown_count=len(unknown))

    def _check_library_may_change(self, update: Update) -> None:
        if update.rescan and not self.catalog.root:
            raise InputError("This fleet's library is generated, so there is nothing to rescan. Use --library.")
        if update.grow and self.catalog.root:
            raise InputError("--grow is for a generated library. Put the new files in the folder, and use --rescan.")
        if (update.rescan or update.grow) and self.deployment.target.pinned:
            raise InputError("The placement is pinned, so the library cannot change. Unpin it first.")

    def _demand_after(self, update: Update, old: Demand) -> Demand:
        sizes = np.array(update.sizes) if update.sizes else None
        table = Popularity(update.names, np.array(update.weights), sizes) if update.names else old.table
        catalog = self._rescan(old.catalog) if update.rescan else old.catalog
        if update.grow:
            catalog = catalog.grown(table.sized(self.settings.file_size))
        return Demand(catalog, table, old.estimator.half_life)

    def _put_off(self, reason: str) -> Decision:
        epoch = self.deployment.target.epoch
        return Decision(replaced=False, reason=reason, epoch=epoch, deferred=True, time=self._wall_time())

    def _follow_fleet(self, reason: ReplanReason) -> Task[Decision]:
        work = steering.keep_pin if self.deployment.target.pinned else follow_fleet
        # After a stall the copies are the old ones, so the estimate has shaped nothing.
        return self._carry_out(
            self.demand, partial(work, reason=reason), uses_estimate=reason is not ReplanReason.STALL
        )

    def _decide(self, demand: Demand, force: bool, quickly: bool = False) -> Task[Decision]:
        seen, work = demand.estimator.seen, partial(decide, force=force, dry_run=False, quickly=quickly)
        decision = yield from self._carry_out(demand, work, settles=True)
        self._quick_decisions = self._quick_decisions + 1 if quickly and not decision.replaced else 0
        self._decided_seen, self._decided_at = seen, self._now
        self._replaced_at = self._now if decision.replaced else self._replaced_at
        return decision

    def _carry_out(
        self, demand: Demand, work: Callable[[Situation], Outcome], *, settles: bool = False, uses_estimate: bool = True
    ) -> Task[Decision]:
        """The one road to a new placement: work it out, journal it, and only then hand it to the fleet."""
        situation = self._situation(demand)
        outcome: Outcome = yield Compute(partial(work, situation))
        decision, deployment = replace(outcome[0], time=self._wall_time()), outcome[1]
        pending = (Pending.DECISION if decision.deferred else Pending.NOTHING) if settles else self.pending
        if deployment and deployment.target.pinned:
            pending = Pending.NOTHING
        records = {"deployment": deployment} if deployment else {}
        yield from self._commit(demand, pending, changes.abridged(decision, changes.NAMES_KEPT), **records)
        if deployment:
            self.deployment = deployment
            self.fleet.set_target(deployment.target)
            if uses_estimate and not deployment.target.pinned:
                self.demand.estimator.note_placed(situation.estimate)
        self._actions.append(Announce(decision))
        return decision

    def _situation(self, demand: Demand) -> Situation:
        fleet, target = self.fleet, self.deployment.target
        usable = fleet.capacities(default_capacity(self.settings, demand.catalog))
        deployer = self._deployer(self.settings, demand.catalog, usable, fleet.holdings(), target.drained, fleet.full())
        epoch = max(target.epoch, fleet.highest_epoch) + 1
        return Situation(
            deployer, demand.estimator.estimate(), self.deployment, self.catalog, epoch, self._cooldown_left
        )

    def _commit(
        self, demand: Demand, pending: Pending, decision: Decision | None = None, **records: object
    ) -> Task[None]:
        """Journal these, and only then take up the demand and what is pending."""
        # An inherited name is only kept along with a target that was made for its agents.
        is_settled = "deployment" in records or self.fleet.adopting_since is None
        identity = self.fleet.identity if is_settled else self._saved_identity
        if is_new := demand is not self.demand:
            # Requests go on arriving while a demand is planned on, and again while it is written.
            demand.succeed(self.demand)
            records |= demand.records(with_files=demand.catalog is not self.catalog)
        elif "deployment" in records and self._is_unsaved():
            # Or a crash would leave a placement that was made for requests which nobody remembers.
            records["observed"] = demand.observed()
        saved_seen = demand.estimator.seen
        yield Write(records | {"identity": identity, "owed": pending}, decision)
        if is_new:
            demand.succeed(self.demand)
            self.demand, self._saved_seen = demand, saved_seen
            self._awaited_seen = min(self._awaited_seen, demand.estimator.seen)
            self._decided_seen = min(self._decided_seen, demand.estimator.seen)
        self._saved_identity, self.pending = identity, pending


def _is_dry_run(request: Steer) -> bool:
    return isinstance(request, Update) and request.dry_run
