"""Who belongs to a fleet. Each transmitter has a number for good, so a name never passes to another."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Self

from protocol.errors import InputError
from protocol.messages import agent_name, tx_number


@dataclass(frozen=True)
class Members:
    """A fleet's agents.

    `configured` is the --transmitters that they began from, and `slots` is the count of numbers given out.
    """

    configured: int
    slots: int
    retired: tuple[int, ...] = ()
    # What those that were added came with.
    capacities: dict[int, int] = field(default_factory=dict)
    keys: dict[int, str] = field(default_factory=dict)

    @property
    def numbers(self) -> list[int]:
        return [tx for tx in range(self.slots) if tx not in self.retired]

    def number_of(self, name: str) -> int:
        tx = tx_number(name, self.slots)
        if tx in self.retired:
            raise InputError(f"{agent_name(tx)} is retired. Use `cachecast add` to take in a new agent.")
        return tx

    def adding(self, capacity: int | None, key: str | None) -> Self:
        return replace(
            self,
            slots=self.slots + 1,
            capacities=self.capacities | ({self.slots: capacity} if capacity else {}),
            keys=self.keys | ({self.slots: key} if key else {}),
        )

    def grown_to(self, slots: int) -> Self:
        return replace(self, slots=slots)

    def retiring(self, tx: int) -> Self:
        return replace(self, retired=tuple(sorted({*self.retired, tx})))

    def configured_for(self, transmitters: int) -> Self:
        """The same flag as before keeps them all. Another one counts the numbers that are not retired."""
        if transmitters == self.configured:
            return self
        free = (tx for tx in itertools.count() if tx not in self.retired)
        slots = list(itertools.islice(free, transmitters))[-1] + 1
        while slots in self.retired:
            slots += 1
        return replace(self, configured=transmitters, slots=slots)
