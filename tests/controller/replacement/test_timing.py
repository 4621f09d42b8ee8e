"""When the loop decides, saves and complains. A round is twelve requests."""

import dataclasses

import pytest

import cachecast
from controller.replacement.actions import Announce, Answer, Compute, Steered, WriteJournal
from controller.replacement.driver import run_until_idle
from controller.replacement.loop import JOURNAL_WAS_MISSING
from controller.replacement.pacing import Pacing
from controller.replacement.records import Pending
from controller.replacement.requests import Change
from controller.settings import Policy
from protocol.control import Add, Drain, Tune, Unpin, Update
from tests.controller.replacement.bench import Bench, update
from tests.controller.replacement.test_rules import COUNTS, FLIPPED, PIN, files

ROUND = ["a"] * 12
FULL = cachecast.FleetError("full")


@pytest.fixture
def bench():
    return Bench(files(), COUNTS)


def said(bench, actions):
    return run_until_idle(bench.loop, actions, bench.now, bench.store)


def news(bench, request, kind):
    actions = said(bench, bench.loop.on_request(1, request, bench.now))
    return [action.news for action in actions if isinstance(action, Announce) and isinstance(action.news, kind)]


def until_a_decision_is_written(loop, actions):
    while not (isinstance(action := actions.pop(), WriteJournal) and action.decisions):
        if isinstance(action, Compute):
            actions += loop.on_computed(action.work(), 0)
        elif isinstance(action, WriteJournal):
            actions += loop.on_written(None, 0)


def test_decisions_on_reported_requests_are_a_second_apart(bench):
    bench.report(ROUND)
    bench.report(ROUND)
    bench.wait(0.5)
    assert bench.loop.notes.decided_seen == 12
    assert bench.loop.is_planning is True
    assert bench.loop.next_tick(0.5) == 1
    bench.wait(0.5)
    assert bench.loop.notes.decided_seen == 24
    assert bench.loop.is_planning is False


def test_every_eleventh_look_is_thorough_and_a_move_starts_the_count_again():
    pacing = Pacing(cooldown=0)
    looks = []
    for now in range(22):
        looks.append(pacing.may_be_quick)
        pacing.on_decided(now, replaced=now == 15, quickly=looks[-1])
    assert [now for now, is_quick in enumerate(looks) if not is_quick] == [10]


def test_requests_are_no_news_to_a_pinned_fleet(bench):
    bench.ask(PIN)
    bench.report(ROUND)
    assert bench.loop.notes.decided_seen == 0
    assert bench.loop.is_planning is False


def test_requests_that_nobody_waits_for_are_saved_once_a_second(bench):
    writes = []
    for now in 0, 0.5, 1, 1.9:
        (answer,) = bench.loop.on_observed(1, ["a"], False, now)
        assert isinstance(answer, Answer)
        writes.append(len(bench.loop.on_tick(now)))
        assert not (writes[-1] and bench.loop.on_written(None, now))
    assert writes == [1, 0, 1, 0]


def test_a_report_that_cannot_be_saved_gets_the_error_and_is_saved_later(bench):
    loop = bench.loop
    loop.on_observed(1, ["a"], True, 0)
    assert loop.on_written(FULL, 0) == [Answer(1, FULL), Announce(FULL)]
    assert [list(write.records) for write in loop.on_tick(1)] == [["observed"]]
    assert loop.on_written(FULL, 1) == []
    assert len(loop.on_tick(2)) == 1
    assert loop.on_written(None, 2) == []
    assert loop.problem == ""


def test_a_forced_update_whose_decision_failed_still_skips_the_cooldown():
    bench = Bench(files(), COUNTS, policy=Policy(cooldown=100))
    assert bench.ask(update(FLIPPED)).replaced
    until_a_decision_is_written(bench.loop, bench.loop.on_request(1, update(COUNTS, force=True), 0))
    bench.loop.on_written(FULL, 0)
    assert bench.loop.notes.owed is Pending.FORCED
    bench.wait(1)
    assert bench.target.epoch == 3
    assert bench.loop.notes.owed == Pending.NOTHING


def test_of_two_waiting_tables_only_the_later_is_decided_on(bench):
    actions = bench.loop.on_request(1, update(FLIPPED), 0) + bench.loop.on_request(2, update(COUNTS), 0)
    first, second = (action.result for action in said(bench, actions) if isinstance(action, Answer))
    assert "supersedes" in first.reason
    assert first.deferred is True
    assert second.deferred is False
    assert second.table_serial - first.table_serial == 1
    assert bench.target.epoch == 1


def test_the_start_up_file_is_not_taken_twice(bench):
    assert "nothing new" in bench.ask(update(COUNTS, is_origin=True)).reason


def test_a_library_that_had_to_wait_is_read_once_more(bench):
    bench.ask(PIN)
    bench.files["new"] = b"new"
    waiting = bench.scan(None, None)
    bench.loop.postpone(Change(library=lambda _: waiting), "pinned")
    bench.files["newer"] = b"newer"
    bench.ask(Unpin())
    assert {"new", "newer"} <= bench.shares().keys()


