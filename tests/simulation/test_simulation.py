import pytest

from controller.fleet import migration
from tests.simulation.world import failure_of
from transmitter_agent.state import Agent


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_invariants_hold_and_the_fleet_converges_on_every_schedule(first):
    assert list(filter(None, map(failure_of, range(first, first + 100)))) == []


@pytest.mark.parametrize(
    ("owner", "name", "bug", "symptom"),
    [
        (migration, "must_stay", lambda *_: {}, "too few copies"),
        (Agent, "_is_needed", lambda *_: True, "capacity|twice"),
        (Agent, "on_tick", lambda *_: [], "did not converge"),
    ],
    ids=["drops too early", "stores whatever arrives", "never repeats itself"],
)
def test_a_planted_bug_is_caught(monkeypatch, owner, name, bug, symptom):
    monkeypatch.setattr(owner, name, bug)
    failures = filter(None, map(failure_of, range(400)))
    assert any(word in failure for failure in failures for word in symptom.split("|"))
