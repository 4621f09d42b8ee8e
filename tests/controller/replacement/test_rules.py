import contextlib
import dataclasses

import numpy as np
import pytest
from blake3 import blake3

import cachecast
from controller.delivery.topology import record_of
from controller.placement.holders import by_tx
from controller.replacement.actions import Answer, Compute, WriteJournal
from controller.replacement.deployer import Deployer
from controller.replacement.requests import Change
from controller.settings import Policy
from protocol.control import Drain, PinFiles, Unpin, Update
from protocol.errors import Unavailable
from tests.controller.replacement.bench import NETWORK, Bench, table, update

COUNTS = {"a": 900, "b": 300, "c": 30, "d": 20, "e": 10, "f": 5}
FLIPPED = dict(zip(COUNTS, reversed(COUNTS.values()), strict=True))
PIN = PinFiles({"tx-0": ["a", "b"], "tx-1": ["c", "d"], "tx-2": ["e", "f"]})


def files(names=COUNTS):
    return {name: name.encode().ljust(100) for name in names}


@pytest.fixture
def bench():
    return Bench(files(), COUNTS)


def test_the_fingerprint_is_the_one_that_released_journals_hold(bench):
    text = b"(Network(users=12, transmitters=4, tx_cache=0.6, rx_cache=0.5, states=2), 'paper', 1, 600)"
    digests = b"".join(blake3(content).digest() for content in files().values())
    assert bench.loop.deployment.basis == blake3(text + digests).digest()


@pytest.mark.parametrize("is_restart", [False, True])
def test_a_new_file_waits_for_unpin_and_the_pin_stays(bench, is_restart):
    bench.ask(PIN)
    bench.files["new"] = b"new"
    bench.start(is_restart=is_restart)
    assert bench.target.pinned
    assert bench.target.epoch == 2
    assert "new" not in bench.shares()
    assert "unpin" in bench.loop.postponed[0].reason
    bench.ask(Unpin())
    assert "new" in bench.shares()
    assert bench.loop.postponed == []


def test_a_pin_outlives_other_settings_for_as_long_as_it_fits(bench):
    bench.ask(PIN)
    held = bench.target.assignment
    bench.start(network=dataclasses.replace(NETWORK, transmitters=5))
    assert bench.target.pinned
    assert bench.target.assignment == held
    assert list(bench.target.capacities) == [0, 1, 2, 3, 4]
    assert bench.target.pinned_since == 2


@pytest.mark.parametrize(
    "settings",
    [
        {"network": dataclasses.replace(NETWORK, transmitters=2)},
        {"network": dataclasses.replace(NETWORK, tx_cache=0.3)},
        {"min_copies": 2},
    ],
)
def test_a_pin_that_no_longer_fits_is_released_with_a_warning(bench, settings):
    bench.ask(PIN)
    assert any("released" in warning for warning in bench.start(**settings))
    assert not bench.target.pinned


def test_a_pin_is_released_for_a_library_that_has_none_of_its_files(bench):
    bench.ask(PIN)
    bench.files.update({name: b"other " + name.encode() for name in COUNTS})
    assert any("released" in warning for warning in bench.start())
    assert bench.loop.catalog.distinct_bytes == 6 * 7


def test_a_drain_gives_way_only_where_the_smaller_fleet_needs_the_agent(bench):
    bench.ask(Drain("tx-0"))
    bench.start(network=dataclasses.replace(NETWORK, transmitters=3))
    assert bench.target.drained == (0,)
    assert "tx-0 is no longer drained" in bench.start(network=dataclasses.replace(NETWORK, transmitters=2))


def test_with_no_popularity_every_file_is_equal_whenever_it_came():
    bench = Bench(files("ab"), None)
    bench.files |= files("cd")
    bench.ask(Update(rescan=True))
    assert bench.shares() == dict.fromkeys("abcd", 0.25)


@pytest.mark.parametrize("popularity", [None, COUNTS])
def test_a_fleet_outlives_the_files_of_its_first_day(popularity):
    bench = Bench(files(), popularity)
    bench.report(["a"] * 5)
    bench.files = files("xy")
    assert bench.ask(Update(rescan=True)).replaced
    bench.start(is_restart=True)
    assert bench.shares() == {"x": 0.5, "y": 0.5}


