"""A fleet fills over links that are late or keep resetting."""

import shutil

import pytest

import cachecast
from tests.helpers import SMALL


def test_an_agent_comes_back_through_a_handshake_that_outlasts_its_patience():
    with cachecast.Testbed(SMALL, cachecast.zipf(10, 1.0), in_process=True, timeout=60) as bed:
        bed.agents[0].link(latency=2)
        assert bed.wait_until(lambda status: status.agents[0].online).agents[0].online


@pytest.mark.parametrize("clock", ["real", "virtual"])
def test_a_manifest_gets_through_a_link_that_never_carries_all_of_it(clock):
    options = {"scheme": "uniform", "file_size": 100, "clock": clock, "in_process": True, "timeout": 100}
    with cachecast.Testbed(SMALL, cachecast.zipf(800, 1.0), **options) as bed:
        agent = bed.agents[0]
        agent.kill()
        shutil.rmtree(agent.store)
        agent.link(reset_every=12_000)
        agent.restart()
        assert bed.wait_converged().agents[0].used_bytes == 400 * 100


def test_a_delivery_waits_for_an_agent_that_is_slow_but_alive(cachecast_testbed):
    network = cachecast.Network(users=60, transmitters=6, tx_cache="1/3", rx_cache="1/3", states=3)
    bed = cachecast_testbed(network, cachecast.zipf(100, 0.8), clock="virtual", grace=600)
    bed.agents[3].link(rate=200, latency=0.05)
    bed.update({str(n): 1 / (101 - n) for n in range(1, 101)}, wait=False)
    bed.advance(30)
    assert not bed.status().converged
    assert bed.deliver().ok
