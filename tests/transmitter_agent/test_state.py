import pytest

from protocol.messages import FETCH_WINDOW, Ack, Data, Fetch, Manifest, Piece, Report
from transmitter_agent.state import Agent, Commit, Stored

A, B = b"a" * 32, b"b" * 32


def admitted(capacity=None):
    agent = Agent("tx-0", "s", Stored("fleet", 3, "", {A: ((0, 10),)}), capacity)
    agent.on_ack(Ack(5), 0)
    return agent


def manifest(holdings, **changes):
    return Manifest(
        **{"fleet": "fleet", "ticket": 5, "step": 6, "epoch": 4, "capacity": 10**9, "holdings": holdings} | changes
    )


def fetches(actions):
    return [action for action in actions if isinstance(action, Fetch)]


@pytest.mark.parametrize(
    ("changes", "why"),
    [({}, "needs 30 bytes, and capacity is 20"), ({"epoch": 2}, "older"), ({"fleet": "x"}, "another fleet")],
)
def test_agent_keeps_its_cache_when_it_refuses_a_manifest(changes, why):
    agent = admitted(capacity=20)
    (report,) = agent.on_manifest(manifest({B: ((0, 30),)}, **changes), 0)
    assert why in report.problem
    assert report.used == 10
    assert report.epoch == 3
    assert report.refused_step == 6


@pytest.mark.parametrize(
    ("epoch", "kept", "taken"), [(3, (0, 10), False), (3, (0, 8), True), (4, (0, 10), True), (4, (5, 11), False)]
)
def test_an_agent_over_its_capacity_takes_only_manifests_that_lead_down(epoch, kept, taken):
    agent = admitted(capacity=4)
    (action,) = agent.on_manifest(manifest({A: (kept,)}, epoch=epoch), 0)
    assert action == Commit("fleet", epoch, {A: (kept,)}) if taken else "capacity is 4" in action.problem


def test_agent_drops_before_it_fetches_and_fetches_only_what_it_lacks():
    agent = admitted()
    assert agent.on_manifest(manifest({A: ((4, 16),)}), 0) == [Commit("fleet", 4, {A: ((4, 16),)})]
    assert [fetch.spans for fetch in fetches(agent.on_committed(0))] == [[(A, 10, 16)]]


def test_agent_ignores_a_manifest_from_an_earlier_admission():
    assert admitted().on_manifest(manifest({}, ticket=4), 0) == []


def test_agent_asks_within_its_window_and_again_for_what_was_lost():
    agent = admitted()
    agent.on_manifest(manifest({B: ((0, 100 << 20),)}), 0)
    asked = fetches(agent.on_committed(0))
    assert len(asked) == FETCH_WINDOW
    assert fetches(agent.on_tick(1)) == []
    (probe,) = fetches(agent.on_tick(6))
    assert probe.spans == []
    assert fetches(agent.on_tick(12)) == [probe]
    again = fetches(agent.on_data(Data(probe.id, []), 12))
    # The same bytes come next, in fetches a quarter as large.
    assert [fetch.spans for fetch in again] == [[(B, at, at + 4096)] for at in range(0, 16384, 4096)]
    assert agent.on_data(Data(probe.id, []), 12) == []


def test_agent_on_a_slow_link_asks_for_no_byte_twice():
    """Each answer with content takes 20 s to cross the link, one after another."""
    agent = admitted()
    agent.on_manifest(manifest({B: ((0, 100),)}, fetch_bytes=1), 0)
    link, crossed = fetches(agent.on_committed(0)), []
    for second in range(1, 2001):
        link += fetches(agent.on_tick(second))
        while link and not link[0].spans:
            link += fetches(agent.on_data(Data(link.pop(0).id, []), second))
        if second % 20 == 0:
            fetch = link.pop(0)
            crossed += fetch.spans
            pieces = [Piece(digest, start, A, bytes(stop - start)) for digest, start, stop in fetch.spans]
            if agent.on_data(Data(fetch.id, pieces), second):
                link += fetches(agent.on_written(fetch.spans, second))
    assert crossed == [(B, start, start + 1) for start in range(100)]


def test_agent_pauses_when_the_library_cannot_give_and_takes_nothing_unasked():
    agent = admitted()
    agent.on_manifest(manifest({B: ((0, 4),)}), 0)
    (fetch,) = fetches(agent.on_committed(0))
    (report,) = agent.on_data(Data(fetch.id, [Piece(A, 0, A, b"free")]), 0)
    assert isinstance(report, Report)
    assert "cannot read" in report.problem
    assert fetches(agent.on_tick(1)) == []
    assert len(fetches(agent.on_tick(2.1))) == 1
