"""What a scheduler knows of the air."""

from dataclasses import dataclass

from controller.delivery.schedule import Part
from controller.scheduling.fading import Fading
from controller.scheduling.precoders import Precoder
from protocol.array_types import ComplexArray


@dataclass(frozen=True, kw_only=True)
class Channel:
    fading: Fading
    precoder: Precoder

    def listeners(self, served: list[int]) -> list[int]:
        """The users whose gains are needed while these are served, who come first."""
        return served

    def broadcast_weights(self, part: Part) -> ComplexArray:
        """A broadcast's weights by [the one stream, transmitter]. One holder will do only where all are as near."""
        return self.precoder.broadcast(part.holders, from_all=not self.fading.is_even)
