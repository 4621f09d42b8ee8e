"""Random runs of an operator's habits on a real fleet, against a small model of what must be kept and reported."""

import shutil
import tempfile
import threading
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import cachecast
from cachecast.fleet import watch
from cachecast.fleet.client import Client
from cachecast.reading.options import Options
from tests.helpers import SMALL, eventually

NAMES = [f"f{n}" for n in range(8)]
hits = st.sampled_from(NAMES)
agents = st.integers(0, 3)


def favouring(hit):
    return {name: 5000 if name == hit else 10 for name in NAMES}


class Habits(RuleBasedStateMachine):
    """The model: the file that the controller believes to be the hit, the library's files, and who is drained."""

    def __init__(self):
        super().__init__()
        self.folder, self.testbed = Path(tempfile.mkdtemp()), None
        self.library, self.views = self.folder / "library", self.folder / "views.csv"
        self.library.mkdir()
        self.contents, self.drained, self.serial, self.epoch = {}, set(), 0, 0
        self.options = {"scheme": "paper", "capacities": None}

    def teardown(self):
        if self.testbed:
            self.testbed.stop()
        shutil.rmtree(self.folder)

    def write_file(self, name, size):
        self.contents[name] = (name.encode() * size)[:size]
        (self.library / name).write_bytes(self.contents[name])

    def write_views(self, hit):
        self.given = hit
        self.views.write_text("name,count\n" + "".join(f"{name},{count}\n" for name, count in favouring(hit).items()))

    def up(self, **changes):
        if self.testbed:
            self.testbed.stop()
        usual = {"library": self.library, "state": self.folder / "state", "half_life": 1, "in_process": True}
        self.testbed = cachecast.Testbed(SMALL, self.views, **usual | self.options | changes)
        self.bed = self.testbed.start()

    @initialize()
    def first_start(self):
        for name in NAMES:
            self.write_file(name, 200)
        self.write_views(NAMES[0])
        self.hit = self.table = self.origin = self.given
        self.up()

    @rule()
    def the_same_command_again_resumes(self):
        epoch = self.bed.wait_converged().epoch
        decided = self.bed.update(dry_run=True).reason
        self.up()
        assert (self.bed.status().epoch, self.bed.status().served_bytes) == (epoch, 0) or "would re-place" in decided

    @rule(scheme=st.sampled_from(["paper", "uniform"]), capacity=st.sampled_from([None, 1200]))
    def other_options_keep_what_was_learned(self, scheme, capacity):
        self.options = {"scheme": scheme, "capacities": capacity and {0: capacity}}
        self.up()

    @rule(hit=hits)
    def another_popularity_is_taken_with_a_warning(self, hit):
        # A file that says what the last start, watch or update said is nothing new.
        is_new = hit not in (self.origin, self.table)
        self.origin = hit
        self.write_views(hit)
        self.up()
        assert ("are dropped" in self.bed.logs()["fleet"]) == is_new
        self.hit, self.table = (hit, hit) if is_new else (self.hit, self.table)

    @rule()
    def a_forgotten_library_is_refused(self):
        with pytest.raises(cachecast.InputError, match="--fresh"):
            self.up(library=None)
        self.up()

    @rule(hit=hits, force=st.booleans())
    def update(self, hit, force):
        assert self.bed.update(favouring(hit) | {"ghost": 1}, force=force).unknown_names == ["ghost"]
        self.hit, self.table = hit, None

    @rule(hit=hits)
    def feed(self, hit):
        assert self.bed.report([hit] * 20 * SMALL.users + ["ghost"]) == 20 * SMALL.users
        self.hit = hit

    @rule(hit=hits)
    def watch(self, hit):
        stop, answered = threading.Event(), threading.Event()

        class Telling(Client):
            def steer(self, command):
                accepted = super().steer(command)
                answered.set()
                return accepted

        with Telling(self.bed.state) as client:
            follower = threading.Thread(target=watch.watch, args=(self.views, Options(), client, 0, True, stop, None))
            self.write_views(hit)
            follower.start()
            eventually(answered.is_set)
            stop.set()
            follower.join()
        if hit != self.origin:
            self.hit = self.table = self.origin = hit

    @rule(name=st.sampled_from([*NAMES, "extra"]), size=st.integers(100, 300))
    def rescan(self, name, size):
        change = "added" if name not in self.contents else "edited" if len(self.contents[name]) != size else None
        self.write_file(name, size)
        changes = self.bed.update(rescan=True).library_changes
        assert {kind: names for kind, names in changes.items() if names} == ({change: [name]} if change else {})

    @rule(agent=agents)
    def kill_and_restart_an_agent(self, agent):
        self.bed.agents[agent].restart()

    @rule()
    def kill_and_restart_the_controller(self):
        self.bed.controller.restart()

    @rule(agent=agents)
    def drain_or_take_back(self, agent):
        eventually(lambda: self.bed.agents[agent].status().online)
        if (name := f"tx-{agent}") in self.drained or not self.drained:
            self.bed.drain(name, undo=name in self.drained)
            self.drained ^= {name}

    @precondition(lambda self: self.testbed)
    @invariant()
    def the_fleet_matches_the_model(self):
        status = self.bed.wait_converged()
        assert status.problems == []
        assert set(status.drained) == self.drained
        assert self.bed.where(self.hit).rank == 1
        assert status.least_copies >= 1
        assert {name: self.bed.get(name) for name in self.contents} == self.contents
        assert self.bed.verify().ok
        serial = self.bed.events()[-1].serial
        assert status.epoch >= self.epoch
        assert serial >= self.serial
        self.epoch, self.serial = status.epoch, serial


TestHabits = Habits.TestCase
TestHabits.settings = settings(max_examples=8, stateful_step_count=10)
