"""What a sceptic would try in place of coded caching with a planned placement."""

import numpy as np

from controller.network import Network
from protocol.arrays import FloatArray

ASSUMPTIONS = {
    "no_cache": "users cache nothing, and every stream has as many holders as the mean",
    "most_popular": "users know the popularity and cache the top files whole, which the paper rules out",
    "uniform_merged": "every file has the same copies, and a file that several users ask for is sent once",
}


def no_cache(network: Network) -> float:
    return network.users / network.mean_copies


def most_popular(network: Network, mass: FloatArray, size: FloatArray) -> float:
    """`mass[n]` and `size[n]` are sums over the n most popular files."""
    held = int(np.searchsorted(size, network.rx_cache * size[-1] * (1 + 2e-6), side="right")) - 1
    return no_cache(network) * max(0.0, 1 - float(mass[held]))
