"""What a round's cost depends on: each file's copies at the transmitters, and its share at the receivers."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.network import Network
from protocol.array_types import FloatArray, IntArray


@dataclass(frozen=True)
class Placement:
    """Each file's group, and each group's copies. Group 0 is broadcast, and may be empty."""

    groups: IntArray
    copies: tuple[float, ...]
    # By group, the share of a file that each receiver caches. Empty where that is the network's for all.
    cached: tuple[float, ...] = ()
    # By group, its sub-library, where lost holders have split one into several groups. Sub-library 0 is broadcast.
    sub_libraries: tuple[int, ...] = ()

    # By file, its position in the order of popularity that it was placed for, where that is not its number.
    file_ranks: IntArray | None = None
    # By file, its place in the group that it was dealt in, where the groups are no longer those.
    dealt_turns: IntArray | None = None

    @cached_property
    def turns(self) -> IntArray:
        """Each file's place in its group. Files are dealt to the sets of holders in that order."""
        if self.dealt_turns is not None:
            return self.dealt_turns
        ranks = self.ranks()
        firsts = np.full(len(self.copies), ranks.max())
        np.minimum.at(firsts, self.groups, ranks)
        found: IntArray = ranks - firsts[self.groups]
        return found

    def ranks(self) -> IntArray:
        return np.arange(len(self.groups)) if self.file_ranks is None else self.file_ranks

    def file_copies(self) -> FloatArray:
        return np.array(self.copies)[self.groups]

    def shares(self, network: Network) -> tuple[float, ...]:
        return self.cached or (network.rx_cache,) * len(self.copies)

    def file_shares(self, network: Network) -> FloatArray:
        return np.array(self.shares(network))[self.groups]

    def boundaries(self) -> list[int]:
        ends: list[int] = np.bincount(self.groups, minlength=len(self.copies)).cumsum().tolist()
        return ends[:-1] or ends

    def separate_passes(self) -> IntArray:
        """Each group's pass number under the paper's delivery, which has a pass for each sub-library."""
        return np.array(self.sub_libraries or range(len(self.copies)))

    def merged_passes(self) -> IntArray:
        """Each group's pass number under merged delivery. Memory sharing needs the paper's passes."""
        passes = self.separate_passes()
        is_whole = all(float(count).is_integer() for count in self.copies)
        return passes.clip(max=1) if is_whole else passes

    def of_files(self, files: IntArray) -> "Placement":
        """The same placement, for a library whose i-th file is this one's `files[i]`."""
        ranks = files if self.file_ranks is None else self.file_ranks[files]
        return dataclasses.replace(self, groups=self.groups[files], file_ranks=ranks, dealt_turns=self.turns[files])

    def uncached(self, files: list[int], network: Network) -> "Placement":
        """The same, with these files in a group of their own that receivers cache nothing of."""
        groups = self.groups.copy()
        groups[files] = len(self.copies)
        return Placement(groups, (*self.copies, 1.0), (*self.shares(network), 0.0), file_ranks=self.file_ranks)

    def as_held(self, copies: FloatArray) -> "Placement":
        """The same placement with these copies by file, in place of the planned ones."""
        pairs, groups = np.unique(np.column_stack([self.groups, copies]), axis=0, return_inverse=True)
        planned = pairs[:, 0].astype(np.int64)
        return Placement(
            groups=groups.ravel(),
            copies=tuple(pairs[:, 1].tolist()),
            cached=tuple(self.cached[group] for group in planned.tolist()) if self.cached else (),
            sub_libraries=tuple(self.separate_passes()[planned].tolist()),
            file_ranks=self.file_ranks,
            dealt_turns=self.turns,
        )


def refill(network: Network, old: Placement, new: Placement, sizes: FloatArray | IntArray) -> float:
    """What all receivers together must fetch to get from one to the other, in the unit of `sizes`.

    Another share means other subfiles, which are fetched anew. Only a whole file holds all that any share needs.
    """
    if not (old.cached or new.cached):
        return 0.0
    before = old.file_shares(network)
    after = new.file_shares(network)
    fetched = np.where(after == 1, 1 - before, after * ((before != after) & (before != 1)))
    return float(network.users * fetched @ sizes)
