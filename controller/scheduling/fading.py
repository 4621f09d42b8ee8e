"""The gains of some users in one fading block, and what the precoders believe them to be."""

from collections.abc import Sequence
from functools import cached_property
from itertools import repeat
from typing import NamedTuple, Protocol

import numpy as np

from protocol.array_types import ComplexArray, FloatArray


class GainSource(Protocol):
    # Each link's mean power by [user, transmitter], or None where all are 1.
    power: FloatArray | None
    # The blocks after which the gains repeat, or 0.
    period: int

    def draw(self, users: list[int], block: int, random: np.random.Generator) -> ComplexArray: ...

    def power_in(self, blocks: range) -> FloatArray | None:
        """Each link's mean power in these blocks, where that may differ from `power`."""

    def heard_power(self, users: list[int], weights: ComplexArray) -> FloatArray:
        """The mean power at which users hear a stream that keeps these weights, whatever the channel."""


class Rayleigh:
    period = 0

    def __init__(self, transmitters: int, power: FloatArray | None = None) -> None:
        self.power = power
        self._transmitters = transmitters

    def draw(self, users: list[int], block: int, random: np.random.Generator) -> ComplexArray:
        gains = gaussian(random, (len(users), self._transmitters))
        if self.power is not None:
            gains *= np.sqrt(self.power[users]).astype(np.float32)
        return gains

    def power_in(self, blocks: range) -> None:
        return None

    def heard_power(self, users: list[int], weights: ComplexArray) -> FloatArray:
        shares = np.abs(weights).astype(float) ** 2
        return np.full(len(users), shares.sum()) if self.power is None else self.power[users] @ shares


class Fade(NamedTuple):
    """One fading block's gains and the precoders' estimate of them, by [user, transmitter]."""

    gains: ComplexArray
    estimate: ComplexArray


class Fading:
    """One round's. Without a code the round is a single block, `first`. With one, blocks are drawn as they come.

    Its blocks are counted from 0, which is the source's `first_block`.
    """

    def __init__(
        self,
        source: GainSource,
        *,
        users: int,
        csi_error: float,
        first: np.random.Generator,
        later: np.random.Generator,
        first_block: int = 0,
    ) -> None:
        self.source = source
        self.csi_error = csi_error
        self._random = later
        everyone = list(range(users))
        self.first = self._with_estimate(everyone, source.draw(everyone, first_block, first))
        self._first_block = first_block
        self._block = -1
        # For each user who has gains in the present block, the draw that has them, and its row.
        self._drawn: dict[int, tuple[Fade, int]] = {}

    @cached_property
    def power(self) -> FloatArray:
        """Each link's mean, by [user, transmitter]."""
        return np.broadcast_to(1.0, self.first.gains.shape) if self.source.power is None else self.source.power

    @property
    def present_block(self) -> int:
        """The number of the present fading block, as the source of gains counts."""
        return self._first_block + max(0, self._block)

    @property
    def is_even(self) -> bool:
        return self.source.power is None

    def in_block(self, block: int, users: Sequence[int]) -> Fade:
        """Blocks must be asked for in order."""
        if block != self._block:
            self._block = block
            self._drawn = {}
        new = [user for user in users if user not in self._drawn]
        if new:
            fade = self._with_estimate(new, self.source.draw(new, self.present_block, self._random))
            self._drawn.update(zip(new, zip(repeat(fade), range(len(new))), strict=True))
            if len(new) == len(users):
                return fade
        places = [self._drawn[user] for user in users]
        gains = np.array([fade.gains[row] for fade, row in places])
        return Fade(gains, np.array([fade.estimate[row] for fade, row in places]) if self.csi_error else gains)

    def _with_estimate(self, users: list[int], gains: ComplexArray) -> Fade:
        if not self.csi_error:
            return Fade(gains, gains)
        error = gaussian(self._random, gains.shape) * np.float32(self.csi_error**0.5)
        if self.source.power is not None:
            error *= np.sqrt(self.source.power[users]).astype(np.float32)
        return Fade(gains, gains + error)


def gaussian(random: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Complex, of unit power."""
    parts = random.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]
