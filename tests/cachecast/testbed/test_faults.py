import os
import resource
import shutil

import psutil
import pytest

import cachecast
from tests.helpers import SMALL, eventually, make_library, on_disk, reversed_zipf

ZIPF, REVERSED = cachecast.zipf(40, 1.0), reversed_zipf(40, 1.0)


def is_covered(bed, names, size, copies=1, without=()):
    held = [files for agent, files in bed.holdings().items() if agent not in without]
    return all(
        sum(start <= byte < stop for files in held for start, stop in files.get(name, ())) >= copies
        for name in names
        for byte in range(0, size, 37)
    )


def test_a_restart_of_everything_keeps_updates_and_fetches_nothing(tmp_path):
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path) as bed:
        bed.update(REVERSED)
        held = bed.holdings()
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path) as bed:
        assert bed.status().epoch == 2
        assert bed.status().served_bytes == 0
        assert bed.holdings() == held
    with cachecast.Testbed(SMALL, cachecast.zipf(40, 0.2), state=tmp_path) as bed:
        assert bed.status().epoch == 3


def test_an_acknowledged_update_survives_kills_in_mid_migration(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=1000, max_rate=40_000)
    assert bed.update(REVERSED, wait=False).replaced
    bed.controller.kill()
    bed.agents[1].restart()
    bed.controller.restart()
    assert bed.wait_converged().plan.delay == pytest.approx(cachecast.plan(SMALL, REVERSED).delay)
    assert "already the best" in bed.update(REVERSED, force=True).reason
    assert bed.verify().ok


def test_an_update_that_waits_out_its_cooldown_survives_the_controller(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, cooldown=3600, in_process=True)
    bed.update(REVERSED)
    assert bed.update(ZIPF, wait=False).deferred
    bed.controller.restart()
    assert bed.wait_converged().epoch == 3


def test_a_crashed_agent_or_controller_is_restarted(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF)
    for member in bed.agents[2], bed.controller:
        os.kill(pid := member.pid, 9)
        eventually(lambda: member.pid not in (None, 0, pid))  # noqa: B023
    assert bed.wait_converged().agents[2].fetched_bytes == 0


@pytest.mark.parametrize(("upset", "mend"), [("pause", "resume"), ("cut_off", "reconnect"), ("kill", "restart")])
def test_the_others_go_on_without_an_agent_and_take_it_back(cachecast_testbed, upset, mend):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=500, heartbeat=0.2, grace=1.5)
    getattr(bed.agents[3], upset)()
    bed.update(REVERSED)
    assert [agent.state for agent in bed.status().agents] == ["ready", "ready", "ready", "out"]
    assert is_covered(bed, ZIPF.names, 500, without=["tx-3"])
    assert bed.verify().ok
    getattr(bed.agents[3], mend)()
    assert bed.wait_converged().plan.delay == pytest.approx(cachecast.plan(SMALL, REVERSED).delay)
    assert bed.verify().ok


def test_a_slow_agent_holds_up_no_other(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, in_process=True)
    bed.agents[0].slow(1000)
    bed.update(REVERSED, wait=False)
    eventually(lambda: [agent.epoch for agent in bed.status().agents] == [1, 2, 2, 2])
    with pytest.raises(TimeoutError, match="tx-0 is filling at epoch 1 of 2"):
        bed.wait_converged(0.1)
    bed.agents[0].reconnect()
    bed.wait_converged()


def test_a_time_out_says_who_is_stuck_and_attaches_their_logs(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF)
    bed.agents[1].kill()
    with pytest.raises(TimeoutError, match="tx-1 is offline") as waited:
        bed.wait_converged(0.1)
    assert "--- log of tx-1 ---" in "".join(waited.value.__notes__)


def test_it_says_so_when_the_rest_cannot_hold_the_library(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, heartbeat=0.2, grace=0.5, in_process=True)
    for agent in bed.agents[1:]:
        agent.kill()
    eventually(lambda: "cannot hold the library" in "".join(bed.status().problems))
    assert not bed.status().converged
    bed.agents[1].restart()
    assert bed.wait_converged().problems == []


def test_unequal_capacities_get_a_placement_that_fits_each(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=500, capacities={0: 1234, 1: 19_000}, in_process=True)
    agents = bed.status().agents
    assert [agent.capacity_bytes for agent in agents] == [1234, 19_000, 10_000, 10_000]
    assert all(agent.used_bytes <= agent.capacity_bytes for agent in agents)
    assert agents[1].used_bytes > 10_000
    assert is_covered(bed, ZIPF.names, 500)
    assert bed.verify().ok
    assert bed.deliver().ok


def test_a_manifest_that_does_not_fit_is_refused_and_status_shows_why(tmp_path):
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path, in_process=True) as bed:
        used = [agent.used_bytes for agent in bed.status().agents]
    with cachecast.Testbed(SMALL, ZIPF, state=tmp_path, capacities=dict.fromkeys(range(4), 99), wait=False) as bed:
        eventually(lambda: all(agent.state == "refused" for agent in bed.status().agents))
        assert [agent.used_bytes for agent in bed.status().agents] == used
        assert "capacity is 99" in bed.status().agents[0].problem
        eventually(lambda: any("cannot hold the library" in problem for problem in bed.status().problems))
        assert bed.status().epoch == 1


