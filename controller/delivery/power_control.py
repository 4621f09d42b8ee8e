"""Shares out the power of a slot's streams where each transmitter has a limit of its own.

Scaling all streams alike until the busiest transmitter fits would waste the power of the others. So each transmitter
has a price, which rises while it is over its limit. A stream gets power in inverse proportion to what its beam costs.
"""

from collections.abc import Sequence

import numpy as np

from protocol.array_types import FloatArray, IntArray

_STEPS = 6
_TINY = 1e-30
_RIDGE = 1e-12
_LOWEST_PRICE = 1e-3
# Slots that are drawn to see what power a stream usually gets, and the numbers of streams that they are drawn for.
_SLOTS_DRAWN = 24
_STREAM_COUNTS = 6


def powers_by_price(usage: FloatArray, merits: FloatArray, power_shares: int) -> FloatArray:
    """The streams' powers, with which the busiest transmitter just has its one of so many `power_shares`.

    `usage[..., stream, transmitter]` is what a unit of a stream's power takes. The powers come near to the highest sum
    of `merits` times their logarithms.
    """
    transmitters = usage.shape[-1]
    prices = np.ones((*usage.shape[:-2], transmitters))
    for _ in range(_STEPS):
        powers = merits / ((usage @ prices[..., None])[..., 0] + _TINY)
        loads = (powers[..., None, :] @ usage)[..., 0, :]
        busiest = loads.max(axis=-1, keepdims=True) + _TINY
        prices = prices * loads
        prices = np.maximum(prices / (prices.max(axis=-1, keepdims=True) + _TINY), _LOWEST_PRICE)
    limited: FloatArray = powers / (power_shares * busiest)
    return limited


def usual_shares(
    snr: FloatArray, sets: Sequence[tuple[int, ...]], states_at_once: int, power_shares: int
) -> FloatArray:
    """The typical share of the total power that a stream gets, by the number of streams of each state less one."""
    holders = len(sets[0])
    counts = np.unique(np.geomspace(1, holders, _STREAM_COUNTS).round().astype(np.int64))
    drawn = [_usual_power(snr, np.array(sets), states_at_once, streams, power_shares) for streams in counts.tolist()]
    shares: FloatArray = np.exp(np.interp(np.log(np.arange(1, holders + 1)), np.log(counts), np.log(drawn)))
    return shares


def _usual_power(snr: FloatArray, sets: IntArray, states_at_once: int, streams: int, power_shares: int) -> float:
    """The geometric mean, over slots of random users whose streams are zero-forced."""
    random = np.random.default_rng([streams, states_at_once, sets.shape[1]])
    shape = (_SLOTS_DRAWN, states_at_once, streams)
    users = random.integers(len(snr), size=shape)
    held = sets[random.integers(len(sets), size=shape)]
    # By [slot, state, stream, user, holder]. The stream's own user comes first.
    listeners = users[..., (np.arange(streams)[:, None] + np.arange(streams)) % streams]
    amplitudes = np.sqrt(snr[listeners[..., None], held[..., None, :]] + _TINY)
    gains = amplitudes / amplitudes.max(axis=-1, keepdims=True)
    gains = gains * random.standard_normal((*gains.shape[:-1], 2 * gains.shape[-1])).view(complex)
    adjoint = gains.conj().swapaxes(-1, -2)
    products = gains @ adjoint + _RIDGE * np.eye(streams)
    beams = np.abs(adjoint @ np.linalg.solve(products, np.eye(streams, 1)[None, None, None]))[..., 0] ** 2
    usage = np.zeros((*shape, snr.shape[1]))
    np.put_along_axis(usage, held, beams / beams.sum(axis=-1, keepdims=True), axis=-1)
    by_stream = usage.reshape(_SLOTS_DRAWN, -1, snr.shape[1])
    powers = powers_by_price(by_stream, np.ones(by_stream.shape[:2]), power_shares)
    return float(np.exp(np.log(powers).mean()))
