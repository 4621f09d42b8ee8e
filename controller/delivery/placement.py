"""What a round's cost depends on: each file's copies at the transmitters, and its share at the receivers."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from controller.network import Network
from protocol.array_types import BoolArray, FloatArray, IntArray

HolderSet: TypeAlias = tuple[int, ...]

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class ChosenSets:
    """The sets of holders that a scheme or a pin has chosen, by their size. A lone holder's turn is its number."""

    by_size: dict[int, list[HolderSet]]


@dataclass(frozen=True)
class Placement:
    """Each file's group, and each group's copies, which are 0 or at least 1. Group 0 is broadcast, and may be empty."""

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
    # Where holders are not left to the dealer. A file's turn is then its position among the sets of its size.
    chosen_sets: ChosenSets | None = None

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

    @cached_property
    def senders(self) -> tuple[float, ...]:
        """By group, the transmitters that send each byte. A file with no copy is sent by the one that fetches it."""
        return tuple(max(1.0, count) for count in self.copies)

    def file_senders(self) -> FloatArray:
        return np.array(self.senders)[self.groups]

    @cached_property
    def missed_groups(self) -> BoolArray:
        """By group, whether a request for it is a miss: no transmitter holds it, and users do not hold it whole."""
        found: BoolArray = (np.array(self.copies) == 0) & (np.array(self.cached or 0) < 1)
        return found

    @cached_property
    def is_missed(self) -> BoolArray:
        """The same by file."""
        return self.missed_groups[self.groups]

    @cached_property
    def has_misses(self) -> bool:
        return bool(self.missed_groups.any() and self.is_missed.any())

    def with_holders(self, holders: Sequence[Sequence[int]]) -> "Placement":
        """The same, where each file's copies are on these transmitters."""
        numbers: dict[int, dict[HolderSet, int]] = {}
        turns = np.zeros(len(holders), dtype=np.int64)
        for file, its_holders in enumerate(holders):
            if len(its_holders) == 1:
                turns[file] = its_holders[0]
            elif its_holders:
                alike = numbers.setdefault(len(its_holders), {})
                turns[file] = alike.setdefault(tuple(sorted(its_holders)), len(alike))
        chosen = ChosenSets({size: list(alike) for size, alike in numbers.items()})
        return dataclasses.replace(self, dealt_turns=turns, chosen_sets=chosen)

    def without_holders(self) -> "Placement":
        """The same copies, for the dealer to place."""
        return dataclasses.replace(self, dealt_turns=None, chosen_sets=None) if self.chosen_sets else self

    def file_holders(self) -> list[HolderSet]:
        """Each file's chosen holders. The list is empty where they are left to the dealer."""
        if not self.chosen_sets:
            return []
        by_size = self.chosen_sets.by_size
        pairs = zip(self.file_copies().astype(np.int64).tolist(), self.turns.tolist(), strict=True)
        return [by_size[size][turn] if size > 1 else (turn,) * size for size, turn in pairs]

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
        shares = (*self.shares(network), 0.0)
        return dataclasses.replace(self, groups=groups, copies=(*self.copies, 1.0), cached=shares, sub_libraries=())

    def leaving_out(self, files: IntArray) -> "Placement":
        """The same, where these files have no copy. Those of one group get a new one, right after it."""
        is_left_out = np.zeros(len(self.groups), dtype=bool)
        is_left_out[files] = True
        halves = 2 * self.groups + is_left_out
        kept = np.union1d([0], halves).tolist()
        return Placement(
            groups=np.searchsorted(kept, halves),
            copies=tuple(0.0 if half % 2 else self.copies[half // 2] for half in kept),
            cached=tuple(self.cached[half // 2] for half in kept) if self.cached else (),
            file_ranks=self.file_ranks,
        )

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
            chosen_sets=self.chosen_sets,
        )


def uniform_placement(sizes: FloatArray, ranks: IntArray, mean_copies: float) -> Placement:
    """The same copies of every file. With under one copy on average, the first files by rank have one each."""
    equal = Placement(np.ones(len(sizes), dtype=np.int64), (1.0, max(1.0, mean_copies)), file_ranks=ranks)
    if mean_copies >= 1:
        return equal
    order = np.argsort(ranks)
    return equal.leaving_out(order[sizes[order].cumsum() > mean_copies * sizes.sum() * (1 + _ROUNDING)])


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
