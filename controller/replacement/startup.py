"""Starts the loop. It restores exactly what the journal holds, and submits what differs as ordinary requests.

So a crash changes nothing, and a start can do nothing that an operator could not. Only a fleet with no past to
restore, or one that is told to forget it, gets a first placement. All of a start goes to the journal in one write at
its end, so a start that is refused has changed nothing.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from controller.catalog import Catalog, File
from controller.fleet.identity import Identity
from controller.fleet.state import FleetState
from controller.fleet.target import Target
from controller.popularity.names import unknown_names_warning
from controller.popularity.table import Popularity
from controller.replacement import membership, startup_warnings
from controller.replacement.actions import Action, Announce, Answer, WriteJournal
from controller.replacement.demand import Demand
from controller.replacement.deployer import Deployer
from controller.replacement.deployment import Deployment, basis, unplaced
from controller.replacement.driver import run_until_idle
from controller.replacement.loop import Loop, Shell
from controller.replacement.pacing import Pacing
from controller.replacement.records import NO_POPULARITY, Notes, Records, version_of
from controller.replacement.requests import Change, FirstPlacement, Request
from controller.replacement.startup_inputs import StartupInputs
from controller.settings import Settings
from protocol.control import Unpin
from protocol.errors import FleetError, InputError
from protocol.location import is_url

# How long a fleet that could resume waits for its index. A slower one is read while the controller runs.
_INDEX_SECONDS = 2.0
_WAITS_FOR_UNPIN = "The library has changed, but the placement is pinned. Its new files wait for `cachecast unpin`."


@dataclass
class Startup:
    """A controller's start. `store` puts a write in the journal.

    `scan` reads the library, sparing the files that it is told of. It may give up on an origin after so many seconds,
    with `TimeoutError`.
    """

    settings: Settings
    given: StartupInputs
    past: Records
    store: Callable[[WriteJournal], None]
    scan: Callable[[Sequence[File], float | None], Catalog]
    make_fleet: Callable[[Settings, Identity, Target], FleetState]
    new_name: str
    now: float
    wall_time: Callable[[], float] = lambda: 0.0
    deployer: type[Deployer] = Deployer
    # Whether the journal's last decision was to move.
    was_replaced: bool = True
    # Who was in the fleet, where a lost journal no longer says.
    roster: membership.Membership | None = None
    # Nothing is thrown away without a word.
    warnings: list[str] = field(default_factory=list)

    _draft: WriteJournal = field(default_factory=lambda: WriteJournal({}))
    _is_index_slow: bool = False
    _tuning: dict[str, tuple[float, float]] = field(default_factory=dict)

    def run(self) -> Loop:
        self._keep_members()
        self._keep_topology()
        self._keep_tuning()
        restored = None if self.given.fresh else self._restored_demand()
        loop = self._resume(restored) if restored else self._place_first()
        if loop.demand.unknown:
            self.warnings.insert(0, unknown_names_warning(loop.demand.unknown, len(loop.demand.unknown)))
        if self.past.deployment:
            self.warnings += startup_warnings.of_caches(self.past.deployment, loop.deployment, self.given.fresh)
        self.store(self._draft)
        if self._is_index_slow:
            loop.rescan_soon()
        return loop

    def _note(self, write: WriteJournal) -> None:
        self._draft = self._draft.followed_by(write)

    def _keep_members(self) -> None:
        """What `add` and `retire` have changed holds for as long as the options are those of that time."""
        self.warnings += startup_warnings.of_members(self.past, self.given.fresh)
        kept = self.roster.members if self.roster else self.past.members
        if kept and not self.given.fresh:
            members = kept.configured_for(self.settings.network.transmitters)
            capacities = {**(self.roster.capacities if self.roster else {}), **self.settings.capacities}
            self.settings = dataclasses.replace(self.settings, changed_members=members, capacities=capacities)

    def _keep_tuning(self) -> None:
        """Keeps what `set` has changed. An older release may have journalled a value that cannot be used."""
        options = self.settings.tuning
        for name, (option, value) in self.past.tuning.items():
            if options.get(name) != option or self.given.fresh:
                continue
            try:
                self.settings = self.settings.tuned({name: value})
                self._tuning[name] = (option, value)
            except InputError as error:
                self.warnings.append(f"ignored what was set: {error}")

    def _keep_topology(self) -> None:
        """A fleet stays where it is until it is given another topology, or told to forget."""
        settings = self.settings
        kept = self.roster.topology if self.roster else self.past.topology
        if settings.topology and settings.changed_members:
            kept = membership.topology_for(settings.members, settings.topology, kept)
        elif settings.topology or not kept:
            return
        elif self.given.fresh or (kept.users, kept.transmitters) != (settings.network.users, settings.members.slots):
            self.warnings.append("the last run's topology is dropped; give --topology to have one")
            return
        self.settings = dataclasses.replace(settings, topology=kept)

    def _place_records(self) -> dict[str, object]:
        now = {"topology": self.settings.topology, "members": self.settings.changed_members}
        return {name: record for name, record in now.items() if record != getattr(self.past, name)}

    def _loop(self, demand: Demand, deployment: Deployment, notes: Notes) -> Loop:
        assert notes.identity
        shell = Shell(rescan=self._rescan, wall_time=self.wall_time, deployer=self.deployer)
        fleet = self.make_fleet(self.settings, notes.identity, deployment.target)
        return Loop(self.settings, fleet, shell, demand=demand, deployment=deployment, notes=notes)

    def _rescan(self, catalog: Catalog) -> Catalog:
        return self.scan(catalog.files, None)

    @property
    def _identity(self) -> Identity:
        last = self.past.identity or Identity(self.new_name)
        return dataclasses.replace(last, generation=last.generation + 1)

    @property
    def _half_life(self) -> float:
        return self.settings.policy.half_life * self.settings.network.users

    def _library(self, *, keeps_old_files: bool, patience: float | None = None) -> Catalog:
        if self.settings.library:
            return self.scan(self.past.files, patience)
        return self.given.generated_library(self.settings, self.past, keeps_old_files=keeps_old_files)

    # A fleet with no past.

    def _place_first(self) -> Loop:
        given = self.given
        old = self.past.deployment
        demand = Demand(self._library(keeps_old_files=False), given.popularity, self._half_life)
        demand.check_matched()
        if not given.fresh:
            self.warnings += startup_warnings.of_learning(self.past)
        notes = Notes(
            identity=self._identity,
            started_on=given.started_on,
            watched=given.watched_version,
            file_size=self.settings.file_size,
            table_serial=self.past.table_serial + 1,
            tuning=self._tuning,
        )
        self._note(WriteJournal({**demand.records(), **self._place_records()}))
        loop = self._loop(demand, unplaced(self.settings, demand.catalog, old), notes)
        reason = "the settings, popularity or library changed" if old else "the first placement"
        for error in self._run(loop, loop.on_request(0, FirstPlacement(given.plan, reason), self.now)):
            raise error
        return loop

    # A fleet with a past.

    def _restored_demand(self) -> Demand | None:
        past = self.past
        if not (past.deployment and past.table):
            return None
        if past.files:
            catalog = Catalog(self.settings.library or "", past.files)
        elif past.generated:
            catalog = Catalog.generate(past.generated, past.edits)
        elif past.started_on == self.given.started_on and not self.settings.library:
            # The first release did not record a generated library, which was always that of its start.
            catalog = self._library(keeps_old_files=False)
        else:
            return None
        if catalog.by_digest.keys() != past.deployment.target.assignment.keys():
            return None
        table = past.table.popularity()
        demand = Demand(catalog, None if self._is_stand_in(table) else table, self._half_life)
        if past.observed:
            demand.restore(past.observed)
        if self.was_replaced:
            demand.estimator.note_placed(demand.estimator.estimate())
        return demand

    def _is_stand_in(self, table: Popularity) -> bool:
        if self.past.is_stand_in is not None:
            return self.past.is_stand_in
        # Older releases wrote it out as a table of equal weights.
        was_not_given = self.past.started_on in (NO_POPULARITY, version_of(table))
        return self.given.popularity is None and was_not_given and not np.ptp(table.weights)

    def _resume(self, demand: Demand) -> Loop:
        given = self.given
        old = self.past.deployment
        assert old
        has_new_table = given.has_new_table(self.past, demand.table)
        library = self._changed_library(demand.catalog, has_new_table)
        if library and library.has_same_files(demand.catalog):
            # Only the files' stamps are new, which spare the next scan its hashing.
            demand.catalog = library
            library = None

        notes = dataclasses.replace(self.past.notes(), identity=self._identity, tuning=self._tuning)
        if not (has_new_table or given.is_restart):
            notes = dataclasses.replace(notes, started_on=given.started_on)
        if notes.watched is None:
            notes = dataclasses.replace(notes, watched=given.watched_version)
        if not library:
            notes = dataclasses.replace(notes, file_size=self.settings.file_size)
        self._note(WriteJournal({**demand.records(), **vars(notes), **self._place_records()}))

        loop = self._loop(demand, old, notes)
        if old.basis != basis(self.settings, demand.catalog):
            loop.fleet.expect_everyone()
        if has_new_table:
            self.warnings += startup_warnings.of_learning(self.past)
        self._submit_differences(loop, has_new_table, library)
        # An operator's first update is not held back by what start-up did.
        loop.pacing = Pacing(self.settings.policy.cooldown)
        if not given.is_restart:
            self.warnings += startup_warnings.of_plan(given, loop)
        return loop

    def _changed_library(self, restored: Catalog, has_new_table: bool) -> Catalog | None:
        """The library as it is now, where it may differ from the journal's."""
        # An origin that is down for a moment must not keep a fleet from resuming.
        has_origin = is_url(self.settings.library) and bool(self.past.files)
        if not self.given.is_restart and not has_origin:
            return self._library(keeps_old_files=not has_new_table)
        if not self.settings.library and self.past.started_on != self.given.started_on:
            return None
        try:
            return self._library(keeps_old_files=True, patience=_INDEX_SECONDS)
        except TimeoutError:
            self._is_index_slow = True
            self.warnings.append("the origin is slow, so the fleet resumes while its index is being read")
            return None
        except InputError as error:
            self.warnings.append(f"the library stays as it was, with {len(restored):,} file(s): {error}")
            return None

    def _submit_differences(self, loop: Loop, has_new_table: bool, library: Catalog | None) -> None:
        given = self.given
        change = Change()
        if has_new_table:
            change = Change(has_table=True, table=given.popularity, force=True, notes={"started_on": given.started_on})
        if given.plan and (has_new_table or self._plan_needs_dealing(loop, library)):
            change = dataclasses.replace(change, plan=given.plan)

        if loop.deployment.target.pinned:
            # Settings come first, since they may release the pin.
            self._run(loop, loop.on_tick(self.now))
        if library and loop.deployment.target.pinned and self._is_another_library(loop.catalog, library):
            self._submit(loop, Unpin())
        if library:
            marks = {"file_size": self.settings.file_size}
            if loop.deployment.target.pinned:
                loop.postpone(Change(library=lambda _: library, notes=marks), _WAITS_FOR_UNPIN)
            else:
                change = dataclasses.replace(change, library=lambda _: library, notes=change.notes | marks)
        if change != Change():
            self._submit(loop, change)
        if watched := given.watched_change(self.past):
            self._submit(loop, watched, may_fail=True)
        self._run(loop, loop.on_tick(self.now))

    def _plan_needs_dealing(self, loop: Loop, library: Catalog | None) -> bool:
        """Whether a starting plan must be dealt again.

        A plan is dealt again for other room, unless updates have since left it behind.
        """
        if version_of(loop.demand.table) != version_of(self.given.popularity):
            return False
        has_other_settings = loop.deployment.basis != basis(self.settings, loop.catalog)
        return bool(library or has_other_settings or loop.fleet.reason_to_replace(self.now))

    def _is_another_library(self, old: Catalog, new: Catalog) -> bool:
        popularity = self.given.popularity
        is_for_old = self.given.is_restart or popularity is None or old.weigh(popularity)[0].any()
        return not is_for_old or old.by_digest.keys().isdisjoint(new.by_digest)

    def _submit(self, loop: Loop, request: Request, *, may_fail: bool = False) -> None:
        """Bad input stops the start. What the fleet merely cannot do yet is postponed."""
        for error in self._run(loop, loop.on_request(0, request, self.now)):
            if isinstance(error, FleetError) and isinstance(request, Change):
                loop.postpone(request, f"What has changed since the last run must wait. {error}")
            elif isinstance(error, FleetError) or may_fail or self.given.is_restart:
                self.warnings.append(f"ignored a change: {error}")
            else:
                raise error

    def _run(self, loop: Loop, actions: list[Action]) -> list[Exception]:
        """Returns the errors that requests were answered with."""
        said = run_until_idle(loop, actions, self.now, self._note)
        for action in said:
            if isinstance(action, Announce) and isinstance(action.news, InputError) and not self.given.is_restart:
                raise action.news
        results = (action.result for action in said if isinstance(action, Answer))
        return [result for result in results if isinstance(result, Exception)]
