"""The weights with which each stream leaves its holders: first its direction, and then its share of the power."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from controller.delivery.link import check_power
from controller.delivery.power_control import powers_by_price
from protocol.array_types import BoolArray, ComplexArray, FloatArray, IntArray
from protocol.errors import InputError
from protocol.kernels import Kernels

# Takes one stream's gains[user, holder], for its own user and then those who cannot cancel it. Gives weights[holder].
OwnPrecoder: TypeAlias = Callable[[ComplexArray], Any]
# Takes gains and holds by [stream, transmitter], avoided[stream, user] and the noise. Gives weights[stream,
# transmitter].
SlotPrecoder: TypeAlias = Callable[[ComplexArray, BoolArray, BoolArray, float], Any]

_KERNELS = Kernels(__file__)
_NEARLY_NOTHING = 1e-100
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Aims(NamedTuple):
    """The inputs of a built-in precoder: the channel, and whom each stream should reach and avoid.

    Stream i is for row `users[i]` of the estimate, leaves the transmitters in `holds[i]`, and should not reach the
    rows in `avoided[i]`. `noise[i]` is the noise over its power.
    """

    estimate: ComplexArray
    users: list[int]
    holds: BoolArray
    avoided: BoolArray
    noise: FloatArray


def _regularised(aims: _Aims) -> ComplexArray:
    streams, transmitters = aims.holds.shape
    users = aims.avoided.shape[1]
    is_whole = len(aims.users) == len(aims.avoided) == len(aims.noise) == streams
    is_in_estimate = min(aims.users) >= 0 and max(users - 1, *aims.users) < len(aims.estimate)
    if not (is_whole and is_in_estimate and aims.estimate.shape[1] == transmitters):
        raise ValueError("the streams do not match the estimate")
    beams = np.empty((streams, transmitters), dtype=np.complex64)
    rows = users + 1
    _KERNELS.call(
        "regularised",
        beams=beams,
        streams=streams,
        users=users,
        transmitters=transmitters,
        estimate=np.ascontiguousarray(aims.estimate, dtype=np.complex64),
        own_users=aims.users,
        holds=aims.holds,
        avoided=np.ascontiguousarray(aims.avoided),
        noise=np.ascontiguousarray(aims.noise, dtype=np.float64),
        scratch=np.empty((rows * (transmitters + rows + 1), 2)),
    )
    return beams


def _zero_forcing(aims: _Aims) -> ComplexArray:
    return _regularised(aims._replace(noise=np.zeros(len(aims.noise))))


def _maximum_ratio(aims: _Aims) -> ComplexArray:
    matched: ComplexArray = (aims.estimate.take(aims.users, axis=0) * aims.holds).conj()
    return matched


# Each gives beams by [stream, transmitter], of no set power.
BUILT_IN: dict[str, Callable[[_Aims], ComplexArray]] = {"zf": _zero_forcing, "rzf": _regularised, "mrt": _maximum_ratio}


def _at_unit_gain(matched: ComplexArray) -> ComplexArray:
    """Beams that reach their users as strongly as zero-forced ones do, so that rounding swamps none of them."""
    gains = (np.abs(matched).astype(float) ** 2).sum(axis=1, keepdims=True)
    beams: ComplexArray = (matched / (gains + _NEARLY_NOTHING)).astype(np.complex64)
    return beams


def holding(holders: Sequence[Sequence[int]], transmitters: int) -> BoolArray:
    """Whether each transmitter holds each stream's bytes, by [stream, transmitter]."""
    return np.array([_mask(tuple(its_holders), transmitters) for its_holders in holders])


@lru_cache(maxsize=1024)
def _mask(holders: tuple[int, ...], transmitters: int) -> BoolArray:
    return np.isin(np.arange(transmitters), holders)


class Streams(NamedTuple):
    """All that are on the air together.

    Stream i is for row i of the `estimate`, and avoids the rows in `avoided[i]`.
    """

    estimate: ComplexArray
    holders: Sequence[Sequence[int]]
    avoided: BoolArray
    # Each has a claim to one part in so many of the power.
    sharers: FloatArray
    noise: float
    # What a bit of each is worth, for power control. None where all are worth their claim.
    prices: FloatArray | None = None
    # Equal for streams that may carry the same symbols, as for two users who want one file.
    contents: Sequence[Hashable] = ()

    def peak_loads(self, weights: ComplexArray) -> FloatArray:
        """Each transmitter's peak power. Equal symbols add up in amplitude, and not in power."""
        powers = np.abs(weights).astype(float) ** 2
        numbers = {content: number for number, content in enumerate(self.contents)}
        if len(numbers) < len(self.contents):
            alike = np.array([numbers[content] for content in self.contents]) == np.arange(len(weights))[:, None]
            powers = np.maximum(alike @ powers, np.abs(alike @ weights) ** 2)
        loads: FloatArray = powers.sum(axis=0)
        return loads


