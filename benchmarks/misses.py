"""Plans for caches that leave files out."""

from pathlib import Path

import cachecast
from benchmarks.measure import Result, seconds

SIXTEEN = cachecast.Network(users=120, transmitters=16, tx_cache=50 / 2000, rx_cache=0.25, states=4)
_LINK = {"min_copies": 0, "snr_db": 20, "file_size": 10**8}
# By Zipf exponent and backhaul, the seconds that a coarse search over two levels of copies and single ones found.
_SEARCHED = {
    (0.8, 250e3): 1141,
    (0.8, 1.25e6): 467,
    (0.8, 12.5e6): 271,
    (1.1, 250e3): 627,
    (1.1, 1.25e6): 277,
    (1.1, 12.5e6): 166,
}
# Users, transmitters, tx_cache, rx_cache, states, files and Zipf exponent. Most of these caches hold their library.
_NETWORKS = [
    (60, 8, 3 / 8, 1 / 4, 4, 200, 0.4),
    (60, 8, 3 / 8, 1 / 4, 4, 200, 1.0),
    (200, 10, 0.3, 0.2, 5, 500, 0.8),
    (120, 16, 1 / 8, 1 / 3, 3, 1000, 1.2),
    (400, 20, 0.2, 0.1, 10, 2000, 0.6),
    (24, 4, 0.5, 1 / 2, 2, 100, 1.4),
    (100, 6, 0.05, 0.1, 10, 3000, 0.9),
    (40, 12, 0.01, 1 / 4, 4, 1000, 0.7),
]


def small_caches(rounds: int, scratch: Path) -> list[Result]:
    """Each transmitter holds 50 of 2,000 files."""
    results = []
    for (exponent, backhaul), searched in _SEARCHED.items():
        popularity = cachecast.zipf(2000, exponent)
        for scheme in "fastest", "hybrid":
            plan = cachecast.plan(SIXTEEN, popularity, scheme=scheme, backhaul=backhaul, rounds=rounds, **_LINK)
            simple = {name: plan.baseline_seconds[name] for name in ("top_everywhere", "all_different")}
            name = f"{scheme} at Zipf {exponent} and {backhaul / 1e6:g} MB/s, over a coarse search"
            results.append(Result(name, plan.seconds.mean, searched, limit=1, extra=simple | {"hits": plan.hit_ratio}))
    return results


def hybrid_and_baselines(rounds: int, scratch: Path) -> list[Result]:
    results = []
    for users, transmitters, tx_cache, rx_cache, states, files, exponent in _NETWORKS:
        network = cachecast.Network(
            users=users, transmitters=transmitters, tx_cache=tx_cache, rx_cache=rx_cache, states=states
        )
        popularity = cachecast.zipf(files, exponent)
        plan = cachecast.plan(network, popularity, scheme="hybrid", backhaul=12.5e6, rounds=rounds, **_LINK)
        best = min(plan.baseline_seconds, key=plan.baseline_seconds.get)
        name = f"hybrid for {network.users} users and {files:,} files at Zipf {exponent}, over {best}"
        results.append(Result(name, plan.seconds.mean, plan.baseline_seconds[best], limit=1.03))
    return results


def plan_a_hundredth(files: int, scratch: Path) -> list[Result]:
    """The caches together hold a hundredth of the library. The baseline is the plan for a tenth as many files."""
    network = cachecast.Network(users=120, transmitters=16, tx_cache=0.01 / 16, rx_cache=0.25, states=4)

    def planning(count: int) -> float:
        popularity = cachecast.zipf(count, 0.8)
        return seconds(lambda: cachecast.plan(network, popularity, scheme="fastest", backhaul=1.25e6, **_LINK))

    fewer = planning(files // 10)
    return [Result(f"plan {files:,} files, of which a hundredth fit", planning(files), fewer, limit=20 / fewer)]
