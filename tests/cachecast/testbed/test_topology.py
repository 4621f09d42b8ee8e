import dataclasses

import pytest

import cachecast

NETWORK = cachecast.Network(users=48, transmitters=4, tx_cache=0.5, rx_cache=0.5, states=2)
TOWN = cachecast.Topology.standard(NETWORK, side=500)
ZIPF = cachecast.zipf(20, 0.8)
DIAGONALS = {("tx-0", "tx-3"), ("tx-1", "tx-2")}


def holder_sets(bed):
    return {tuple(bed.where(name).holders) for name in ZIPF.names}


def started(state, network=NETWORK, **options):
    return cachecast.Testbed(network, ZIPF, scheme="uniform", state=state, in_process=True, **options)


def test_a_fleet_moves_to_a_topology_and_keeps_it_until_it_no_longer_fits(tmp_path):
    with started(tmp_path) as bed:
        assert holder_sets(bed) == {("tx-0", "tx-1"), ("tx-2", "tx-3")}
        assert bed.status().has_topology is False
        in_order = bed.deliver(fec=True, topology=TOWN)
    with started(tmp_path, topology=TOWN) as bed:
        assert holder_sets(bed) == DIAGONALS
        assert bed.verify().ok
        epoch = bed.status().epoch
        spread = bed.deliver(fec=True)
        assert spread.ok
        assert spread.seconds < in_order.seconds
        bed.controller.restart()
        assert bed.wait_converged().epoch == epoch
        assert bed.deliver(fec=True).seconds == spread.seconds
    with started(tmp_path) as bed:
        assert bed.status().epoch == epoch
        assert bed.deliver(fec=True).seconds == spread.seconds
    with started(tmp_path, network=dataclasses.replace(NETWORK, users=50)) as bed:
        assert not bed.status().has_topology
        assert "topology is dropped" in bed.logs()["fleet"]
    with started(tmp_path) as bed:
        assert not bed.status().has_topology


def test_a_pin_outlasts_a_new_topology_which_counts_once_it_is_released(tmp_path):
    with started(tmp_path) as bed:
        before = holder_sets(bed)
        bed.pin({agent: list(files) for agent, files in bed.holdings().items()})
    with started(tmp_path, topology=TOWN) as bed:
        assert holder_sets(bed) == before
        assert bed.status().pinned
        bed.unpin()
        assert holder_sets(bed) == DIAGONALS


@pytest.mark.parametrize("seed", range(3))
def test_with_no_noise_every_user_of_a_place_decodes(seed):
    network = cachecast.Network(users=60, transmitters=9, tx_cache=2 / 9, rx_cache=1 / 3, states=3)
    town = cachecast.Topology.standard(network, side=1000, seed=seed)
    with cachecast.Testbed(network, cachecast.zipf(50, 1.0), scheme="merged", topology=town, clock="virtual") as bed:
        assert bed.deliver().decoded == 60


def test_masts_that_are_replaced_in_their_places_keep_their_power():
    network = cachecast.Network(users=24, transmitters=4, tx_cache=1, rx_cache=1 / 3, states=3)
    town = cachecast.Topology.standard(network, side=600)
    options = {"scheme": "uniform", "topology": town, "power": "each", "clock": "virtual"}
    with cachecast.Testbed(network, cachecast.zipf(20, 0.5), **options) as bed:
        predicted = bed.status().plan.seconds
        measured = bed.deliver(fec=True, power="each", rounds=2).seconds
        for tx in range(4):
            bed.add(losses=town.loss_db[:, tx])
            bed.retire(f"tx-{tx}")
        assert bed.status().plan.seconds == pytest.approx(predicted, rel=0.05)
        assert bed.deliver(fec=True, power="each", rounds=2).seconds == pytest.approx(measured, rel=0.1)
