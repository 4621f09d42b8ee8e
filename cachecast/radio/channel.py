"""The emulated air: flat Rayleigh fading that stays the same for a round, and white noise."""

import numpy as np

from protocol.arrays import ComplexArray, IntArray


class Channel:
    """`gains[user, transmitter]` has unit mean power, so the noise power alone sets the SNR."""

    def __init__(self, users: int, transmitters: int, snr_db: float | None, seed: int, round_number: int) -> None:
        self._random = np.random.default_rng([seed, round_number, 1])
        self.gains = self._gaussian((users, transmitters))
        self.noise_amplitude = 0.0 if snr_db is None else 10 ** (-snr_db / 20)

    def hear(self, users: IntArray, txs: list[int], signals: ComplexArray) -> ComplexArray:
        """The last axis is the sending `transmitters` going in, and the listening `users` coming out."""
        summed = signals.reshape(-1, len(txs)) @ self.gains[users][:, txs].T
        heard: ComplexArray = summed.reshape(*signals.shape[:-1], len(users))
        if self.noise_amplitude:
            heard += self._gaussian(heard.shape) * np.float32(self.noise_amplitude)
        return heard

    def _gaussian(self, shape: tuple[int, ...]) -> ComplexArray:
        parts = self._random.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
        return parts.view(np.complex64)[..., 0]
