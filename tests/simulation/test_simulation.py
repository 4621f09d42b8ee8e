import dataclasses
import re

import pytest
from blake3 import blake3

from controller.fleet import migration
from controller.replacement import loop, startup
from controller.replacement.demand import Demand
from controller.replacement.deployer import Deployer
from controller.replacement.saving import RequestSaver
from controller.replacement.startup import Startup
from protocol.fetch_size import FetchSize
from protocol.messages import Fetch, Piece, Report
from tests.simulation.schedule import failure_of
from transmitter_agent import runtime
from transmitter_agent.state import Agent
from transmitter_agent.transit import Transit

pytestmark = pytest.mark.slow


SCHEDULES = 120
AT_ONCE = 15


@pytest.mark.parametrize("first", range(0, SCHEDULES, AT_ONCE))
def test_invariants_hold_and_the_fleet_converges_on_every_schedule(first):
    assert list(filter(None, map(failure_of, range(first, first + AT_ONCE)))) == []


RARE_SCHEDULES = {
    "a pin cannot be released at a start, for lack of room": 146,
    "a drained agent is late with a part of an old version": 448,
    "the journal of a shrunken fleet with one large agent is lost": 618,
    "a drained agent is retired and lost before it is empty": 1169,
    "an empty agent is ahead of a new journal": 1737,
    "one byte is missing from what is adopted": 2005,
    "every file has been edited under a pin": 2239,
    "an agent is refused while it waits for a fetch": 2605,
}


@pytest.mark.parametrize("seed", RARE_SCHEDULES.values(), ids=RARE_SCHEDULES)
def test_invariants_hold_on_a_rare_schedule(seed):
    assert failure_of(seed) is None


def without_new_tables(self, with_files=None, records=Demand.records):
    """Only start-up leaves `with_files` out."""
    return records(self) if with_files is None else {"observed": self.observed()}


def silent_tick(self, now, on_tick=Agent.on_tick):
    return [action for action in on_tick(self, now) if not isinstance(action, Report | Fetch)]


def stuck_epoch(self, demand, situation=loop.Loop._situation):
    return dataclasses.replace(situation(self, demand), next_epoch=2)


async def unchecked_piece(origin, source):
    content = await origin.read_chunk(source.name, source.size, source.start)
    return Piece(source.digest, source.start, blake3(content).digest(), memoryview(content))


# Each has a seed that is known to show it, from which the search begins.
BUGS = {
    "drops too early": (migration, "must_stay", lambda *_: {}, "too few copies", 0),
    "stores whatever arrives": (Agent, "_is_needed", lambda *_: True, "capacity|twice", 1),
    "never repeats itself": (Agent, "on_tick", silent_tick, "did not converge", 0),
    "forgets a decision": (loop.Loop, "_is_decision_due", lambda *_: False, "never decided|did not converge", 0),
    "journals no new table": (Demand, "records", without_new_tables, "update was lost", 0),
    "acknowledges unsaved requests": (RequestSaver, "is_behind", lambda *_: False, "requests were lost", 0),
    "reuses an epoch": (loop.Loop, "_situation", stuck_epoch, "stale plan", 0),
    "ignores reported requests": (loop.Loop, "_has_news", lambda *_: False, "never decided", 26),
    "re-deals a pin": (loop.steering, "keep_pin", loop.follow_fleet, "pin was given up", 38),
    "swaps slivers": (migration, "_STALLS_BEFORE_ANY_STEP", 0, "had to move|steps were taken", 72),
    "asks as much of a link that resets": (FetchSize, "on_loss", lambda _: None, "had to move|did not converge", 140),
    "journals a start step by step": (Startup, "_note", lambda self, write: self.store(write), "refused start", 1),
    "waits for the index": (startup, "_INDEX_SECONDS", None, "slow origin", 37),
    "reports what was wished for": (
        Deployer,
        "clipped_to_capacity",
        lambda _, placement: placement,
        "reported copies",
        8,
    ),
    "keeps a miss for good": (Transit, "forget_idle", lambda *_: False, "never forgotten", 6),
    "sends a miss unchecked": (runtime, "piece_from", unchecked_piece, "wrong bytes", 31),
    "adopts all or nothing": (Deployer, "adopt_and_complete", lambda *_: None, "adopted bytes were dropped", 396),
}


@pytest.mark.parametrize(("owner", "name", "bug", "symptom", "seed"), BUGS.values(), ids=BUGS)
def test_a_planted_bug_is_caught(monkeypatch, owner, name, bug, symptom, seed):
    monkeypatch.setattr(owner, name, bug)
    failures = filter(None, map(failure_of, range(seed, seed + SCHEDULES)))
    assert any(re.search(symptom, failure) for failure in failures)