@pytest.mark.parametrize("scheme", ["paper", "merged"])
def test_min_copies_rides_out_a_loss(cachecast_testbed, scheme):
    network = cachecast.Network(users=24, transmitters=4, tx_cache=0.6, rx_cache=1 / 3, states=3)
    bed = cachecast_testbed(
        network, cachecast.zipf(40, 1.5), scheme=scheme, file_size=500, min_copies=2, in_process=True
    )
    assert is_covered(bed, ZIPF.names, 500, copies=2)
    bed.agents[0].kill()
    assert bed.deliver(requests=ZIPF.names).ok


def wipe(agent):
    shutil.rmtree(agent.store)


def truncate(agent):
    largest = max(agent.store.iterdir(), key=lambda path: path.stat().st_size)
    os.truncate(largest, largest.stat().st_size // 2)


def flip(agent):
    agent.corrupt()


@pytest.mark.parametrize("size", [4096, 40_000], ids=["in rows", "in bulk"])
@pytest.mark.parametrize("damage", [wipe, truncate, flip])
def test_damage_is_found_and_repaired_and_never_transmitted(cachecast_testbed, damage, size):
    bed = cachecast_testbed(SMALL, ZIPF, scheme="uniform", file_size=size, in_process=True)
    damage(bed.agents[0])
    for _ in range(2):
        assert bed.verify().problems[0].startswith("tx-0: ")
    repaired = bed.verify(repair=True)
    assert repaired.ok
    assert repaired.repaired
    damage(bed.agents[1])
    assert bed.deliver(requests=ZIPF.names).ok
    bed.agents[2].kill()
    damage(bed.agents[2])
    bed.agents[2].restart()
    bed.wait_converged()
    assert bed.verify(repair=True).ok


@pytest.mark.parametrize("damage", [wipe, truncate, flip])
def test_the_scrub_mends_damage_unasked(cachecast_testbed, damage):
    bed = cachecast_testbed(SMALL, ZIPF, scrub=0.2, in_process=True)
    before = bed.agents[0].status().fetched_bytes
    damage(bed.agents[0])
    eventually(lambda: bed.agents[0].status().fetched_bytes > before)
    bed.wait_converged()
    assert bed.verify().ok


@pytest.mark.parametrize(("size", "limit"), [(4096, 2000), (100_000, 300_001)], ids=["index", "bulk"])
def test_a_full_disk_is_reported_and_recovered_from(cachecast_testbed, size, limit):
    bed = cachecast_testbed(SMALL, ZIPF, file_size=size)
    agent = psutil.Process(bed.agents[0].pid)
    unlimited = agent.rlimit(resource.RLIMIT_FSIZE)
    agent.rlimit(resource.RLIMIT_FSIZE, (limit, unlimited[1]))
    bed.update(REVERSED, wait=False)
    assert "free space" in bed.wait_for_event("problem", agent="tx-0").detail
    assert not bed.status().converged
    agent.rlimit(resource.RLIMIT_FSIZE, unlimited)
    assert bed.wait_converged().agents[0].problem == ""
    assert bed.verify().ok


def test_an_update_that_the_journal_cannot_take_is_not_acknowledged(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF)
    controller = psutil.Process(bed.controller.pid)
    unlimited = controller.rlimit(resource.RLIMIT_FSIZE)
    controller.rlimit(resource.RLIMIT_FSIZE, (2000, unlimited[1]))
    with pytest.raises(cachecast.FleetError, match="free space"):
        bed.update(REVERSED)
    controller.rlimit(resource.RLIMIT_FSIZE, unlimited)
    assert bed.update(REVERSED).epoch == 2


@pytest.mark.parametrize("vanish", [False, True], ids=["changes", "vanishes"])
def test_a_library_file_that_goes_bad_is_named_and_can_be_put_right(cachecast_testbed, tmp_path, vanish):
    contents = make_library(tmp_path, dict.fromkeys(ZIPF.names, 500))
    bed = cachecast_testbed(SMALL, ZIPF, library=tmp_path, in_process=True)
    (tmp_path / "39").unlink() if vanish else (tmp_path / "39").write_bytes(bytes(500))
    bed.update(REVERSED, wait=False)
    assert "'39'" in eventually(lambda: bed.status().problems)[0]
    assert not bed.status().converged
    (tmp_path / "39").write_bytes(contents["39"])
    assert bed.wait_converged().problems == []
    assert bed.verify().ok


def test_a_controller_that_lost_its_journal_adopts_what_agents_hold(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF)
    bed.update(REVERSED)
    held = bed.holdings()
    bed.controller.kill()
    (bed.state / "controller/journal.sqlite").unlink()
    for _ in range(2):
        bed.controller.restart()
        status = bed.wait_converged()
        assert status.epoch == 3
        assert status.served_bytes == 0
        assert bed.holdings() == held
    assert bed.verify().ok
    assert bed.deliver().ok


def test_an_agent_of_another_fleet_is_refused_not_wiped(cachecast_testbed):
    ours, theirs = cachecast_testbed(SMALL, ZIPF, in_process=True), cachecast_testbed(SMALL, ZIPF, in_process=True)
    for bed in ours, theirs:
        bed.agents[0].kill()
    shutil.copytree(theirs.agents[0].store, ours.agents[0].store, dirs_exist_ok=True)
    ours.agents[0]._launcher.host.start({"tx-0": ours.agents[0]._launcher.jobs["tx-0"]})
    assert "another fleet" in ours.wait_for_event("refused").detail
    assert not ours.agents[0].status().online
    assert on_disk(ours.agents[0].store) == on_disk(theirs.agents[0].store)
