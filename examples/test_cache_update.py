"""An integration test of a cache update. Run it with `pytest examples`."""

import cachecast

NETWORK = cachecast.Network(users=60, transmitters=6, tx_cache=1 / 3, rx_cache=1 / 3, states=3)


def holders(bed, name):
    return [agent for agent, files in bed.holdings().items() if name in files]


def test_a_new_hit_gains_copies_and_outlives_a_transmitter(cachecast_testbed):
    views = {f"episode-{n}": 10_000 // n for n in range(1, 101)}
    bed = cachecast_testbed(NETWORK, views, scheme="merged", in_process=True)
    before = holders(bed, "episode-100")

    decision = bed.update(views | {"episode-100": 9_000})

    assert decision.replaced
    assert len(holders(bed, "episode-100")) > len(before)
    assert bed.verify().ok

    bed.agents[holders(bed, "episode-100")[0]].kill()
    assert bed.deliver(requests=["episode-100"] * 10).decoded == 10
