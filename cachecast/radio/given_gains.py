"""A user's own channel gains, in place of drawn fading."""

from typing import Any

import numpy as np

from cachecast.reading.gains import gains_of
from controller.network import Network
from protocol.array_types import ComplexArray, FloatArray
from protocol.errors import InputError

# Their squares, and those of their inverses, must fit a 32-bit float.
_HIGHEST_GAIN = 1e12


class GivenGains:
    """A source of gains by [block, user, transmitter]. Blocks repeat."""

    def __init__(self, given: Any, network: Network, users: int, axes: str | None = None) -> None:
        self._gains = _checked(gains_of(given, axes), network, users)
        self.power: FloatArray | None = (np.abs(self._gains).astype(float) ** 2).mean(axis=0)
        self.period = len(self._gains)

    def draw(self, users: list[int], block: int, random: np.random.Generator) -> ComplexArray:
        gains: ComplexArray = self._gains[block % self.period, users]
        return gains

    def power_in(self, blocks: range) -> FloatArray:
        uses = np.bincount(np.arange(blocks.start, blocks.stop) % self.period, minlength=self.period)
        used = np.flatnonzero(uses)
        power: FloatArray = np.average(np.abs(self._gains[used]).astype(float) ** 2, axis=0, weights=uses[used])
        return power

    def heard_power(self, users: list[int], weights: ComplexArray) -> FloatArray:
        power: FloatArray = (np.abs(self._gains[:, users] @ weights).astype(float) ** 2).mean(axis=0)
        return power


def _checked(gains: Any, network: Network, users: int) -> ComplexArray:
    shape = gains.shape
    if gains.ndim == 2:
        gains = gains[None]
    fits = gains.ndim == 3 and gains.size and users <= gains.shape[1] <= network.users
    if not fits or gains.shape[2] != network.transmitters:
        raise InputError(
            f"The gains have the shape {shape}. Give them by [block, user, transmitter], which here is "
            f"(any, {network.users}, {network.transmitters}), or name their axes, as --axes user,_,transmitter,block."
        )
    if gains.dtype.kind not in "cfiu" or not (np.abs(gains) < _HIGHEST_GAIN).all():
        raise InputError(f"The gains hold a value that is not a number, or is over {_HIGHEST_GAIN:g}. Mend it.")
    return np.asarray(gains, dtype=np.complex64, order="C")
