"""Replays a trace whose hits change halfway on a live fleet, and prints what the controller does."""

import numpy as np

import cachecast

network = cachecast.Network(users=100, transmitters=8, tx_cache=0.25, rx_cache=0.25, states=4)
popularity = cachecast.zipf(files=200, exponent=1.0)
random = np.random.default_rng(0)
before = random.choice(popularity.names, (3, 10 * network.users), p=popularity.weights)
after = random.choice(popularity.names, (3, 10 * network.users), p=popularity.weights[::-1])

with cachecast.Testbed(network, popularity, scheme="merged", half_life=10, in_process=True) as bed:
    for batch in [*before, *after]:
        # Serve first and learn afterwards, as a real network must.
        airtime = bed.deliver(requests=batch[: network.users]).airtime
        bed.report(batch)
        status = bed.wait_converged()
        print(f"airtime {airtime:5.2f}, then epoch {status.epoch}: {status.decision.reason}")
