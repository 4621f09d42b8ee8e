"""Which agents' stores belong to a fleet.

A store bears the name of the fleet that first filled it, for good. A controller that has lost its journal has a new
name, so it inherits the names of the stores that hold its library. It gives each transmitter one such chance.
"""

from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True)
class Identity:
    fleet: str
    # The name that it inherited first, and any others, which stores have from earlier losses of a journal.
    inherited: str = ""
    # Whether it is still open to a first name. It closes once most of its agents have joined without one.
    may_inherit: bool = True
    generation: int = 0
    also_inherited: tuple[str, ...] = ()
    # The transmitters that have joined since it inherited, or None if it has not.
    joined: tuple[int, ...] | None = None

    @property
    def name_for_new_stores(self) -> str:
        """The one that its other stores have, so that names do not multiply."""
        return self.inherited or self.fleet

    def knows(self, name: str) -> bool:
        """Whether a store with this name is its own. An empty store has none."""
        return name in ("", self.fleet, self.inherited, *self.also_inherited)

    def awaits(self, tx: int) -> bool:
        """Whether this transmitter may be left from the lost journal, and has yet to join."""
        return self.joined is not None and tx not in self.joined

    def inheriting(self, name: str, present: list[int]) -> Self:
        earlier = (self.inherited, *self.also_inherited) if self.inherited else ()
        if self.may_inherit:
            return replace(self, inherited=name, also_inherited=earlier, may_inherit=False, joined=tuple(present))
        return replace(self, also_inherited=(*self.also_inherited, name))

    def joined_by(self, tx: int) -> Self:
        return replace(self, joined=(*(self.joined or ()), tx)) if self.awaits(tx) else self
