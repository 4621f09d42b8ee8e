import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cachecast
from controller.placement import assignment
from controller.replacement.placer import Placer
from controller.schemes.registry import scheme_named
from tests.helpers import TV


def digests(files):
    return [number.to_bytes(32, "big") for number in range(files)]


def deal(sizes, copies, capacities, current=None):
    wanted = assignment.wants(
        digests(len(sizes)),
        np.array(sizes),
        assignment.clipped_to_capacity(np.array(sizes), np.array(copies, float), capacities),
    )
    return assignment.assign(wanted, dict(enumerate(capacities)), current or {})


def as_matrices(dealt, sizes, txs):
    """For each file, how often each transmitter holds each byte."""
    for digest, size in zip(digests(len(sizes)), sizes, strict=True):
        held = np.zeros((txs, size), dtype=int)
        for tx, part in dealt[digest].items():
            for start, stop in part:
                held[tx, start:stop] += 1
        yield held


def fetched(old, new):
    """Bytes that a transmitter has in `new` and not in `old`, counted without the code under test."""
    return sum(
        stop - start - sum(max(0, min(stop, b) - max(start, a)) for a, b in old[digest].get(tx, ()))
        for digest, spread in new.items()
        for tx, part in spread.items()
        for start, stop in part
    )


def test_equal_files_are_dealt_cyclically_as_in_appendix_a():
    dealt = deal([10] * 4, [3, 3, 2, 2], [20] * 5)
    assert [sorted(spread) for spread in dealt.values()] == [[0, 1, 2], [0, 3, 4], [1, 2], [3, 4]]


@st.composite
def valid_plans(draw):
    txs = draw(st.integers(1, 7))
    sizes = draw(st.lists(st.integers(1, 90), min_size=1, max_size=9))
    copies = st.lists(st.integers(8, 8 * txs).map(lambda n: n / 8), min_size=len(sizes), max_size=len(sizes))
    plans = draw(st.lists(copies, min_size=1, max_size=3))
    return txs, sizes, plans


@settings(max_examples=400)
@given(valid_plans())
def test_any_valid_plan_is_met_in_full_on_caches_with_no_room_to_spare(case):
    txs, sizes, plans = case
    dealt = None
    for copies in plans:
        capacity = math.ceil(np.dot(sizes, copies) / txs)
        dealt = deal(sizes, copies, [capacity] * txs, dealt)
        matrices = list(as_matrices(dealt, sizes, txs))
        assert sum(held.sum(axis=1) for held in matrices).max() <= capacity
        for held, size, planned in zip(matrices, sizes, copies, strict=True):
            assert held.max() == 1
            assert held.sum(axis=0).min() >= math.floor(planned)
            assert held.sum() == math.floor(size * planned)
        assert deal(sizes, copies, [capacity] * txs, dealt) == dealt


@settings(max_examples=300)
@given(valid_plans(), st.data())
def test_unequal_capacities_are_respected_and_every_byte_is_covered(case, data):
    txs, sizes, plans = case
    capacities = data.draw(st.lists(st.integers(1, 300), min_size=txs, max_size=txs))
    capacities[0] += max(0, sum(sizes) - sum(capacities))
    dealt = None
    for copies in plans:
        dealt = deal(sizes, copies, capacities, dealt)
        matrices = list(as_matrices(dealt, sizes, txs))
        assert (sum(held.sum(axis=1) for held in matrices) <= capacities).all()
        assert all(held.max() == 1 and held.sum(axis=0).min() >= 1 for held in matrices)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["paper", "merged"])
def test_migration_on_tv_stays_near_the_lower_bound(scheme):
    size, random, weights = 65_536, np.random.default_rng(0), cachecast.zipf(6000, 0.8).weights
    placer = Placer(TV, scheme_named(scheme), np.ones(6000), 5.0, 50)
    before = placer.propose(weights)
    old = deal([size] * 6000, before.file_copies(), [600 * size] * 50)
    new_hit = np.where(np.arange(6000) == 4000, weights[0], weights)
    for changed in (
        new_hit,
        weights * random.lognormal(0, 0.1, 6000),
        random.multinomial(200_000, weights),
        weights[::-1],
    ):
        copies = placer.propose(changed.astype(float), before).file_copies()
        least = size * np.maximum(0, copies - before.file_copies()).sum()
        assert (
            0.99 * least
            <= fetched(old, deal([size] * 6000, copies, [600 * size] * 50, old))
            <= 1.15 * least + 50 * size
        )


@pytest.mark.slow
def test_a_thousand_replacements_do_not_fragment():
    random, sizes, txs, dealt = np.random.default_rng(1), [1000] * 40, 6, None
    for _ in range(1000):
        extra = np.linspace(3, 0.1, 40) * random.lognormal(0, random.choice([0.003, 0.05, 0.5]), 40)
        copies = (1 + extra * 55 / extra.sum()).clip(max=txs)
        dealt = deal(sizes, copies, [math.ceil(95_000 / txs)] * txs, dealt)
        assert (
            sum(len(part) for spread in dealt.values() for part in spread.values()) <= np.ceil(copies).sum() + 10 * txs
        )
