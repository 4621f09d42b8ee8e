"""What must hold of the journal, at every write to it and at every answer that an operator gets."""

import dataclasses

import numpy as np

from controller.catalog import Catalog
from controller.placement.holders import stored_bytes
from controller.replacement.records import Records
from protocol.control import Add, Drain, PinFiles, Retire, Unpin, Update
from protocol.messages import agent_name, tx_number
from tests.simulation.library import URL


class JournalRules:
    def __init__(self, settings, catalog, first_table, verdict):
        self.settings = settings
        self.catalog = catalog
        self.require = verdict.require
        self.records = Records()
        # In the order sent. The journal's table may never be older than the last one that was acknowledged.
        self.tables = [first_table]
        self.open_requests = []
        self.forget_acknowledged()

    def forget_acknowledged(self):
        self.acknowledged_table = 0
        self.acknowledged_requests = (0, 0)

    @property
    def target(self):
        return self.records.deployment.target

    @property
    def members(self):
        return self.records.members or self.settings.members

    @property
    def journalled_table(self):
        return self.number_of(self.records.table.popularity()) if self.records.table else 0

    def number_of(self, table):
        return next(n for n, weights in enumerate(self.tables) if np.array_equal(weights, table.weights))

    def on_opened(self, records):
        self.records = records
        self.check_nothing_is_lost()

    def on_started(self, settings, topology):
        self.require(settings.topology == topology, "a restart lost the topology")
        self.require(settings.members == self.members, "a restart lost the members")
        for name, (_, value) in self.records.tuning.items():
            self.require(settings.tuning[name] == value, "a restart lost what was set")

    def on_write(self, write):
        old = self.records.deployment
        new = write.records.get("deployment")
        if old and new:
            self.check_succession(old, new, write.records.get("members") or self.members)
        table_before = self.journalled_table
        self.records = dataclasses.replace(self.records, **write.records)
        if "files" in write.records:
            self.catalog = Catalog(URL, self.records.files)
        self.require(self.journalled_table >= table_before, "a stale table replaced a newer one")
        if new:
            counted = {*new.target.capacities, *new.target.drained, *new.target.full}
            self.require(counted.isdisjoint(self.members.retired), "a retired agent is still counted")
            self.check_copies(new)
        self.check_nothing_is_lost()

    def check_succession(self, old, new, members):
        asked = set(map(type, self.open_requests))
        # A start on a library that shares no content with the last one releases a pin, and warns of that.
        is_another_library = old.target.assignment.keys().isdisjoint(new.target.assignment)
        keeps_pin = old.pinned_files in (None, new.pinned_files) or is_another_library
        self.require(new.target.epoch > old.target.epoch, "a stale plan replaced a newer one")
        self.require(keeps_pin or asked & {PinFiles, Unpin}, "a pin was given up unasked")
        self.require(old.target.drained == new.target.drained or asked & {Drain, Retire}, "a drain was changed unasked")
        self.require(members == self.members or asked & {Add, Retire}, "the members were changed unasked")

    def check_copies(self, deployment):
        """To within a byte. A pin of files is described only roughly, and what full agents keep comes on top."""
        target = deployment.target
        if deployment.pinned_files or target.full or self.records.adopted_under is not None:
            return
        reported = np.array([deployment.copies[0], *deployment.plan.copies])[deployment.groups] * self.catalog.sizes
        assigned = [stored_bytes(target.assignment[digest]) for digest in self.catalog.digests]
        is_same = np.allclose(reported, assigned, rtol=0, atol=1.001)
        self.require(is_same, "the reported copies are not those that were assigned")

    def check_nothing_is_lost(self):
        table = self.journalled_table
        seen = self.records.observed.seen if self.records.observed else 0
        self.require(table >= self.acknowledged_table, "an acknowledged update was lost")
        self.require((table, seen) >= self.acknowledged_requests, "acknowledged requests were lost")

    def on_requests_acknowledged(self, table, seen):
        self.acknowledged_requests = (self.number_of(table), seen)
        self.check_nothing_is_lost()

    def on_refused(self, request):
        if _brings_a_table(request):
            self.require(self.journalled_table != self.number_of(request), "a refused update was applied")

    def on_acknowledged(self, request, decision):
        if _brings_a_table(request):
            self.acknowledged_table = self.number_of(request)
        elif isinstance(request, PinFiles):
            asked = {agent: sorted(names) for agent, names in request.files.items() if names}
            self.require(self.pinned_files() == asked, "an acknowledged pin is not in the journal")
        elif isinstance(request, Drain):
            is_drained = tx_number(request.agent, self.members.slots) in self.target.drained
            self.require(is_drained != request.undo, "an acknowledged drain is not in the journal")
        elif isinstance(request, Add | Retire):
            is_member = tx_number(decision.agent, self.members.slots) in self.members.numbers
            self.require(is_member == isinstance(request, Add), "an acknowledged member is not in the journal")
        self.check_nothing_is_lost()

    def pinned_files(self):
        files = {}
        for digest, held_by in (self.records.deployment.pinned_files or {}).items():
            for tx in held_by:
                files.setdefault(agent_name(tx), []).append(self.catalog.by_digest[digest][0].name)
        return {agent: sorted(names) for agent, names in files.items()}


def _brings_a_table(request):
    return isinstance(request, Update) and not (request.rescan or request.dry_run)
