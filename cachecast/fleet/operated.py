"""A fleet as our own commands and studies drive it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, BinaryIO, Self

from cachecast.fleet.fleet import Fleet
from protocol import control
from protocol.results import Decision

if TYPE_CHECKING:
    from controller.delivery.topology import Topology


class OperatedFleet(Fleet):
    """A `Fleet` with the few operations that are no part of the public API."""

    @classmethod
    def of(cls, fleet: Fleet) -> Self:
        return cls(fleet._client)

    def ask(self, command: control.Command[control.Answer]) -> control.Answer:
        return self._client.call(command)

    def steer(self, command: control.Steer, *, wait: bool) -> Decision:
        return self._steer(command, wait)

    def observe(self, names: list[str]) -> control.Observation:
        """Reports requests, without waiting for them to reach the disk."""
        return self._client.observe(names, sync=False)

    def topology(self) -> "Topology | None":
        return self._client.topology()

    def wall_time(self) -> float:
        """The present, on the clock of the fleet's history."""
        return self._client.wall_time()

    def get_into(self, out: BinaryIO, name: str, *, agent: str | None, advance: Callable[[int], None]) -> int:
        """Does what `get` does a chunk at a time, and returns the file's size."""
        from cachecast.fleet import readback

        return readback.read_into(out, self._client, name, agent, advance)
