"""What each user hears of the transmitters' samples: their sum and white noise, or what a user's own channel gives."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cachecast.radio import pilots
from cachecast.radio.mixing import Rows, Sum, add_sums
from cachecast.radio.noise import Noise
from cachecast.radio.recording import Recorder
from protocol.array_types import ComplexArray, FloatArray
from protocol.errors import InputError

# Takes samples[transmitter, time] and gains[user, transmitter], and gives what is heard, by [user, time].
OwnChannel: TypeAlias = Callable[[ComplexArray, ComplexArray], Any]


# The inverse of a smaller one could overflow.
_FAINTEST_GAIN = 1e-25


class Radiated(NamedTuple):
    """Row i is from transmitter `txs[i]`, and is made of streams with `weights[stream, transmitter]`."""

    txs: list[int]
    samples: Rows
    weights: ComplexArray


class Reception(NamedTuple):
    """What users hear, by [user, time], and what they know: the gains by [stream, user], and perhaps their noise.

    `pilot_symbols` is the time that counted pilots took before it.
    """

    heard: ComplexArray
    gains: ComplexArray
    noise: FloatArray | None = None
    pilot_symbols: int = 0


class Air:
    """One round's. Receivers know their gains for free, unless the channel is a user's own or pilots are counted."""

    def __init__(
        self,
        *,
        snr_db: float | None,
        random: np.random.Generator,
        noise: type[Noise] = Noise,
        channel: OwnChannel | None = None,
        pilots_a_stream: int = 0,
        recorder: Recorder | None = None,
        recorded_users: Sequence[int] = (),
    ) -> None:
        self.noise_amplitude = 0.0 if snr_db is None else 10 ** (-snr_db / 20)
        self.pilots_a_stream = pilots_a_stream
        self.is_unknown = channel is not None
        # The symbols that counted pilots have taken so far.
        self.pilot_symbols = 0
        self._noise = noise(random, self.noise_amplitude)
        self._channel = channel
        self._recorder = recorder
        self._recorded_users = recorded_users

    @property
    def needs_whole_signal(self) -> bool:
        """Whether the signal must go through `carry`, in time order and once for all its listeners."""
        return bool(self._channel or self._recorder or self.pilots_a_stream)

    def listeners(self, served: list[int]) -> list[int]:
        """Users who are recorded hear everything, whether or not it is meant for them. They come last."""
        return list(dict.fromkeys([*served, *self._recorded_users])) if self._recorded_users else served

    def hear(self, gains: ComplexArray, signals: ComplexArray) -> ComplexArray:
        """The quick way, for any part of a signal: from samples by [sender, time] to what is heard by [time, user]."""
        heard: ComplexArray = signals.T @ gains.T
        if (noise := self.noise(heard.size)) is not None:
            heard += noise.reshape(heard.shape)
        return heard

    def noise(self, samples: int) -> ComplexArray | None:
        return self._noise.draw(samples) if self.noise_amplitude else None

    def carry(self, signal: Radiated, users: list[int], gains: ComplexArray, *, least_pilots: int = 0) -> Reception:
        """Sends a signal to `users`, who have these gains, and gives what they receive."""
        if not ((self.is_unknown or self.pilots_a_stream) and signal.weights.any()):
            heard = self._through(signal.txs, signal.samples, gains)
            self._record(signal.txs, signal.samples, users, heard)
            return Reception(heard, signal.weights @ gains.T)

        is_sent = signal.weights.any(axis=1)
        streams = int(is_sent.sum())
        length = max(least_pilots, self.pilots_a_stream * streams or pilots.free_length(streams))
        preamble = pilots.samples(signal.weights[is_sent][:, signal.txs], length)
        samples = Rows.of(np.hstack([preamble, signal.samples.stacked()]))
        heard = self._through(signal.txs, samples, gains)
        free = 0 if self.pilots_a_stream else length
        self.pilot_symbols += length - free
        self._record(signal.txs, samples, users, heard, first=free)
        learned = np.zeros((len(signal.weights), len(users)), dtype=np.complex64)
        learned[is_sent], noise = pilots.learn(heard[:, :length], streams)
        return Reception(heard[:, length:], learned, noise, pilot_symbols=length - free)

    def carry_each(self, signals: Iterable[tuple[Radiated, list[int], ComplexArray]]) -> list[Reception]:
        """What `carry` gives for each signal with its users and their gains, in less time."""
        if self.needs_whole_signal:
            return [self.carry(signal, users, gains) for signal, users, gains in signals]
        sums = []
        receptions = []
        for signal, _, gains in signals:
            heard = self._onto_noise(signal.txs, signal.samples, gains)
            sums.append(heard)
            receptions.append(Reception(heard.totals, signal.weights @ gains.T))
        add_sums(sums)
        return receptions

    def _onto_noise(self, txs: list[int], samples: Rows, gains: ComplexArray) -> Sum:
        """The sum that users hear, whose totals are only their noise until it is worked out."""
        shape = len(gains), samples.length
        noise = self.noise(len(gains) * samples.length)
        totals = np.zeros(shape, dtype=np.complex64) if noise is None else noise.reshape(shape)
        return Sum(totals, gains.take(txs, axis=1), samples)

    def _through(self, txs: list[int], samples: Rows, gains: ComplexArray) -> ComplexArray:
        if self._channel is None:
            heard = self._onto_noise(txs, samples, gains)
            add_sums([heard])
            return heard.totals
        everyone = np.zeros((gains.shape[1], samples.length), dtype=np.complex64)
        everyone[txs] = samples.stacked()
        return _checked(self._channel(everyone, gains.copy()), shape=(len(gains), samples.length))

    def _record(self, txs: list[int], samples: Rows, users: list[int], heard: ComplexArray, *, first: int = 0) -> None:
        """Records a signal from the `first` sample on."""
        if self._recorder:
            by_tx = dict(zip(txs, samples.stacked()[:, first:], strict=True))
            by_user = dict(zip(users, heard[:, first:], strict=True))
            self._recorder.add(by_tx, by_user, samples.length - first)


def equaliser(gains: ComplexArray) -> ComplexArray:
    """What undoes these gains. A user who hears nothing is left with its noise."""
    inverse: ComplexArray = np.divide(1, gains, out=np.ones_like(gains), where=np.abs(gains) > _FAINTEST_GAIN)
    return inverse


def _checked(result: Any, shape: tuple[int, int]) -> ComplexArray:
    heard = np.asarray(result)
    if heard.shape != shape or heard.dtype.kind not in "cfi" or not np.isfinite(heard).all():
        raise InputError(
            f"The channel must return finite samples by [user, time], of shape {shape}, not {heard.shape} of "
            f"{heard.dtype}."
        )
    return heard.astype(np.complex64, order="C")
