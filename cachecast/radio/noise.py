"""White Gaussian noise."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from controller.scheduling.fading import gaussian
from protocol.array_types import ComplexArray
from protocol.kernels import Kernels

_KERNELS = Kernels(__file__)

# Blocks are long, so that the thread which draws them seldom has to wait for Python's lock.
_BLOCK = 1 << 18
_BLOCKS_AHEAD = 4


class Noise:
    """Noise from NumPy's own normal distribution.

    Without a code every sample shows in the result, so a seed means these.
    """

    def __init__(self, random: np.random.Generator, amplitude: float) -> None:
        self._random = random
        self._amplitude = np.float32(amplitude)

    def draw(self, count: int) -> ComplexArray:
        samples = gaussian(self._random, (count,))
        samples *= self._amplitude
        return samples


class QuickNoise(Noise):
    """The same distribution by Box and Muller's method, in a fraction of the time, and drawn ahead on another core."""

    def __init__(self, random: np.random.Generator, amplitude: float) -> None:
        super().__init__(random, amplitude)
        # Its thread ends when this is collected.
        self._thread = ThreadPoolExecutor(1)
        self._ready: ComplexArray = np.zeros(0, dtype=np.complex64)
        self._coming = deque(self._thread.submit(self._block) for _ in range(_BLOCKS_AHEAD))

    def draw(self, count: int) -> ComplexArray:
        parts = []
        while count > len(self._ready):
            parts.append(self._ready)
            count -= len(self._ready)
            self._ready = self._coming.popleft().result()
            self._coming.append(self._thread.submit(self._block))
        samples = self._ready[:count]
        self._ready = self._ready[count:]
        return np.concatenate([*parts, samples]) if parts else samples

    def _block(self) -> ComplexArray:
        uniform = self._random.bit_generator.random_raw(_BLOCK).view(np.int32)
        samples = np.empty(_BLOCK, dtype=np.complex64)
        _KERNELS.call(
            "gaussian",
            samples=samples.view(np.float32),
            uniform=uniform,
            count=_BLOCK,
            amplitude=np.array(self._amplitude),
        )
        return samples