def test_requests_stay_with_their_content_when_a_link_moves_and_with_their_name_when_it_is_edited():
    bench = Bench(files(["ep1", "ep2", "ep3"]) | {"current": files(["ep1"])["ep1"]}, None)
    bench.report(["ep1"] * 200)
    bench.files["current"] = bench.files["ep2"]
    bench.ask(Update(rescan=True))
    assert bench.favourite() == "ep1"
    bench.files["ep1"] = b"a new cut"
    bench.ask(Update(rescan=True))
    assert bench.shares()["ep1"] > 0.8


def test_a_watched_version_is_taken_once_even_if_it_came_while_no_controller_ran(bench):
    bench.given = dataclasses.replace(bench.given, is_watching=True, watched=table(COUNTS))
    bench.start()
    bench.given = dataclasses.replace(bench.given, watched=table(FLIPPED))
    bench.start()
    assert bench.favourite() == "f"
    bench.report(["c"] * 200)
    assert "nothing new" in bench.ask(update(FLIPPED, is_watched=True)).reason
    assert bench.favourite() == "c"


def test_an_update_that_the_rest_cannot_hold_is_refused_and_keeps_the_reported_requests(bench):
    bench.report(["c"] * 200)
    bench.lose(0, 1, 2)
    bench.wait(0)
    assert isinstance(bench.ask(update(FLIPPED)), cachecast.FleetError)
    bench.start(is_restart=True)
    assert bench.favourite() == "c"


def test_an_update_whose_decision_cannot_be_journalled_is_no_error_and_is_decided_later(bench):
    loop = bench.loop
    actions = loop.on_request(1, update(FLIPPED), 0)
    while not isinstance(action := actions.pop(), Answer):
        if isinstance(action, Compute):
            actions += loop.on_computed(action.work(), 0)
        elif isinstance(action, WriteJournal):
            actions += loop.on_written(cachecast.FleetError("full") if action.decisions else None, 0)
    assert action.result.deferred
    assert bench.target.epoch == 1
    assert loop.is_planning
    assert loop.problem == "full"
    bench.wait(0.5)
    assert bench.target.epoch == 1
    bench.wait(1)
    assert bench.target.epoch == 2
    assert loop.is_planning is False
    assert loop.problem == ""


def test_a_drain_under_the_floor_of_copies_needs_force():
    bench = Bench(files(), COUNTS, min_copies=2)
    assert "--force" in str(bench.ask(Drain("tx-0")))
    assert bench.target.drained == ()
    assert bench.ask(Drain("tx-0", force=True)).replaced
    assert "cannot hold" in str([bench.ask(Drain(f"tx-{tx}", force=True)) for tx in (1, 2)][-1])


def test_grow_takes_a_changed_size_and_a_plain_update_says_that_it_does_not():
    bench = Bench({}, COUNTS, library=None, file_size=100)
    sized = {"sizes": [250] + [100] * 5}
    assert "only --grow" in bench.ask(update(COUNTS, **sized)).reason
    assert bench.ask(update(COUNTS, grow=True, **sized)).library_changes["edited"] == ["a"]
    bench.start()
    assert bench.loop.catalog.sizes.tolist() == sized["sizes"]


def test_a_cooldown_defers_a_decision_and_start_up_does_not_begin_one():
    bench = Bench(files(), FLIPPED, policy=Policy(cooldown=10))
    bench.given = dataclasses.replace(bench.given, popularity=table(COUNTS))
    bench.start()
    assert bench.ask(update(FLIPPED)).replaced
    assert bench.ask(update(COUNTS)).deferred
    bench.wait(9)
    assert bench.target.epoch == 3
    assert bench.loop.is_planning
    bench.wait(1)
    assert bench.target.epoch == 4
    assert bench.loop.is_planning is False


def test_a_restart_does_not_decide_again_on_requests_that_were_decided_on(bench):
    bench.report(["f"] * 12)
    bench.report(["f"] * 11)
    bench.start(is_restart=True)
    assert bench.loop.notes.decided_seen == 12
    bench.report(["f"])
    assert bench.loop.notes.decided_seen == 24


