"""Seeded traces of requests. `python -m benchmarks.traces drifting|flash_crowds REQUESTS > FILE` writes one."""

import sys
from collections.abc import Iterable, Iterator

import numpy as np

FILES, ROUND = 10_000, 400


def drifting(requests: int) -> Iterator[list[int]]:
    """Zipf at 0.8, where a few files trade ranks after every round, the popular ones most often."""
    random, ranking = np.random.default_rng(0), np.arange(FILES)
    chances = np.arange(1.0, FILES + 1) ** -0.8
    chances /= chances.sum()
    for _ in range(requests // ROUND):
        yield ranking[random.choice(FILES, ROUND, p=chances)].tolist()
        for old, new in zip(random.choice(FILES, 6, p=chances), random.integers(FILES, size=6), strict=True):
            ranking[[old, new]] = ranking[[new, old]]


def flash_crowds(requests: int) -> Iterator[list[int]]:
    """The same, but every 40 rounds up to 70% of the users turn to two cold files, and lose interest again."""
    random = np.random.default_rng(1)
    for number, files in enumerate(drifting(requests)):
        if number % 40 == 0:
            hits, peak = random.integers(FILES // 2, FILES, 2), random.uniform(0.3, 0.7)
        crowd = random.random(ROUND) < peak * 0.5 ** (number % 40 / 4)
        yield np.where(crowd, random.choice(hits, ROUND), files).tolist()


def lines(rounds: Iterable[list[int]]) -> Iterator[str]:
    return (f"video-{file}\n" for files in rounds for file in files)


if __name__ == "__main__":
    sys.stdout.writelines(lines({"drifting": drifting, "flash_crowds": flash_crowds}[sys.argv[1]](int(sys.argv[2]))))
