import os
import subprocess
import sys

import numpy as np
import pytest

import cachecast
from controller.placement.assignment import assign, clipped_to_capacity, wants
from controller.placement.holders import by_tx, least_copies, movement, stored_bytes
from controller.placement.spread import Spread, sets_in_order
from protocol import ranges

NETWORK = cachecast.Network(users=120, transmitters=16, tx_cache=0.25, rx_cache=0.25, states=4)
TOWN = cachecast.Topology.standard(NETWORK, side=600)
FILES = 160
DIGESTS = [b"%d" % number for number in range(FILES)]
# They take 4 copies a file on average.
LEVELS = np.repeat([8.0, 4.0, 3.0], [16, 80, 64])


def dealt(copies, capacities, current, spread, sizes=None):
    sizes = np.full(FILES, 100) if sizes is None else sizes
    order = np.argsort(-copies, kind="stable")
    wanted = wants(
        [DIGESTS[file] for file in order],
        sizes[order],
        clipped_to_capacity(sizes[order], copies[order], list(capacities.values())),
    )
    return assign(wanted, capacities, current, spread=spread)


def cost(assignment):
    """The mean time of a user's bit from the holders of a file, with one stream and no fading."""
    heard = [TOWN.power[:, list(held_by)].sum(axis=1) for held_by in assignment.values()]
    return np.mean(1 / np.log2(1 + np.array(heard) * 10 ** (TOWN.snr_db / 10) / 8))


def test_each_corner_of_a_square_shares_its_files_with_the_opposite_one():
    network = cachecast.Network(users=400, transmitters=4, tx_cache=0.5, rx_cache=0, states=1)
    assert sets_in_order(2, dict.fromkeys(range(4), 1)) == [(0, 1), (2, 3)]
    assert sorted(Spread(cachecast.Topology.standard(network, side=500), network).holder_sets(2)) == [(0, 3), (1, 2)]


def test_the_choice_stays_good_and_moves_little_through_a_hundred_replacements_and_a_lost_agent():
    random = np.random.default_rng(0)
    spread = Spread(TOWN, NETWORK)
    capacities = dict.fromkeys(range(16), 4000)
    copies = LEVELS.copy()
    in_order = cost(dealt(copies, capacities, {}, None))
    held = dealt(copies, capacities, {}, spread)
    first = cost(held)
    assert first < in_order / 1.5
    for _ in range(100):
        changed = random.choice(FILES, random.integers(4, 40), replace=False)
        copies[changed] = copies[random.permutation(changed)]
        moved, least = movement(held, held := dealt(copies, capacities, held, spread))
        assert moved <= 1.05 * least
        assert [least_copies(held[digest], 100) for digest in DIGESTS] == copies.tolist()
    assert cost(held) < 1.15 * first
    del capacities[5]
    copies[np.flatnonzero(copies == 4)[:40]] = 3
    assert cost(dealt(copies, capacities, held, spread)) < in_order / 1.5


@pytest.mark.parametrize("seed", range(4))
def test_uneven_sizes_capacities_and_copies_fit_and_still_cover(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(10, 500, FILES)
    copies = LEVELS + random.choice([0, 0.5], FILES)
    shares = random.uniform(1, 2, 16)
    capacities = dict(enumerate(np.ceil(shares / shares.sum() * (sizes @ copies)).astype(int).tolist()))
    held = dealt(copies, capacities, {}, Spread(TOWN, NETWORK), sizes)
    assert all(ranges.total(own) <= capacities[tx] for tx, own in by_tx(held, capacities).items())
    assert [stored_bytes(held[digest]) for digest in DIGESTS] == np.floor(sizes * copies).tolist()
    assert cost(held) < 0.8 * cost(dealt(copies, capacities, {}, None, sizes))


@pytest.mark.slow
def test_holders_are_the_same_on_a_processor_with_fewer_instructions():
    script = (
        "from cachecast import Network, Topology; from controller.placement.spread import Spread;"
        "network = Network(users=300, transmitters=50, tx_cache=0.1, rx_cache=0.1, states=10);"
        "spread = Spread(Topology.standard(network, 500), network); print([spread.holder_sets(n) for n in (4, 7, 16)])"
    )
    features = np._core._multiarray_umath
    usable = [name for name in features.__cpu_dispatch__ if features.__cpu_features__.get(name)]
    plain = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(usable), "OPENBLAS_CORETYPE": "Nehalem"}
    command = [sys.executable, "-c", script]
    assert subprocess.check_output(command, env=plain) == subprocess.check_output(command)
