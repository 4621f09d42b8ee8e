"""Fixed random states to judge merged placements on, so that two differ by their merit and not by their luck."""

from functools import lru_cache

import numpy as np

from controller.delivery.airtime import pass_airtime, users_per_state
from controller.delivery.runs import merged_load
from controller.network import Network
from protocol.array_types import FloatArray

# Apart from any seed that a user is likely to judge the result with.
_SEED = 0x7E57_0000_0001
# Beyond this many users a state's load is in proportion to them, so a sample need not be larger.
_USERS_PER_STATE = 400
_SLICES = 1024
_LOADS_AT_ONCE = 16_000
_OTHERS_WITHOUT_REPLACEMENT = 200


class StateSample:
    """About `size` states, each with its users whose request lies below each of many equal slices of the mass."""

    def __init__(self, network: Network, size: int) -> None:
        self.network = network
        users = users_per_state(network)
        self._scale = max(1.0, users[0] / _USERS_PER_STATE)
        users = np.tile((users / self._scale).round().astype(np.int64), max(1, size // network.states))
        # As many requests in each slice: totals are then exact, and noise less.
        owners = np.random.default_rng(_SEED + size).permutation(np.repeat(np.arange(len(users)), users))
        slices = 1 + ((np.arange(len(owners)) + 0.5) * (_SLICES / len(owners))).astype(np.int64)
        self._below = np.zeros((_SLICES + 1, len(users)), dtype=np.int16)
        np.add.at(self._below.ravel(), slices * len(users) + owners, np.int16(1))
        np.cumsum(self._below, axis=0, out=self._below)
        # Where states are alike, any of the sample may share a slot, which gives far more slots to average over.
        self._is_pooled = network.users >= 4 * network.states or network.users % network.states == 0
        chances = _chances_of_slowest(len(users), network.states_per_subfile)
        self._weights = (chances * (network.pass_delay / chances.sum())).astype(np.float32)

    def airtimes(self, edges: FloatArray, copies: FloatArray) -> FloatArray:
        """Each plan's mean airtime, where level q has the mass from `edges[plan, q]` to the next edge.

        Copies fall with q.
        """
        step = max(1, _LOADS_AT_ONCE // self._below.shape[1])
        parts = (self._airtimes(edges[at : at + step], copies[at : at + step]) for at in range(0, len(edges), step))
        airtimes: FloatArray = np.concatenate(list(parts)).astype(float) * self._scale
        return airtimes

    def _airtimes(self, edges: FloatArray, copies: FloatArray) -> FloatArray:
        below = self._below[(edges.T * _SLICES).round().astype(np.int64)]
        loads = merged_load(below[1:] - below[0], copies)
        if self._is_pooled:
            # Sorting is twice as fast in single precision.
            airtimes: FloatArray = np.sort(loads.astype(np.float32), axis=1) @ self._weights
        else:
            airtimes = pass_airtime(self.network, loads.reshape(len(edges), -1, self.network.states)).mean(axis=1)
        return airtimes


def _chances_of_slowest(states: int, others: int) -> FloatArray:
    """The chance that so many others in a state's slot are all faster, for states from the fastest up."""
    faster = np.arange(states, dtype=float)
    if others >= _OTHERS_WITHOUT_REPLACEMENT:
        return (faster / states) ** others
    drawn = np.arange(others)[:, None]
    chances: FloatArray = ((faster - drawn).clip(0) / (states - drawn)).prod(axis=0)
    return chances


sample_for = lru_cache(maxsize=4)(StateSample)