class Precoder:
    """Gives streams their beams and their power.

    Under the rule `each`, a transmitter has one of so many `power_shares`, which are by default one for each.
    """

    def __init__(
        self,
        kind: str | OwnPrecoder,
        power: str,
        transmitters: int,
        for_slots: SlotPrecoder | None = None,
        *,
        power_shares: int | None = None,
    ) -> None:
        if not (callable(kind) or (isinstance(kind, str) and kind in BUILT_IN)):
            raise InputError(f"--precoder is one of {', '.join(BUILT_IN)}, or a function in Python, not {kind!r}.")
        check_power(power)
        self._for_slots = for_slots
        self.sets_powers = for_slots is not None
        self._kind = kind
        self._transmitters = transmitters
        self.power_shares = power_shares or transmitters
        self.limits_each = power == "each"
        # Whether it is what the closed forms assume.
        self.is_as_modelled = kind == "zf" and not (self.limits_each or self.sets_powers)

    def weights(self, streams: Streams) -> ComplexArray:
        """The precoding weights by [stream, transmitter], within the power limit."""
        if self._for_slots:
            return self._own_weights(self._for_slots, streams)
        beams = self.beams(streams.estimate, streams.holders, streams.avoided, streams.sharers * streams.noise)
        weights = self.with_power(beams, streams.sharers)
        if not self.limits_each:
            return weights
        merits = 1 / streams.sharers if streams.prices is None else streams.prices
        powers = powers_by_price(np.abs(weights).astype(float) ** 2, merits, self.power_shares)
        weights = weights * np.sqrt(powers).astype(np.float32)[:, None]
        return self.limited(weights, streams.peak_loads(weights))

    def _own_weights(self, precoder: SlotPrecoder, streams: Streams) -> ComplexArray:
        holds = holding(streams.holders, self._transmitters)
        weights = np.asarray(
            precoder(streams.estimate[: len(holds)].copy(), holds.copy(), streams.avoided.copy(), streams.noise)
        )
        if weights.shape != holds.shape or weights.dtype.kind not in "cfi" or not np.isfinite(weights).all():
            raise InputError(
                f"The slot_precoder must return finite weights by [stream, transmitter], of shape {holds.shape}, not "
                f"{weights.shape} of {weights.dtype}."
            )
        if weights[~holds].any():
            raise InputError("The slot_precoder gave a weight to a transmitter that does not hold the stream's bytes.")
        loads = streams.peak_loads(weights) if self.limits_each else (np.abs(weights).astype(float) ** 2).sum(axis=0)
        excess = loads.max() * self.power_shares if self.limits_each else loads.sum()
        found: ComplexArray = (weights / math.sqrt(max(1.0, excess))).astype(np.complex64)
        return found

    def beams(
        self,
        estimate: ComplexArray,
        holders: Sequence[Sequence[int]],
        avoided: BoolArray,
        noise: FloatArray,
        users: IntArray | None = None,
    ) -> ComplexArray:
        """The beams by [stream, transmitter], of no set power.

        Stream i is for row `users[i]` of the estimate, or row i, and should not reach the rows in `avoided[i]`.
        `noise[i]` is the noise over its power.
        """
        own_users = list(range(len(holders))) if users is None else users.tolist()
        if callable(self._kind):
            return self._own_beams(self._kind, estimate, holders, avoided, own_users)
        aims = _Aims(estimate, own_users, holding(holders, self._transmitters), avoided, noise)
        if np.count_nonzero(avoided):
            return BUILT_IN[self._kind](aims)
        # With nobody to avoid, all the built-in precoders point the same way.
        matched = _maximum_ratio(aims)
        return matched if noise.any() else _at_unit_gain(matched)

    def with_power(self, beams: ComplexArray, sharers: FloatArray | int) -> ComplexArray:
        """The beams as weights, where each stream gets one part in `sharers` of the total power."""
        scale = np.maximum(np.sqrt((beams.conj() * beams).real.sum(axis=-1, keepdims=True)), np.float32(1e-30))
        weights: ComplexArray = beams / (scale * np.sqrt(sharers).astype(np.float32).reshape(-1, 1))
        return weights

    def limited(self, weights: ComplexArray, loads: FloatArray | None = None) -> ComplexArray:
        """The weights within the power limit.

        Under `each`, all are scaled alike until the busiest transmitter has its share.

        Scaling one transmitter alone would undo the nulls. `loads` is each one's peak power, if not their sum.
        """
        if not self.limits_each:
            return weights
        busiest = ((np.abs(weights) ** 2).sum(axis=0) if loads is None else loads).max()
        return weights * np.float32((self.power_shares * busiest) ** -0.5) if busiest else weights

    def broadcast(self, holders: Sequence[int], *, from_all: bool) -> ComplexArray:
        """The weights of one stream with no beam.

        Where several holders send it, their phases differ so that they seldom cancel.
        """
        senders = list(holders if from_all or self.limits_each else holders[:1])
        weights = np.zeros((1, self._transmitters), dtype=np.complex64)
        weights[0, senders] = np.exp(2j * np.pi * _GOLDEN_RATIO * np.arange(len(senders)) ** 2) / len(senders) ** 0.5
        return self.limited(weights)

    def _own_beams(
        self,
        precoder: OwnPrecoder,
        estimate: ComplexArray,
        holders: Sequence[Sequence[int]],
        avoided: BoolArray,
        users: list[int],
    ) -> ComplexArray:
        beams = np.zeros((len(holders), self._transmitters), dtype=np.complex64)
        for stream, its_holders in enumerate(holders):
            rows = [users[stream], *np.flatnonzero(avoided[stream])]
            weights = np.squeeze(precoder(estimate[np.ix_(rows, its_holders)]))
            is_vector = weights.ndim <= 1 and weights.size == len(its_holders)
            if not is_vector or weights.dtype.kind not in "cfi" or not np.isfinite(weights).all():
                raise InputError(
                    f"The precoder must return a finite weight for each of the {len(its_holders)} holders, not an "
                    f"array of shape {weights.shape} and type {weights.dtype}."
                )
            beams[stream, its_holders] = weights / (np.abs(weights).max() or 1)
        return beams
