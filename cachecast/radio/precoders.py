"""Zero-forcing over the transmitters that hold each stream."""

from collections.abc import Sequence

import numpy as np

from controller.delivery.schedule import Tick
from protocol.arrays import ComplexArray

# Keeps a run with too many users solvable. It then leaks interference, as it would on the air.
_RIDGE = 1e-13


def zero_force(gains: ComplexArray, holders: Sequence[Sequence[int]]) -> ComplexArray:
    """Weights by [stream, transmitter] with which stream i reaches user i at unit gain, and none of the others."""
    holds = np.zeros((len(holders), 1, gains.shape[1]))
    for stream, own in enumerate(holders):
        holds[stream, 0, own] = 1
    reachable = gains.astype(complex) * holds
    adjoint, identity = reachable.conj().swapaxes(1, 2), np.eye(len(holders))
    mixes = np.linalg.solve(reachable @ adjoint + _RIDGE * identity, identity[..., None])
    weights: ComplexArray = (adjoint @ mixes)[..., 0].astype(np.complex64)
    return weights


def precode(channel: ComplexArray, tick: Tick, states_at_once: int, normalise: bool) -> ComplexArray:
    """Weights by [state, lane, transmitter] that reach a lane's user and no other user of its state.

    Each user hears its own stream at unit gain, unless `normalise` gives every stream an equal share of
    a total power of one in the fullest slot.
    """
    width, transmitters = max(map(len, tick.lanes)), channel.shape[1]
    weights = np.zeros((len(tick.lanes), width, transmitters), dtype=np.complex64)
    for state, lanes in enumerate(tick.lanes):
        if lanes:
            users, holders = [lane.part.user for lane in lanes], [lane.part.holders for lane in lanes]
            weights[state, : len(lanes)] = zero_force(channel[users], holders)
    if normalise:
        streams = sum(sorted(map(len, tick.lanes))[-states_at_once:])
        weights /= np.linalg.norm(weights, axis=-1, keepdims=True).clip(1e-30) * streams**0.5
    return weights