def test_a_new_identity_is_journalled_by_itself_but_not_before_its_agents_are_adopted(bench):
    fleet = bench.loop.fleet
    fleet.identity = dataclasses.replace(fleet.identity, may_inherit=False)
    assert bench.loop.has_fleet_news(0)
    bench.wait(0)
    assert bench.loop.notes.identity.may_inherit is False
    assert bench.loop.has_fleet_news(0) is False

    fleet.identity = dataclasses.replace(fleet.identity, inherited="older")
    fleet.adopting_since = 0
    assert "what they hold" in bench.ask(update(FLIPPED)).reason
    assert "Try again" in str(bench.ask(Drain("tx-0")))
    assert bench.loop.notes.identity.inherited == ""
    adoption = said(bench, bench.loop.on_tick(100))
    assert bench.loop.notes.identity.inherited == "older"
    assert Announce(Steered("problem", detail=JOURNAL_WAS_MISSING)) in adoption
    assert bench.loop.is_uninformed


def test_a_setting_takes_effect_at_once_and_keeps_what_the_options_said():
    bench = Bench(files(), COUNTS, policy=Policy(cooldown=100))
    assert bench.ask(update(FLIPPED)).replaced
    bench.ask(Tune({"cooldown": 50}))
    assert news(bench, Tune({"cooldown": 0, "grace": 7}), Steered)[0].kind == "set"
    assert bench.loop.notes.tuning["cooldown"] == (100, 0)
    assert bench.loop.fleet.grace == 7
    assert bench.ask(update(COUNTS)).replaced
    assert all("--grace" in str(bench.ask(Tune(values))) for values in ({}, {"speed": 1}))


def test_the_history_hears_of_an_order_only_if_it_changed_something(bench):
    orders = Drain("tx-0"), Drain("tx-0"), Drain("tx-0", undo=True), PIN, Unpin()
    kinds = [[steered.kind for steered in news(bench, order, Steered)] for order in orders]
    assert kinds == [["drained"], [], ["undrained"], ["pinned"], ["unpinned"]]


def test_rescans_wait_their_turn_and_a_failed_one_is_answered(bench):
    loop = bench.loop
    assert [len(loop.on_request(call, Update(rescan=True), 0)) for call in (1, 2)] == [1, 0]
    answer, second_scan = loop.on_scanned(FULL, 0)
    assert answer == Answer(1, FULL)
    assert [action.call for action in said(bench, [second_scan]) if isinstance(action, Answer)] == [2]


def test_a_move_is_judged_on_whole_rounds_of_the_requests_that_followed_it(bench):
    bench.report(["a"] * 11)
    assert bench.loop.realised_gains[-1].take(everything=True) is None
    bench.ask(update(FLIPPED))
    realised = bench.loop.realised_gains[-1]
    bench.loop.on_observed(1, ["f"] * 29, False, 0)
    costs = realised.take(everything=False)()
    assert costs.epoch == 2
    assert costs.requests == 24
    assert costs.after < costs.before
    assert realised.take(everything=False) is None
    assert realised.take(everything=True)().requests == 5


def test_a_failed_write_is_tried_again_a_second_after_it_failed_not_after_it_began(bench):
    until_a_decision_is_written(bench.loop, bench.loop.on_request(1, update(FLIPPED), 0))
    bench.loop.on_written(FULL, 5)
    assert [len(bench.loop.on_tick(now)) for now in (5.5, 6)] == [0, 1]


def test_a_decision_is_journalled_with_the_requests_that_it_was_made_on(bench):
    assert bench.report(["a", "nobody's"]).known == 1
    bench.loop.on_observed(1, ROUND, False, 0)
    bench.wait(0)
    bench.start(is_restart=True)
    assert bench.loop.demand.estimator.seen == 13
    assert bench.loop.notes.decided_seen == 13


def test_a_new_table_ends_the_wait_for_older_requests(bench):
    bench.report(ROUND * 9)
    bench.ask(update(FLIPPED))
    bench.loop.on_observed(1, ROUND, False, 0)
    assert not bench.loop.is_planning


def test_an_update_that_waits_behind_a_dry_run_unsettles_the_fleet(bench):
    bench.loop.on_request(1, update(FLIPPED, dry_run=True), 0)
    bench.loop.on_request(2, update(FLIPPED), 0)
    assert bench.loop.is_planning


def test_a_pin_cancels_a_deferred_decision():
    bench = Bench(files(), COUNTS, policy=Policy(cooldown=100))
    bench.ask(update(FLIPPED))
    assert bench.ask(update(COUNTS)).deferred
    bench.ask(PIN)
    assert not bench.loop.is_planning


def test_an_added_agent_outlasts_a_restart(bench):
    assert bench.ask(Add()).agent == "tx-4"
    bench.start(is_restart=True)
    assert bench.loop.settings.members.numbers == [0, 1, 2, 3, 4]


def test_a_drain_is_forgotten_along_with_its_agent(bench):
    bench.ask(Drain("tx-3"))
    bench.start(network=dataclasses.replace(bench.settings.network, transmitters=3))
    assert bench.target.drained == ()
