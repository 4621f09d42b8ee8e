"""The emulated air: flat Rayleigh fading and white noise, or a user's own channel."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cachecast.radio.recording import Recorder
from protocol.arrays import ComplexArray, IntArray
from protocol.errors import InputError

# Takes samples[transmitter, time] and gains[user, transmitter], and gives what is heard, by [user, time].
OwnChannel: TypeAlias = Callable[[ComplexArray, ComplexArray], Any]


class Channel:
    """One round's air. Gains have unit mean power, so the noise power alone sets the SNR.

    `gains[user, transmitter]` holds for all of an uncoded round. Coded delivery draws its own with `fade`.
    """

    def __init__(
        self,
        users: int,
        transmitters: int,
        snr_db: float | None,
        seed: int,
        round_number: int,
        *,
        csi_error: float = 0.0,
        own: OwnChannel | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self._noise, self._fading = (np.random.default_rng([seed, round_number, use]) for use in (1, 2))
        self._csi_error, self._own, self._recorder = csi_error, own, recorder
        self.gains = _gaussian(self._noise, (users, transmitters))
        self.estimate = self.estimate_of(self.gains)
        self.noise_amplitude = 0.0 if snr_db is None else 10 ** (-snr_db / 20)
        # These hear everything, whether or not it is meant for them.
        self.recorded_users = [user for user in recorder.users if user < users] if recorder else []

    @property
    def needs_whole_signal(self) -> bool:
        """Whether the signal must go through `carry`, in time order and once for all its listeners."""
        return bool(self._own or self._recorder)

    def fade(self, users: int) -> ComplexArray:
        return _gaussian(self._fading, (users, self.gains.shape[1]))

    def estimate_of(self, gains: ComplexArray) -> ComplexArray:
        """What the precoders believe."""
        if not self._csi_error:
            return gains
        return gains + _gaussian(self._fading, gains.shape) * np.float32(self._csi_error**0.5)

    def hear(self, users: IntArray, txs: list[int], signals: ComplexArray) -> ComplexArray:
        """The last axis is the sending `txs` going in, and the listening `users` coming out."""
        summed = signals.reshape(-1, len(txs)) @ self.gains[users][:, txs].T
        return self._noisy(summed.reshape(*signals.shape[:-1], len(users)))

    def carry(self, users: Sequence[int], gains: ComplexArray, txs: list[int], samples: ComplexArray) -> ComplexArray:
        """From `samples[tx, time]` to what `users`, who have these gains, hear."""
        if self._own:
            everyone = np.zeros((gains.shape[1], samples.shape[1]), dtype=np.complex64)
            everyone[txs] = samples
            heard = _checked(self._own(everyone, gains.copy()), (len(users), samples.shape[1]))
        else:
            heard = self._noisy(gains[:, txs] @ samples)
        if self._recorder:
            self._recorder.add(
                dict(zip(txs, samples, strict=True)), dict(zip(users, heard, strict=True)), samples.shape[1]
            )
        return heard

    def _noisy(self, heard: ComplexArray) -> ComplexArray:
        if self.noise_amplitude:
            heard += _gaussian(self._noise, heard.shape) * np.float32(self.noise_amplitude)
        return heard


def _gaussian(random: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    parts = random.standard_normal((*shape, 2), dtype=np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def _checked(result: Any, shape: tuple[int, int]) -> ComplexArray:
    heard = np.asarray(result)
    if heard.shape != shape or heard.dtype.kind not in "cfi" or not np.isfinite(heard).all():
        raise InputError(
            f"The channel must return finite samples by [user, time], of shape {shape}, not {heard.shape} of "
            f"{heard.dtype}."
        )
    return heard.astype(np.complex64, order="C")
