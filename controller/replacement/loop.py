"""The re-placement loop, with no I/O: an event and the time go in, actions come out.

It runs one task at a time, so a stale plan cannot overtake a newer one. A task is a generator that yields its slow
steps, and is resumed by the event that ends the step. Nothing is taken up or acknowledged until the journal has it,
and a request that is answered with an error has changed nothing.

    state      event                             action             next state
    idle       a request, or something is due    Compute            computing
    computing  on_computed                       Write              writing
    computing  on_computed, with an error        Answer, Announce   idle
    writing    on_written                        Answer, Announce   idle, or computing if the task has more steps
    any        on_observed                       Answer or Write    the same
    any        an update with a rescan           Scan               the same
    any        on_scanned                        as for a request

`_next_task` lists what can be due, in order. Reported requests never wait for a task. They are counted at once,
and saved between the task's writes.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

from msgspec.structs import replace

from controller.catalog import Catalog
from controller.fleet.state import FleetState, ReplanReason
from controller.replacement import changes, membership, steering
from controller.replacement.actions import Action, Announce, Answer, Compute, Scan, Steered, WriteJournal
from controller.replacement.decision import (
    Outcome,
    Situation,
    decide,
    follow_backup,
    follow_fleet,
    follow_plan,
    place_first,
)
from controller.replacement.demand import Demand
from controller.replacement.deployer import Deployer
from controller.replacement.deployment import Deployment, basis, default_capacity
from controller.replacement.pacing import PAUSE_SECONDS, Pacing
from controller.replacement.realised_gain import RealisedGain
from controller.replacement.records import Notes, Pending
from controller.replacement.requests import (
    Change,
    FirstPlacement,
    Request,
    Scanned,
    brings_a_table,
    change_for,
    is_dry_run,
)
from controller.replacement.saving import RequestSaver
from controller.schemes.loaded import LoadedScheme
from controller.settings import Settings
from protocol.control import Add, Drain, ExpectViewers, PinFiles, PinPlan, Retire, Tune, Unpin, Update
from protocol.errors import FleetError, InputError
from protocol.messages import agent_name, tx_number
from protocol.results import Decision

T = TypeVar("T")
Steps: TypeAlias = Generator[Compute | WriteJournal, Any, T]

_UNKNOWN_NAMES_SHOWN = 20
# Placements whose requests may still wait to be judged.
_REALISED_GAINS_KEPT = 8


@dataclass(frozen=True)
class Shell:
    """What the loop's surroundings provide. `rescan` reads the library again, and `wall_time` dates decisions."""

    rescan: Callable[[Catalog], Catalog] = lambda catalog: catalog
    wall_time: Callable[[], float] = lambda: 0.0
    deployer: type[Deployer] = Deployer


@dataclass(frozen=True)
class _Work:
    steps: Steps[Decision | None]
    # The call to answer, unless the loop set itself the task.
    call: int | None = None
    # Whether the fleet must not be called converged meanwhile.
    unsettles: bool = True


@dataclass(frozen=True)
class Postponed:
    """A change from start-up that could not be made under `epoch`. It is tried again under each new one."""

    change: Change
    reason: str
    epoch: int


JOURNAL_WAS_MISSING = (
    "The journal was missing, so the fleet keeps the copies that its agents hold until it gets an update or requests. "
    "`cachecast restore` brings back a backup."
)
# The call of a rescan that the loop has set itself.
_OWN_CALL = -1


