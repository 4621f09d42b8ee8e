"""Compares a sliding-window policy with cachecast's own on a trace whose hits change, and plots both."""

from collections import Counter, deque

import numpy as np
from matplotlib.figure import Figure

import cachecast

network = cachecast.Network(users=100, transmitters=8, tx_cache=0.25, rx_cache=0.25, states=4)
popularity, random = cachecast.zipf(files=200, exponent=1.0), np.random.default_rng(0)
# Every forty rounds, other files become the hits.
trace = np.concatenate(
    [random.choice(random.permutation(popularity.names), 40 * network.users, p=popularity.weights) for _ in range(3)]
)


class SlidingWindow:
    """Every ten rounds, plans for the requests of the last ten."""

    def __init__(self):
        self.window, self.rounds = deque(maxlen=10 * network.users), 0

    def __call__(self, requests):
        self.window.extend(requests)
        self.rounds += 1
        if self.rounds % 10:
            return None
        counts = Counter(self.window)
        return cachecast.plan(
            network, {name: counts[name] + 0.5 for name in popularity.names}, scheme="merged", rounds=0
        )


result = cachecast.replay(
    network, trace, scheme="merged", warm_up=10, half_life=10, policy=SlidingWindow(), library=popularity.names
)
figure = Figure(figsize=(7, 3.5), layout="constrained")
axes = figure.subplots()
for name, label in ("uniform", "uniform"), ("adaptive", "cachecast"), ("own", "sliding window"):
    scores = result.summary()[name]
    print(f"{label:15} airtime {scores['airtime']:5.2f}, {scores['moved_files']:5.0f} files moved")
    axes.plot(result.tracks[name].airtime, label=label, linewidth=1)
axes.set(xlabel="round", ylabel="airtime (files)", ylim=(0, None))
axes.legend()
figure.savefig("policies.png", dpi=150)
