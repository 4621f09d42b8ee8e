"""Requests, each with a time, a user and a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.array_types import FloatArray, IntArray


@dataclass(frozen=True)
class Workload:
    """Requests, where `users[i]` has asked for `names[files[i]]` at `times[i]` seconds.

    Where they are for segments, each is for `sizes[i]` bytes from `starts[i]`.
    """

    names: Sequence[str]
    times: FloatArray
    users: IntArray
    files: IntArray
    starts: IntArray | None = None
    sizes: IntArray | None = None

    @classmethod
    def at_once(cls, names: Sequence[str], files: IntArray, time: float) -> Self:
        """A round in lock step, in which user k asks for the k-th of these files."""
        return cls(names, np.full(len(files), time), np.arange(len(files)), files)

    def __len__(self) -> int:
        return len(self.files)

    def requested_names(self) -> list[str]:
        return [self.names[file] for file in self.files.tolist()]
