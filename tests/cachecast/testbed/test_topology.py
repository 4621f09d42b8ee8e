import dataclasses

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
        assert (holder_sets(bed), bed.status().has_topology) == ({("tx-0", "tx-1"), ("tx-2", "tx-3")}, False)
        in_order = bed.deliver(fec=True, topology=TOWN)
    with started(tmp_path, topology=TOWN) as bed:
        assert (holder_sets(bed), bed.verify().ok) == (DIAGONALS, True)
        epoch = bed.status().epoch
        spread = bed.deliver(fec=True)
        assert spread.ok and spread.seconds < in_order.seconds
        bed.controller.restart()
        assert (bed.wait_converged().epoch, bed.deliver(fec=True).seconds) == (epoch, spread.seconds)
    with started(tmp_path) as bed:
        assert (bed.status().epoch, bed.deliver(fec=True).seconds) == (epoch, spread.seconds)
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
        assert (holder_sets(bed), bed.status().pinned) == (before, True)
        bed.unpin()
        assert holder_sets(bed) == DIAGONALS
