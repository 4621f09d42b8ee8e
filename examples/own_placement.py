"""Judges a placement of your own against the best one, and then proves it with real bytes."""

import cachecast

network = cachecast.Network(users=100, transmitters=8, tx_cache=0.25, rx_cache=0.25, states=4)
popularity = cachecast.zipf(files=200, exponent=1.0)

# Broadcast the top file, keep 5 copies of the next 39, and one of the rest.
mine = cachecast.plan(network, popularity, boundaries=[1, 40], copies=[5, 1])
best = cachecast.plan(network, popularity)
print(f"delay {mine.delay:.2f}; the best is {best.delay:.2f}, and none is under {best.lower_bound:.2f}")

with cachecast.Testbed(network, mine, in_process=True) as bed:
    report = bed.deliver(rounds=3, seed=1)
print(f"{report.decoded} of {report.requests} requests decoded, in {report.airtime:.2f} files of airtime a round")