def test_a_dry_run_changes_nothing(bench):
    before = dict(bench.journal)
    assert "would re-place" in bench.ask(update(FLIPPED, dry_run=True)).reason
    assert bench.journal == before
    assert bench.favourite() == "a"


def test_a_pinned_fleet_records_an_update_and_refuses_to_move_or_rescan(bench):
    bench.ask(PIN)
    assert not bench.ask(update(FLIPPED, force=True)).replaced
    assert all("pinned" in str(bench.ask(request)) for request in (Update(rescan=True), Drain("tx-0")))
    assert bench.favourite() == "f"
    assert bench.target.epoch == 2


def test_a_fleet_with_too_little_room_for_its_floor_says_so():
    bench = Bench(files(), COUNTS, min_copies=2)
    assert not any("no room" in note for note in bench.loop.deployment.plan.notes)
    bench.ask(Drain("tx-0", force=True))
    assert any("no room for --min-copies 2" in note for note in bench.loop.deployment.plan.notes)


@pytest.mark.parametrize("dry_run", [False, True])
def test_only_a_real_update_unsettles_the_fleet_while_it_is_worked_out(bench, dry_run):
    bench.loop.on_request(1, update(FLIPPED, dry_run=dry_run), 0)
    assert bench.loop.is_planning != dry_run


def test_an_operators_rescan_replaces_one_that_waits_but_a_dry_run_does_not(bench):
    bench.loop.postpone(Change(library=bench.scan), "not yet")
    bench.ask(Update(rescan=True, dry_run=True))
    assert len(bench.loop.postponed) == 1
    bench.ask(Update(rescan=True))
    assert bench.loop.postponed == []


def test_a_start_says_how_many_files_the_caches_drop(bench):
    del bench.files["f"]
    assert any("caches drop 1 file(s)" in warning for warning in bench.start())


def test_a_watched_file_that_names_no_file_is_ignored_with_a_warning(bench):
    bench.given = dataclasses.replace(bench.given, is_watching=True, watched=table(COUNTS))
    bench.start()
    bench.given = dataclasses.replace(bench.given, watched=table({"ghost": 1}))
    assert any("ignored a change" in warning for warning in bench.start())
    assert bench.favourite() == "a"


@pytest.mark.parametrize(
    ("library", "is_restart", "resumes"), [("folder", False, False), ("folder", True, True), ("http://o", False, True)]
)
def test_a_library_that_is_away_stops_only_an_operators_start_on_a_folder(library, is_restart, resumes):
    def away(known, patience):
        raise Unavailable("it is away")

    bench = Bench(files(), COUNTS, library=library)
    bench.scan = away
    with contextlib.nullcontext() if resumes else pytest.raises(Unavailable):
        assert "stays as it was" in bench.start(is_restart=is_restart)[0]


def test_an_older_journals_equal_table_stands_for_no_popularity():
    bench = Bench(files("ab"), None)
    del bench.journal["is_stand_in"]
    bench.files |= files("cd")
    bench.start()
    assert bench.shares() == dict.fromkeys("abcd", 0.25)


def test_what_agents_hold_is_adopted_only_if_it_covers_the_library(bench):
    held = by_tx(bench.target.assignment, range(4))
    whole = Deployer(bench.settings, bench.loop.catalog, bench.target.capacities, held)
    assert whole.adopt(np.ones(6), 2).target.assignment == bench.target.assignment
    assert dataclasses.replace(whole, held={0: held[0]}).adopt(np.ones(6), 2) is None


def test_a_new_topology_deals_anew_and_the_same_one_moves_nothing(bench):
    # Two pairs of neighbours, far apart. Dealing in order would give a file to both of a pair.
    losses = [[70, 70, 120, 120]] * 6 + [[120, 120, 70, 70]] * 6
    bench.start(topology=record_of(cachecast.Topology(losses, 100)))
    assert all(
        {tx // 2 for tx in holders} == {0, 1} for holders in bench.target.assignment.values() if len(holders) > 1
    )
    bench.start()
    assert bench.target.epoch == 2
