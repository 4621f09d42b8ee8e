"""Each user's mean rate under path loss, when its stream is nulled at other users who are picked at random.

There is no closed form, so fading is drawn. The same draws with equal losses do have one, and the ratio of the two
takes out most of the error of sampling. With equal losses, or with one holder, the result is exact.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from controller.delivery.stream_rate import StreamRate
from protocol.array_types import ComplexArray, FloatArray, IntArray

_GRID_DB = np.arange(-60.0, 121, 2.5)
_VALUES_AT_ONCE = 1 << 20


def mean_rates(
    rate: StreamRate, snr: FloatArray, users: IntArray, holders: Sequence[int], shares: FloatArray, draws: int
) -> FloatArray:
    """Bits a symbol by [user, n], for a stream that has `shares[n]` of the power and is nulled at n other users.

    `snr[user, transmitter]` is what each link would have with all the power.
    """
    random = np.random.default_rng(list(holders))
    columns = random.permutation(holders)
    others = random.integers(len(snr), size=(draws, len(holders)))
    weights = _beam_weights(np.sqrt(snr[others[..., None], columns]), draws)
    its_snr = snr[users[:, None], columns]
    step = max(1, _VALUES_AT_ONCE // weights.shape[1])
    batches = (_sampled_rates(rate, its_snr[at : at + step], weights, shares) for at in range(0, len(users), step))
    rates = np.concatenate(list(batches))

    corrections = _corrections(rate, len(holders), draws)
    mean_db = 10 * np.log10(its_snr.mean(axis=1).clip(1e-30))
    for nulls, share in enumerate(shares):
        rates[:, nulls] *= np.interp(mean_db + 10 * np.log10(share), _GRID_DB, corrections[:, nulls])
    return rates


@lru_cache(maxsize=64)
def _fading(holders: int, draws: int) -> tuple[ComplexArray, ComplexArray]:
    """The user's own by [draw, holder], with powers at even steps through their distribution, and the others'."""
    random = np.random.default_rng([holders, draws])
    powers = -np.log((np.arange(draws) + 0.5) / draws)
    amplitudes = np.sqrt(random.permuted(np.tile(powers / powers.mean(), (holders, 1)), axis=1)).T
    its_fading = amplitudes * np.exp(2j * np.pi * random.random((draws, holders)))
    others = random.standard_normal((draws, holders, 2 * holders)).view(complex)
    return its_fading.astype(np.complex64), others.astype(np.complex64)


def _beam_weights(other_amplitudes: FloatArray, draws: int) -> ComplexArray:
    """Weights by [holder, draw and direction].

    The directions from the n-th on are those that n other users cannot hear.
    """
    holders = other_amplitudes.shape[-1]
    its_fading, others = _fading(holders, draws)
    directions = np.linalg.qr((others * other_amplitudes).conj().swapaxes(1, 2))[0]
    weights: ComplexArray = (
        (its_fading[..., None] * directions).swapaxes(0, 1).reshape(holders, -1).astype(np.complex64)
    )
    return np.ascontiguousarray(weights)


def _sampled_rates(rate: StreamRate, snr: FloatArray, weights: ComplexArray, shares: FloatArray) -> FloatArray:
    users, holders = snr.shape
    parts = np.square(np.sqrt(snr).astype(np.float32) @ weights.view(np.float32))
    by_direction = (parts[:, ::2] + parts[:, 1::2]).reshape(-1, holders)
    usable = (np.tri(holders)[:, : len(shares)] * shares).astype(np.float32)
    rates: FloatArray = rate.at(by_direction @ usable).reshape(users, -1, len(shares)).mean(axis=1).astype(float)
    return rates


@lru_cache(maxsize=64)
def _corrections(rate: StreamRate, holders: int, draws: int) -> FloatArray:
    """The exact rate with equal losses over the sampled one, by [SNR of the grid, nulls]."""
    snr = 10 ** (_GRID_DB / 10)
    weights = _beam_weights(np.ones((draws, holders, holders)), draws)
    sampled = _sampled_rates(rate, np.outer(snr, np.ones(holders)), weights, np.ones(holders))
    exact = np.column_stack([rate.mean(snr, np.full(len(snr), holders - nulls)) for nulls in range(holders)])
    corrections: FloatArray = np.divide(exact, sampled, out=np.ones_like(exact), where=sampled > 0)
    return corrections
