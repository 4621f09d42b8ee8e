"""Zero-forcing over the transmitters that hold each stream."""

import numpy as np

from controller.delivery.schedule import Tick
from protocol.arrays import ComplexArray

# Keeps a run with too many users solvable. It then leaks interference, as it would on the air.
_RIDGE = 1e-13


def precode(channel: ComplexArray, tick: Tick, states_at_once: int, normalise: bool) -> ComplexArray:
    """Weights by [state, lane, transmitter] that reach a lane's user and no other user of its state.

    Each user hears its own stream at unit gain, unless `normalise` gives every stream an equal share of
    a total power of one in the fullest slot.
    """
    width, transmitters = max(map(len, tick.lanes)), channel.shape[1]
    weights = np.zeros((len(tick.lanes), width, transmitters), dtype=np.complex64)
    for state, lanes in enumerate(tick.lanes):
        if not lanes:
            continue
        holds = np.zeros((len(lanes), 1, transmitters))
        for index, lane in enumerate(lanes):
            holds[index, 0, lane.part.holders] = 1
        reachable = channel[[lane.part.user for lane in lanes]].astype(complex) * holds
        adjoint, identity = reachable.conj().swapaxes(1, 2), np.eye(len(lanes))
        mixes = np.linalg.solve(reachable @ adjoint + _RIDGE * identity, identity[..., None])
        weights[state, : len(lanes)] = (adjoint @ mixes)[..., 0]
    if normalise:
        streams = sum(sorted(map(len, tick.lanes))[-states_at_once:])
        weights /= np.linalg.norm(weights, axis=-1, keepdims=True).clip(1e-30) * streams**0.5
    return weights
