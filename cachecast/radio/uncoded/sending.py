"""What both ways of sending without a code share: one chunk's orders to the agents, and the count of what is sent."""

from dataclasses import dataclass

import numpy as np

from cachecast.radio.chunk import Chunk
from cachecast.radio.orders import radiate
from cachecast.radio.radio import Radio
from controller.delivery.schedule import Part
from protocol.array_types import BoolArray, ComplexArray
from protocol.messages import Modulation, Stream, Transmit
from protocol.modulation import Constellation, constellation
from protocol.subfiles import Slots

# From all transmitters together, in one order. Under noise the orders decide which draw each sample gets, so
# their size is part of what a seed means.
SAMPLES_AT_ONCE = 1 << 21


def stream_of(part: Part, *, state: int, offset: int, weight: complex) -> Stream:
    return Stream(
        digest=part.digest,
        start=part.start,
        stop=part.stop,
        state=state,
        offset=offset,
        real=weight.real,
        imaginary=weight.imag,
    )


@dataclass
class Usage:
    """The bytes' time for which anything was on the air without a code, and the bytes that users were sent."""

    on_air: float = 0
    served: int = 0


@dataclass(frozen=True, kw_only=True)
class Sending:
    radio: Radio
    modulation: Modulation
    chunk: Chunk
    usage: Usage

    @property
    def points(self) -> Constellation:
        return constellation(self.modulation)

    @property
    def has_power_limit(self) -> bool:
        """Whether the power is limited.

        With no noise the power is of no account, and zero-forcing then reaches each user at unit gain.
        """
        return bool(self.radio.air.noise_amplitude or self.radio.precoder.limits_each)

    def count(self, *, on_air: int, served: int) -> None:
        self.usage.on_air += on_air
        self.usage.served += served
        self.radio.advance(served)

    def radiate(
        self, slots: Slots, length: int, streams: dict[int, list[Stream]], is_on_air: BoolArray
    ) -> dict[int, ComplexArray]:
        """Each transmitter's samples, by [slot on the air, step, symbol], flattened."""
        only = b"" if is_on_air.all() else np.packbits(is_on_air).tobytes()
        orders = {
            tx: Transmit(
                states=slots.layout.states,
                states_per_subfile=slots.layout.per_subfile,
                first=slots.first,
                last=slots.last,
                length=length,
                modulation=self.modulation,
                streams=its_streams,
                only=only,
            )
            for tx, its_streams in streams.items()
        }
        width = length * self.points.per_byte
        count = int(is_on_air.sum()) * width

        def trimmed(samples: ComplexArray) -> ComplexArray:
            has_every_slot = only and len(samples) == len(slots) * width
            return samples.reshape(-1, width)[is_on_air].ravel() if has_every_slot else samples

        return radiate(self.radio.agents, orders, dict.fromkeys(orders, count), trimmed=trimmed)
