"""`status` says what is so, and extra room never hurts."""

import pytest

import cachecast
from cachecast.cli.reports import headline
from controller.server import index
from tests import origins
from tests.helpers import SMALL, make_library, reversed_zipf

STEEP = cachecast.zipf(40, 1.2)
SIX = cachecast.Network(users=120, transmitters=6, tx_cache=0.5, rx_cache=1 / 3, states=3)


def virtual(network=SMALL, popularity=STEEP, **options):
    return cachecast.Testbed(network, popularity, clock="virtual", **options)


def test_files_that_a_retired_dead_agent_alone_held_are_named_until_they_are_back():
    with virtual() as bed:
        sole = bed.where("40")
        assert sole.copies < 2
        holder = max(sole.holders, key=sole.holders.get)
        bed.set(max_rate=2000)
        next(agent for agent in bed.agents if agent.name == holder).kill()
        bed.retire(holder, wait=False)
        bed.advance(1)
        status = bed.status()
        assert status.least_copies == 0
        assert status.health == "degraded"
        assert "no live holder" in status.problems[0]
        assert bed.wait_converged().health == "converged"


def test_a_first_fill_is_no_problem():
    with virtual(max_rate=2000, wait=False) as bed:
        bed.advance(10)
        status = bed.status()
        assert status.least_copies == 0
        assert status.health == "migrating"


def test_dead_agents_hold_nothing_in_the_headline():
    with virtual() as bed:
        for agent in bed.agents:
            agent.kill()
        assert "0 of 4 agents hold 0 B" in headline(bed.status())


@pytest.mark.parametrize(
    "mend", [lambda bed: bed.verify(repair=True), lambda bed: bed.advance(200)], ids=["repair", "scrub"]
)
def test_a_failed_verify_degrades_the_health_until_the_damage_is_mended(mend):
    with virtual() as bed:
        bed.agents[1].corrupt()
        assert not bed.verify().ok
        status = bed.status()
        assert status.health == "degraded"
        assert "failed `verify`" in status.agents[1].trouble
        mend(bed)
        assert bed.wait_converged().health == "converged"


def test_known_damage_outlives_a_restart_of_the_controller_and_so_does_its_repair():
    with virtual() as bed:
        bed.agents["tx-1"].corrupt()
        assert not bed.verify().ok
        bed.controller.restart()
        status = bed.wait_converged()
        assert status.health == "degraded"
        assert "failed `verify`" in status.agents[1].trouble
        assert bed.verify(repair=True).ok
        bed.controller.restart()
        assert bed.wait_converged().health == "converged"


def test_damage_that_the_scrub_mends_while_the_controller_is_away_is_found_to_be_gone():
    with virtual() as bed:
        bed.agents["tx-1"].corrupt()
        assert not bed.verify().ok
        bed.controller.kill()
        bed.advance(200)
        bed.controller.restart()
        bed.wait_until(lambda status: status.health == "converged")
        assert bed.verify().ok


@pytest.mark.parametrize("scheme", ["paper", "merged", "uniform"])
def test_a_tiny_agent_is_named_and_is_no_worse_than_a_drained_one(scheme):
    table = cachecast.zipf(100, 1.0)
    popularity = cachecast.Popularity(table.names, table.weights, [4096] * 99 + [10])
    with virtual(SIX, popularity, scheme=scheme, capacities={3: 1000}) as bed:
        with_it = bed.status()
        bed.drain("tx-3")
        without_it = bed.status()
    figure = "airtime" if scheme == "merged" else "delay"
    assert getattr(with_it.plan, figure) <= 1.01 * getattr(without_it.plan, figure)
    assert "capacity of 1,000 bytes" in with_it.agents[3].trouble


def test_a_steady_migration_under_a_low_rate_limit_is_never_stuck():
    with virtual(SIX, grace=4) as bed:
        bed.set(max_rate=1000)
        bed.update(reversed_zipf(40, 1.2), wait=False)
        healths = set()
        for _ in range(60):
            bed.advance(1)
            healths.add(bed.status().health)
    assert healths == {"migrating"}


def test_a_frozen_agent_is_named_by_deliver_and_verify_and_the_controller_is_not_blamed():
    with virtual(scheme="uniform", heartbeat=60, timeout=5) as bed:
        bed.agents[1].pause()
        report = bed.deliver()
        assert report.ok
        assert any("tx-1 did not answer" in note for note in report.notes)
        assert "tx-1 is offline or did not answer" in bed.verify().problems


def test_the_bytes_from_the_origin_never_fall(tmp_path):
    contents = make_library(tmp_path, dict.fromkeys("abcd", 25_000))
    index.write(tmp_path)
    with (
        origins.WebServer(tmp_path) as server,
        cachecast.Testbed(
            SMALL, dict.fromkeys(contents, 1), scheme="uniform", library=server.url, in_process=True
        ) as bed,
    ):
        for member in bed.agents[0], bed.controller:
            member.restart()
            assert bed.wait_converged().origin_bytes == 2 * 4 * 25_000
