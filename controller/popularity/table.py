"""Names and how often each is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from protocol.array_types import FloatArray, IntArray
from protocol.errors import InputError

MAX_NAMES = 5_000_000
DEFAULT_ZIPF = 0.8
DEFAULT_FILE_BYTES = 4096
MAX_FILE_BYTES = 1 << 40
_LARGEST_WEIGHT = 1e290
_NEWTON_STEPS = 60
_LONGEST_STEP = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Popularity:
    """Distinct names, each with a count or a probability, in any order.

    Attributes:
        names: The files.
        weights: Their counts or probabilities.
        sizes: Their bytes, or None if files are taken to be equal.
    """

    names: Sequence[str]
    weights: FloatArray
    sizes: IntArray | None = None

    def __post_init__(self) -> None:
        weights = np.array(self.weights, dtype=float)
        object.__setattr__(self, "weights", weights)
        if weights.shape != (len(self.names),):
            raise InputError(f"There are {len(self.names)} names but {weights.size} counts. Give one each.")
        if not len(weights):
            raise InputError("The popularity names no file. Give at least one name with a count.")
        bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
        if len(bad):
            raise InputError(
                f"The count of {self.names[bad[0]]!r} is {weights[bad[0]]:g}. Counts must be finite and not negative."
            )
        if not weights.any():
            raise InputError("Every count is zero, so no file is more popular than another. Give real counts.")
        if weights.max() > _LARGEST_WEIGHT:
            raise InputError("The counts are too large to add up. Scale them down.")

        if self.sizes is not None:
            sizes = np.array(self.sizes, dtype=float)
            if sizes.shape != weights.shape or not ((sizes >= 1) & (sizes <= MAX_FILE_BYTES)).all():
                raise InputError("Sizes must be one for each name, each from 1 byte to 1 TiB.")
            object.__setattr__(self, "sizes", np.ceil(sizes).astype(np.int64))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Popularity({len(self):,} files, total {self.total:,.6g})"

    @property
    def total(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    def ranking(self) -> IntArray:
        """Positions from the most popular down. Ties keep their order."""
        return np.argsort(-self.weights, kind="stable")

    def ranked(self) -> "Popularity":
        """The same files, from the most popular down."""
        order = self.ranking()
        sizes = None if self.sizes is None else self.sizes[order]
        return Popularity([self.names[at] for at in order.tolist()], self.weights[order], sizes)

    def sized(self, default: int) -> Iterator[tuple[str, int]]:
        """Each name with its size in bytes, which is `default` where there are no sizes."""
        return zip(self.names, [default] * len(self) if self.sizes is None else self.sizes.tolist(), strict=True)

    def top(self, count: int = 10) -> list[tuple[str, float]]:
        """The most popular names, with their weights."""
        return [(self.names[index], float(self.weights[index])) for index in self.ranking()[:count]]

    def zipf_exponent(self) -> float:
        """The Zipf exponent under which the ranked weights are likeliest."""
        shares = self.weights[self.ranking()] / self.total
        log_ranks = np.log(np.arange(1, len(self) + 1))
        observed = float(shares @ log_ranks)
        exponent = 0.0
        # Newton's method: the model's mean log rank falls with the exponent, at the rate of its variance.
        for _ in range(_NEWTON_STEPS):
            model = np.exp(-exponent * log_ranks)
            model /= model.sum()
            mean = float(model @ log_ranks)
            variance = float(model @ log_ranks**2) - mean**2
            step = (mean - observed) / max(variance, 1e-12)
            exponent += min(_LONGEST_STEP, max(-_LONGEST_STEP, step))
            if abs(step) < 1e-9:
                break
        return max(0.0, exponent)


def zipf(files: int, exponent: float) -> Popularity:
    """Files named 1 to `files`, where file n is asked for in proportion to n^-exponent."""
    check_zipf(files, exponent)
    weights = np.arange(1, files + 1, dtype=float) ** -exponent
    return Popularity([str(rank) for rank in range(1, files + 1)], weights / weights.sum())


def check_zipf(files: int, exponent: float) -> None:
    if not isinstance(files, int | np.integer) or not 1 <= files <= MAX_NAMES:
        raise InputError(f"--files must be a whole number from 1 to {MAX_NAMES:,}, not {files!r}.")
    if not 0 <= exponent < np.inf:
        raise InputError(f"--zipf must be 0 or more, not {exponent!r}.")


def draw_files(weights: FloatArray, count: int, random: np.random.Generator) -> IntArray:
    """The files of so many independent requests."""
    return random.choice(len(weights), count, p=weights / weights.sum())


def equal_popularity(names: Sequence[str]) -> Popularity:
    return Popularity(names, np.full(len(names), 1 / len(names)))
