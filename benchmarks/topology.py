"""Holders that cover the users, against holders that are dealt in order."""

import dataclasses
from pathlib import Path

import numpy as np

import cachecast
from benchmarks.measure import COMMAND, Result, run_together, seconds
from benchmarks.planning import TV
from benchmarks.radio import RELEASE, RELEASED_PYTHON, timed_delivery
from controller.placement import assignment
from controller.placement.spread import Spread

SIXTEEN = cachecast.Network(users=120, transmitters=16, tx_cache=0.25, rx_cache=0.25, states=4)
_REQUESTS = 4000
_FADES = 40


def _yardstick(dealt, plan, topology) -> float:
    """The mean of 1 / (s · R) at the best s for a file's copies, by plain zero-forcing on real draws of fading."""
    random = np.random.default_rng(0)
    snr = topology.power * 10 ** (topology.snr_db / 10) / (TV.states_per_subfile + 1)
    total = 0.0
    for part in plan.sub_libraries:
        copies = int(part.copies)
        chances = plan.popularity.weights[part.first - 1 : part.last]
        files = part.first - 1 + random.choice(len(chances), _REQUESTS, p=chances / chances.sum())
        holders = np.array([list(dealt[file.to_bytes(4)]) for file in files.tolist()])
        users = random.integers(TV.users, size=(_REQUESTS, _FADES, copies))
        users[..., -1] = np.arange(_REQUESTS)[:, None] % TV.users
        fading = random.standard_normal((*users.shape, 2 * copies), dtype=np.float32).view(np.complex64)
        gains = np.sqrt(snr[users[..., None], holders[:, None, None]] / 2).astype(np.float32) * fading
        # The last column of R has the user's own gains, in directions of which the first n are those of n others.
        own = np.abs(np.linalg.qr(gains.swapaxes(2, 3), mode="r")[..., -1]) ** 2
        streams = np.arange(1, copies + 1)
        rates = np.log2(1 + own[..., ::-1].cumsum(axis=-1)[..., ::-1] / streams).mean(axis=1)
        total += part.mass * (1 / (streams * rates)).mean(axis=0).min()
    return float(total)


def holders(side: int, scratch: Path) -> list[Result]:
    """On tv under merged, with the holders that a controller deals."""
    topology = cachecast.Topology.standard(TV, side)
    plan = cachecast.plan(TV, cachecast.zipf(6000, 0.8), scheme="merged", topology=topology, file_size=10**8)
    capacities = dict.fromkeys(range(TV.transmitters), 600)
    digests = [file.to_bytes(4) for file in range(6000)]
    wanted = assignment.wants(digests, np.ones(6000, int), plan.copies_by_rank())
    spread = _yardstick(assignment.assign(wanted, capacities, {}, spread=Spread(topology, TV)), plan, topology)
    in_order = _yardstick(assignment.assign(wanted, capacities, {}), plan, topology)

    cachecast.save_topology(topology, scratch / "town.json")
    command = [COMMAND, "plan", "--scenario", "tv", "--scheme", "merged"]
    planning = seconds(lambda: run_together([[*command, "--topology", str(scratch / "town.json")]]))
    plain = seconds(lambda: run_together([[*command, "--snr-db", "10"]]))
    return [
        Result(f"a request on tv, {side} m", spread, in_order, "symbols a bit", 1 / {500: 1.35, 1000: 1.85}[side]),
        Result(f"plan tv with a topology, {side} m", planning, plain, limit=10 / plain),
        Result(f"a round of merged, over uniform, {side} m", plan.seconds.mean, plan.uniform_seconds.mean),
    ]


def plan_fastest(side: int, scratch: Path) -> list[Result]:
    """The whole command, on tv."""
    cachecast.save_topology(cachecast.Topology.standard(TV, side), scratch / "town.json")
    arguments = ["plan", "--scenario", "tv", "--scheme", "fastest", "--topology", str(scratch / "town.json")]
    ours = seconds(lambda: run_together([[COMMAND, *arguments]]))
    released = seconds(lambda: run_together([[str(RELEASED_PYTHON.with_name("cachecast")), *arguments]]))
    return [Result(f"plan tv under fastest, {side} m, over {RELEASE}'s", ours, released, limit=1 / 2)]


def spread_round(file_size: int, scratch: Path) -> list[Result]:
    """Real bytes over a square of 600 m, summed over three draws of the users."""
    on_air = {"spread": 0.0, "in order": 0.0}
    options = {"scheme": "uniform", "file_size": file_size, "in_process": True}
    for seed in range(3):
        topology = cachecast.Topology.standard(SIXTEEN, side=600, seed=seed)
        for name, known in ("spread", topology), ("in order", None):
            with cachecast.Testbed(SIXTEEN, cachecast.zipf(200, 0.8), topology=known, **options) as bed:
                on_air[name] += timed_delivery(bed, fec=True, topology=topology)[0].seconds
    return [Result(f"on the air with 16 transmitters, {file_size >> 10} KiB", *on_air.values(), limit=1 / 1.5)]


def many_links(links: int, scratch: Path) -> list[Result]:
    """`plan` with so many links, against a tenth of them."""

    def planning(users: int) -> float:
        network = dataclasses.replace(TV, users=users)
        topology = cachecast.Topology.standard(network, side=500)
        return seconds(lambda: cachecast.plan(network, cachecast.zipf(6000, 0.8), scheme="merged", topology=topology))

    users = links // TV.transmitters
    return [Result(f"plan with {links:,} links", planning(users), planning(users // 10), limit=10)]
