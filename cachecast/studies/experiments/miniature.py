"""On a virtual clock, a large generated library is played by a small one. Each of its bytes stands for many."""

import dataclasses
import math
from typing import Any

import numpy as np

from cachecast.studies.experiments.experiment import Experiment
from controller.plan import Plan
from controller.popularity.table import DEFAULT_FILE_BYTES, Popularity

# Caches that hold more than this in all are scaled down to it, but not to files under the least size.
_MOST_STORED_BYTES = 32 << 20
_LEAST_FILE_BYTES = 256
_FETCHES_A_FILE = 4


class Miniature:
    def __init__(self, experiment: Experiment, *, is_real: bool) -> None:
        start = experiment.start
        table = start.popularity if isinstance(start, Plan) else start
        self._file_bytes = experiment.options.get("file_size", DEFAULT_FILE_BYTES)
        mean_bytes = self._file_bytes if table.sizes is None else float(table.sizes.mean())
        fitting = max(_LEAST_FILE_BYTES, _MOST_STORED_BYTES // (len(table) * experiment.network.mean_copies))
        is_played = not is_real and "library" not in experiment.options and mean_bytes > fitting
        self.scale = mean_bytes / fitting if is_played else 1.0
        self.least_fetch_bytes = int(fitting // _FETCHES_A_FILE) if is_played else 1

    def size(self, real_bytes: int) -> int:
        return max(1, round(real_bytes / self.scale))

    def options(self, real: dict[str, Any]) -> dict[str, Any]:
        capacities = {tx: math.ceil(size / self.scale) for tx, size in real["capacities"].items()}
        return real | {"file_size": self.size(self._file_bytes), "capacities": capacities}

    def start(self, real: Popularity | Plan) -> Popularity | Plan:
        if isinstance(real, Plan):
            return dataclasses.replace(real, popularity=self.table(real.popularity))
        return self.table(real)

    def table(self, real: Popularity) -> Popularity:
        if real.sizes is None or self.scale == 1:
            return real
        return Popularity(real.names, real.weights, (real.sizes / self.scale).round().clip(1).astype(np.int64))
