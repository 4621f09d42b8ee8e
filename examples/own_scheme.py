"""Two schemes of your own. Try `cachecast compare --scenario tv --schemes merged,own_scheme.py:SquareRoot`."""

import numpy as np

import cachecast


class SquareRoot(cachecast.Scheme):
    """One copy of each file, and the rest of the room by the square root of its popularity."""

    name = "square-root"

    def copies(self, network, popularity):
        roots = np.sqrt(popularity.weights)
        spare = (network.mean_copies - 1) * roots / roots.mean()
        return np.minimum(1 + spare, network.transmitters)


class TopAtUsers(SquareRoot):
    """Receivers keep the top files whole and nothing of the rest. A file that three users want is broadcast."""

    name = "top-at-users"

    def caches(self, network, popularity):
        files = len(popularity)
        return np.arange(files) < int(network.rx_cache * files)

    def serve(self, round):
        _, file_of, users = np.unique(round.ranks, return_inverse=True, return_counts=True)
        return np.where(users[file_of] >= 3, self.BROADCAST, 1)


if __name__ == "__main__":
    network = cachecast.Network(users=200, transmitters=10, tx_cache=0.3, rx_cache=0.2, states=5)
    for scheme in "uniform", "merged", SquareRoot(), TopAtUsers():
        plan = cachecast.plan(network, cachecast.zipf(500, 0.8), scheme=scheme)
        print(f"{plan.scheme}: airtime {plan.airtime.mean:.1f}")