class Loop:
    def __init__(
        self,
        settings: Settings,
        fleet: FleetState,
        shell: Shell,
        *,
        demand: Demand,
        deployment: Deployment,
        notes: Notes,
    ) -> None:
        self.settings = settings
        self.fleet = fleet
        self._shell = shell
        # As the journal has them.
        self.demand = demand
        self.deployment = deployment
        self.notes = notes
        # Why the loop's own work last failed.
        self.problem = ""
        self.postponed: list[Postponed] = []
        self.pacing = Pacing(settings.policy.cooldown)
        # The last is for the placement in force.
        self.realised_gains = deque([RealisedGain(settings, demand.catalog, deployment)], _REALISED_GAINS_KEPT)
        self._saver = RequestSaver(demand.estimator.seen)
        self._has_other_settings = deployment.basis != basis(settings, demand.catalog)
        self._requests: deque[tuple[int, Request]] = deque()
        # Updates that wait for their rescan. The first is under way.
        self._scans: deque[tuple[int, Update]] = deque()
        self._task: _Work | None = None
        # For each write that is under way, whether it is the task's or the saver's.
        self._is_tasks_write: deque[bool] = deque()
        self._actions: list[Action] = []
        self._now = 0.0

    @property
    def catalog(self) -> Catalog:
        return self.demand.catalog

    @property
    def scheme(self) -> LoadedScheme:
        """The one that serves rounds under the placement in force."""
        return self.deployment.scheme(self.settings) or self.settings.scheme

    @property
    def is_planning(self) -> bool:
        """An endless feed does not count, or a fleet that is fed would never be converged."""
        is_awaited = self.notes.decided_seen < self.pacing.awaited_seen and self._has_news()
        is_busy = bool(self._task and self._task.unsettles)
        is_asked = not all(is_dry_run(request) for _, request in self._requests)
        is_owed = self.notes.owed is not Pending.NOTHING or self._has_other_settings or self._may_retry_postponed()
        return is_awaited or is_busy or is_asked or is_owed

    @property
    def is_uninformed(self) -> bool:
        """Whether the loop has adopted the agents' copies, and has had no table or round of requests since."""
        is_same_table = self.notes.adopted_under == self.notes.table_serial
        return is_same_table and self.demand.estimator.seen < self.settings.network.users

    def next_tick(self, now: float) -> float:
        """When the loop must next be ticked. It must also be when requests are reported, and while `has_fleet_news`."""
        deadlines = (*self.pacing.deadlines, self._saver.next_save)
        return min([now + max(PAUSE_SECONDS, self.settings.heartbeat), *(time for time in deadlines if time > now)])

    def has_fleet_news(self, now: float) -> bool:
        has_other_identity = self.fleet.identity != self.notes.identity
        return bool(self.fleet.reason_to_replace(now)) or has_other_identity or self._has_agents_to_take_back()

    def on_tick(self, now: float) -> list[Action]:
        self._now = now
        return self._advance()

    def on_request(self, call: int, request: Request, now: float) -> list[Action]:
        if isinstance(request, Update) and request.rescan and self.settings.library:
            self._queue_scan(call, request)
        else:
            self._requests.append((call, request))
        return self.on_tick(now)

    def on_scanned(self, result: Catalog | Exception, now: float) -> list[Action]:
        call, update = self._scans.popleft()
        if isinstance(result, Exception):
            self._actions.append(Announce(result) if call == _OWN_CALL else Answer(call, result))
        elif not (call == _OWN_CALL and result.has_same_files(self.catalog)):
            self._requests.append((call, Scanned(update, result)))
        self._scan_next()
        return self.on_tick(now)

    def rescan_soon(self) -> None:
        """Reads the library beside all else, from the next tick."""
        self._queue_scan(_OWN_CALL, Update(rescan=True))

    def _queue_scan(self, call: int, update: Update) -> None:
        self._scans.append((call, update))
        if len(self._scans) == 1:
            self._scan_next()

    def _scan_next(self) -> None:
        if self._scans:
            self._actions.append(Scan(partial(self._shell.rescan, self.catalog)))

    @property
    def has_viewers(self) -> bool:
        return self.settings.has_viewers or self.notes.has_viewers

    def live_holders(self, files: list[int]) -> dict[int, int]:
        """How many live transmitters hold the scarcest byte of each of these files."""
        counts = self.fleet.coverage.of([self.catalog.digests[file] for file in files])
        most = len(self.fleet.target.capacities)
        return {file: min(count, most) for file, count in zip(files, counts, strict=True)}

    def _unplanned_holders(self, files: list[int]) -> dict[int, int]:
        """The live holders of these files, or nothing while the fleet holds just what is planned."""
        is_as_planned = self.fleet.converged or not self.fleet.has_called_the_roll
        return {} if is_as_planned else self.live_holders(files)

    def on_observed(self, call: int, names: list[str], sync: bool, now: float) -> list[Action]:
        """Takes reported requests.

        With `sync`, the answer waits for the journal, and convergence waits for a decision.
        """
        observation, files = self.demand.observe(names)
        self.realised_gains[-1].observe(files, self._unplanned_holders)
        if not sync:
            return [Answer(call, observation)]
        self.pacing.awaited_seen = self.demand.estimator.seen
        self._saver.answer_once_saved(call, observation)
        return self.on_tick(now)

    def on_computed(self, result: object, now: float) -> list[Action]:
        self._now = now
        self._resume(result)
        return self._advance()

    def on_written(self, error: Exception | None, now: float) -> list[Action]:
        self._now = now
        if self._is_tasks_write.popleft():
            self._resume(error)
        else:
            self._actions += self._saver.on_written(error)
            if error:
                self._fail(error)
        return self._advance()

    def postpone(self, change: Change, reason: str) -> None:
        self.postponed.append(Postponed(change, reason, self.deployment.target.epoch))

    # Running tasks.

    def _advance(self) -> list[Action]:
        while not self._task and (task := self._next_task()):
            self._task = task
            self._resume(None)
        # Never behind a task's write, which may be about to replace the demand.
        if not self._is_tasks_write:
            saving = self._saver.next_actions(self.demand, self._now)
            self._is_tasks_write += [False for action in saving if isinstance(action, WriteJournal)]
            self._actions += saving
        actions = self._actions
        self._actions = []
        return actions

    def _next_task(self) -> _Work | None:
        may_retry = self.pacing.may_retry(self._now) and bool(self.deployment.groups)
        if may_retry and self._has_agents_to_take_back():
            return _Work(self._take_back_agents())
        # A waiting change re-places under the new settings anyway, unless a pin is in its way.
        if may_retry and self._has_other_settings and (self.deployment.target.pinned or not self._requests):
            return _Work(self._carry_out(self.demand, steering.follow_settings))
        if may_retry and not self._has_other_settings and (reason := self.fleet.reason_to_replace(self._now)):
            return _Work(self._follow_fleet(reason))
        if self._requests:
            call, request = self._requests.popleft()
            return _Work(self._serve(request), None if call == _OWN_CALL else call, unsettles=not is_dry_run(request))
        if not may_retry or self.fleet.is_adopting:
            return None
        if self._may_retry_postponed():
            return _Work(self._retry_postponed())
        if self.fleet.identity != self.notes.identity:
            return _Work(self._commit(self.demand), unsettles=False)
        if self._is_decision_due():
            quickly = not self.is_planning and self.pacing.may_be_quick
            is_forced = self.notes.owed is Pending.FORCED
            return _Work(self._decide(self.demand, force=is_forced, quickly=quickly), unsettles=False)
        if not self._saver.is_behind(self.demand):
            self.problem = ""
        return None

    def _resume(self, result: object) -> None:
        assert self._task
        steps = self._task.steps
        try:
            step = steps.throw(result) if isinstance(result, Exception) else steps.send(result)
        except StopIteration as end:
            self._finish(self._task, end.value)
        except Exception as error:  # Whatever it is, the agents are better off served than abandoned.
            self._finish(self._task, error)
        else:
            self._actions.append(step)
            if isinstance(step, WriteJournal):
                self._is_tasks_write.append(True)

    def _finish(self, task: _Work, result: Decision | Exception | None) -> None:
        if task.call is not None and result is not None:
            self._actions.append(Answer(task.call, result))
        elif isinstance(result, Exception):
            self._fail(result)
        if isinstance(result, Decision) and result.replaced:
            self.problem = ""
        self._task = None

    def _fail(self, error: Exception) -> None:
        if self.problem != str(error):
            self._actions.append(Announce(error))
        self.problem = str(error)
        self.pacing.failed_at = self._now
        if isinstance(error, InputError):
            # No decision will come of these requests, so nobody should wait for one.
            self.pacing.awaited_seen = 0

    # What is due.

    def _has_news(self) -> bool:
        """Less than a round of requests is no news."""
        is_enough = self.demand.estimator.seen - self.notes.decided_seen >= self.settings.network.users
        return is_enough and not self.deployment.target.pinned

    def _is_decision_due(self) -> bool:
        if self.notes.owed is Pending.FORCED:
            return True
        has_news = self._has_news() and self.pacing.may_decide(self._now)
        return (has_news or self.notes.owed is Pending.DECISION) and self.pacing.cooldown_left(self._now) <= 0

    def _has_agents_to_take_back(self) -> bool:
        """Whether agents from a lost journal can be taken back.

        Under a topology, only an operator knows where they stand.
        """
        return bool(self.fleet.forgotten_agents()) and not self.settings.topology

    def _may_retry_postponed(self) -> bool:
        target = self.deployment.target
        return not target.pinned and any(waiting.epoch < target.epoch for waiting in self.postponed[:1])

    # The tasks.

    def _serve(self, request: Request) -> Steps[Decision]:
        scanned = None
        if isinstance(request, Scanned):
            scanned = request.catalog
            request = request.update
        if isinstance(request, FirstPlacement):
            decision = yield from self._carry_out(
                self.demand, partial(place_first, plan=request.plan, reason=request.reason)
            )
        elif isinstance(request, Update):
            change: Change = yield Compute(partial(change_for, request, self.settings, scanned))
            is_watched = request.is_origin or request.is_watched
            if is_watched and dataclasses.replace(self.notes, **change.notes) == self.notes:
                return self._unmoved("the watched file says nothing new", deferred=False)
            decision = yield from self._change(change)
        elif isinstance(request, Change):
            decision = yield from self._change(request)
        elif isinstance(request, Tune):
            decision = yield from self._tune(request)
        elif isinstance(request, ExpectViewers):
            decision = yield from self._expect_viewers()
        elif self.fleet.is_adopting:
            raise FleetError("The controller is waiting to hear what the agents hold. Try again in a moment.")
        elif isinstance(request, Add | Retire):
            decision = yield from self._change_members(request)
        else:
            assert isinstance(request, PinPlan | PinFiles | Unpin | Drain)
            decision = yield from self._steer(request)
        return changes.abridged(decision, changes.NAMES_ANSWERED)

    def _steer(self, request: PinPlan | PinFiles | Unpin | Drain) -> Steps[Decision]:
        decision = yield from self._carry_out(self.demand, partial(steering.steer, request=request))
        if isinstance(request, Drain):
            news = Steered("undrained" if request.undo else "drained", request.agent)
        else:
            news = Steered("unpinned" if isinstance(request, Unpin) else "pinned")
        if decision.replaced:
            self._actions.append(Announce(news))
        return decision

    def _take_back_agents(self) -> Steps[None]:
        """Takes back the agents that were added under a journal which is lost."""
        forgotten = self.fleet.forgotten_agents()
        members = self.settings.members.grown_to(max(forgotten) + 1)
        settings = dataclasses.replace(self.settings, changed_members=members)
        yield from self._commit(self.demand, settings=settings)
        self.settings = settings
        self.fleet.take_back(members, self._now)
        self._actions += [Announce(Steered("added", agent_name(tx), "it is from a lost journal")) for tx in forgotten]

    def _change_members(self, request: Add | Retire) -> Steps[Decision]:
        members = self.settings.members
        if isinstance(request, Add):
            tx = members.slots
            settings = yield Compute(partial(membership.with_added, self.settings, request))
            work = partial(steering.add, settings=settings)
        elif tx_number(request.agent, members.slots) in members.retired:
            return replace(self._unmoved(f"{request.agent} is already retired", deferred=False), agent=request.agent)
        else:
            tx = members.number_of(request.agent)
            settings = dataclasses.replace(self.settings, changed_members=members.retiring(tx))
            work = partial(steering.retire, settings=settings, tx=tx, force=request.force)
        decision = yield from self._carry_out(self.demand, work, settings=settings)
        self._actions.append(Announce(Steered("added" if isinstance(request, Add) else "retired", agent_name(tx))))
        return replace(decision, agent=agent_name(tx))

    def _tune(self, request: Tune) -> Steps[Decision]:
        before = self.settings.tuning
        if not request.values or not request.values.keys() <= before.keys():
            raise InputError("Give one or more of --max-rate, --threshold, --cooldown and --grace.")
        settings = self.settings.tuned(request.values)
        tuning = dict(self.notes.tuning)
        for name, value in request.values.items():
            tuning[name] = (tuning[name][0] if name in tuning else before[name], value)
        yield from self._commit(self.demand, notes={"tuning": tuning})
        self.settings = settings
        self.pacing.cooldown = settings.policy.cooldown
        self.fleet.tune(settings.grace, settings.fetch_bytes)
        said = ", ".join(f"{name.replace('_', '-')} is now {value:.12g}" for name, value in request.values.items())
        self._actions.append(Announce(Steered("set", detail=said)))
        return self._unmoved(said, deferred=False)

    def _expect_viewers(self) -> Steps[Decision]:
        notes = {"has_viewers": True}
        if not self.has_viewers and self.scheme.plans_for_viewers:
            return (yield from self._change(Change(force=True, notes=notes)))
        if not self.notes.has_viewers:
            yield from self._commit(self.demand, notes=notes)
        return self._unmoved("the placement does not depend on that", deferred=False)

    def _retry_postponed(self) -> Steps[None]:
        waiting = self.postponed[0]
        try:
            yield from self._change(waiting.change)
        except (InputError, FleetError) as error:
            self.postponed[0] = Postponed(waiting.change, str(error), self.deployment.target.epoch)
        else:
            self.postponed = [other for other in self.postponed if other is not waiting]
            if waiting.change.library and self.settings.library:
                # The library may have changed again while this waited.
                self.rescan_soon()

    def _change(self, change: Change) -> Steps[Decision]:
        if change.library and self.deployment.target.pinned:
            raise InputError("The placement is pinned, so the library cannot change. Unpin it first.")
        demand = self.demand
        notes = dict(change.notes)
        if change.has_table or change.library:
            demand = yield Compute(partial(change.applied_to, self.demand))
            demand.succeed(self.demand)
        if change.has_table:
            notes["table_serial"] = self.notes.table_serial + 1

        if change.dry_run:
            preview: Outcome = yield Compute(partial(decide, self._situation(demand), change.force, dry_run=True))
            decision = replace(preview[0], time=self._shell.wall_time())
        elif change.plan and not self.deployment.target.pinned:
            work = partial(follow_plan, plan=change.plan)
            decision = yield from self._carry_out(demand, work, notes=notes | {"owed": Pending.NOTHING})
        elif demand.catalog is not self.catalog:
            decision = yield from self._decide(demand, force=change.force, notes=notes)
        else:
            decision = yield from self._accept_then_decide(demand, force=change.force, notes=notes)

        if not change.dry_run:
            self._drop_postponed_under(change)
        unknown = demand.unknown if change.has_table or change.library else []
        return replace(
            decision,
            reason=decision.reason + (demand.remark_on_sizes() if change.has_table else ""),
            unknown_names=unknown[:_UNKNOWN_NAMES_SHOWN],
            unknown_count=len(unknown),
            table_serial=self.notes.table_serial,
        )

    def _drop_postponed_under(self, newer: Change) -> None:
        """What start-up wanted must not undo what an operator has said since."""
        self.postponed = [
            waiting
            for waiting in self.postponed
            if not (newer.library and waiting.change.library) and not (newer.has_table and waiting.change.has_table)
        ]

    def _accept_then_decide(self, demand: Demand, *, force: bool, notes: dict[str, Any]) -> Steps[Decision]:
        """The table is journalled before the slow search, so that requests which arrive meanwhile count for it."""
        if not self.deployment.target.pinned:
            situation = self._situation(demand)
            yield Compute(partial(situation.deployer.placer().validate, situation.estimate.weights))
        force = force or self.notes.owed is Pending.FORCED
        yield from self._commit(demand, notes=notes | {"owed": Pending.FORCED if force else Pending.DECISION})
        if any(brings_a_table(later) for _, later in self._requests):
            return self._unmoved("a later update supersedes it", deferred=True)
        if self.fleet.is_adopting:
            return self._unmoved("it waits until the agents have said what they hold", deferred=True)
        try:
            return (yield from self._decide(demand, force=force))
        except FleetError as error:
            # The table is in force by now, so this is no refusal. The decision stays owed.
            self._fail(error)
            return self._unmoved(f"the update is accepted, but its decision must wait: {error}", deferred=True)

    def _unmoved(self, reason: str, *, deferred: bool) -> Decision:
        epoch = self.deployment.target.epoch
        return Decision(replaced=False, reason=reason, epoch=epoch, deferred=deferred, time=self._shell.wall_time())

    def _follow_fleet(self, reason: ReplanReason) -> Steps[Decision]:
        work = follow_fleet
        notes: dict[str, Any] = {}
        if self.deployment.target.pinned:
            work = steering.keep_pin
        elif reason is ReplanReason.ADOPT and self.notes.is_restored:
            work = follow_backup
        elif reason is ReplanReason.ADOPT and self.fleet.identity.inherited != self._inherited:
            notes = {"adopted_under": self.notes.table_serial}
        elif reason is ReplanReason.ADOPT and not self.is_uninformed:
            # A journal that is only behind has an estimate, which may know better than what the agents hold.
            notes = {"owed": Pending.DECISION}
        # After a stall the copies are the old ones, so the estimate has shaped nothing.
        uses_estimate = reason is not ReplanReason.STALL
        decision = yield from self._carry_out(
            self.demand, partial(work, reason=reason), notes=notes, uses_estimate=uses_estimate
        )
        if "adopted_under" in notes:
            self._actions.append(Announce(Steered("problem", detail=JOURNAL_WAS_MISSING)))
        return decision

    @property
    def _inherited(self) -> str:
        return self.notes.identity.inherited if self.notes.identity else ""

    def _decide(
        self, demand: Demand, *, force: bool, quickly: bool = False, notes: dict[str, Any] | None = None
    ) -> Steps[Decision]:
        work = partial(decide, force=force, dry_run=False, quickly=quickly)
        decided = {"owed": Pending.NOTHING, "decided_seen": demand.estimator.seen}
        decision = yield from self._carry_out(demand, work, notes=(notes or {}) | decided)
        self.pacing.on_decided(self._now, replaced=decision.replaced, quickly=quickly)
        return decision

    def _carry_out(
        self,
        demand: Demand,
        work: Callable[[Situation], Outcome],
        *,
        notes: dict[str, Any] | None = None,
        uses_estimate: bool = True,
        settings: Settings | None = None,
    ) -> Steps[Decision]:
        """The one road to a new placement: work it out, journal it, and only then hand it to the fleet."""
        situation = self._situation(demand)
        outcome: Outcome = yield Compute(partial(work, situation))
        decision, deployment = outcome
        decision = replace(decision, time=self._shell.wall_time())
        notes = dict(notes or {})
        if decision.deferred:
            notes["owed"] = Pending.DECISION
        if deployment and deployment.target.pinned:
            notes["owed"] = Pending.NOTHING
        if deployment:
            notes["is_restored"] = False
        kept = changes.abridged(decision, changes.NAMES_KEPT)
        yield from self._commit(demand, notes=notes, decision=kept, deployment=deployment, settings=settings)
        if settings:
            self.settings = settings
            self.fleet.set_members(settings.members, self._now)
        if deployment:
            self.deployment = deployment
            self.realised_gains.append(RealisedGain(self.settings, self.catalog, deployment))
            self._has_other_settings = self._has_other_settings and deployment.basis != basis(
                self.settings, self.catalog
            )
            self.fleet.set_target(deployment.target)
            if uses_estimate and not deployment.target.pinned:
                self.demand.estimator.note_placed(situation.estimate)
        self._actions.append(Announce(decision))
        return decision

    def _situation(self, demand: Demand) -> Situation:
        target = self.deployment.target
        deployer = self._shell.deployer(
            settings=dataclasses.replace(self.settings, has_viewers=self.has_viewers),
            catalog=demand.catalog,
            usable=self.fleet.capacities(default_capacity(self.settings, demand.catalog)),
            held=self.fleet.holdings(),
            drained=tuple(tx for tx in target.drained if tx < self.settings.members.slots),
            full=self.fleet.full(),
            spread_for=self.deployment.spread_for,
            last_catalog=self.catalog,
            last_versions=self.fleet.coverage.versions_in_use(),
        )
        return Situation(
            deployer=deployer,
            estimate=demand.estimator.estimate(),
            deployment=self.deployment,
            catalog=self.catalog,
            next_epoch=max(target.epoch, self.fleet.highest_epoch) + 1,
            cooldown_left=self.pacing.cooldown_left(self._now),
            is_uninformed=self.is_uninformed and not self._has_other_settings and not target.pinned,
        )

    def _commit(
        self,
        demand: Demand,
        *,
        notes: dict[str, Any] | None = None,
        decision: Decision | None = None,
        deployment: Deployment | None = None,
        settings: Settings | None = None,
    ) -> Steps[None]:
        """Journal these in one write, and only then take up the demand and the notes."""
        records: dict[str, object] = {"deployment": deployment} if deployment else {}
        if settings:
            records |= {"members": settings.members, "topology": settings.topology}
        is_new = demand is not self.demand
        if is_new:
            # Requests go on arriving while a demand is planned on, and again while it is written.
            demand.succeed(self.demand)
            records |= demand.records(with_files=demand.catalog is not self.catalog)
        elif decision and self._saver.is_behind(demand):
            # Or a crash would leave a decision that was made on requests which nobody remembers.
            records["observed"] = demand.observed()
        seen = demand.estimator.seen
        new_notes = dataclasses.replace(self.notes, **notes or {})
        new_notes = dataclasses.replace(new_notes, decided_seen=min(new_notes.decided_seen, seen))
        # An inherited name is only kept along with a target that was made for its agents.
        if deployment or not self.fleet.is_adopting:
            new_notes = dataclasses.replace(new_notes, identity=self.fleet.identity)

        yield WriteJournal(records | vars(new_notes), (decision,) if decision else ())

        self.notes = new_notes
        if is_new:
            demand.succeed(self.demand)
            self.demand = demand
            self._saver.saved = seen
            self.pacing.awaited_seen = min(self.pacing.awaited_seen, demand.estimator.seen)
