"""Holders for a place, where the more popular of two files with as many copies gets the set that covers users better.

Each set holds a band of neighbouring ranks, so a small change of ranks moves only the files at the bands' edges.
"""

import heapq

import numpy as np

from controller.delivery.placement import HolderSet
from controller.placement.spread import Spread
from protocol.array_types import FloatArray, IntArray

_SUM_ERROR = 1e-12


def banded_holders(copies: IntArray, sizes: FloatArray, rooms: dict[int, float], spread: Spread) -> list[HolderSet]:
    """Each file's holders, from the most popular down. One that finds too little room gets fewer than its copies."""
    free = {tx: room * (1 + _SUM_ERROR) for tx, room in rooms.items()}
    holders: list[HolderSet] = [()] * len(copies)
    for count in np.unique(copies[copies > 0])[::-1].tolist():
        files = np.flatnonzero(copies == count)
        sets = spread.best_first(spread.holder_sets(count, dict.fromkeys(rooms, 1)))
        bands = ((sizes[files].cumsum() - sizes[files] / 2) / sizes[files].sum() * len(sets)).astype(np.int64)
        for file, band, size in zip(files.tolist(), bands.tolist(), sizes[files].tolist(), strict=True):
            # Single copies come last, and simply fill the best transmitters first.
            choices = sets if count == 1 else sets[band : band + 1]
            fitting = (choice for choice in choices if all(free[tx] >= size for tx in choice))
            roomiest = (tx for tx in heapq.nlargest(count, free, key=free.__getitem__) if free[tx] >= size)
            holders[file] = next(fitting, ()) or tuple(sorted(roomiest))
            for tx in holders[file]:
                free[tx] -= size
    return holders
