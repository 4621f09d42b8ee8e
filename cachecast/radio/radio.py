"""The parts that carry one round."""

from collections.abc import Callable
from dataclasses import dataclass

from cachecast.radio.agents import Antennas
from cachecast.radio.air import Air
from controller.scheduling.channel import Channel


@dataclass(frozen=True, kw_only=True)
class Radio(Channel):
    """The parts that one round is sent with. `advance` is told of bytes as users get them."""

    agents: Antennas
    air: Air
    advance: Callable[[int], None]

    def listeners(self, served: list[int]) -> list[int]:
        return self.air.listeners(served)
