"""All that a delivery needs of a fleet."""

from typing import Protocol

from cachecast.radio.sample_pool import SamplePool
from controller.delivery.topology import Topology
from protocol.control import Location
from protocol.messages import Signal, Transmit, TransmitCoded
from protocol.ranges import Span
from protocol.results import Status


class Antennas(Protocol):
    # So many threads may call `radiate` together.
    calls_at_once: int

    @property
    def sample_pool(self) -> SamplePool: ...

    def status(self) -> Status: ...

    def topology(self, status: Status) -> Topology | None: ...

    def draw(self, seed: int, number: int) -> list[str]:
        """A round of requests from the fleet's estimate."""

    def locate(self, names: list[str | None]) -> list[Location | None]: ...

    def pass_numbers(self, names: list[str | None], status: Status) -> list[int]:
        """How the fleet's scheme serves each request of a round."""

    def advice(self, rounds: list[list[str | None]], status: Status) -> list[str]: ...

    def read(self, spans: list[Span]) -> bytes:
        """Reads bytes from the library, to fill the receivers' caches and to check what they decode."""

    def radiate(self, orders: dict[int, Transmit | TransmitCoded]) -> dict[int, Signal]: ...

    def fetch_misses(self, token: str, misses: list[tuple[int, Span]]) -> list[str]:
        """Has each transmitter carry its span, and gives for each why that failed, or nothing."""

    def forget_misses(self, token: str, transmitters: list[int]) -> None: ...

    def pause(self, seconds: float) -> None: ...
