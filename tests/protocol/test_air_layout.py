import math
from itertools import combinations

import numpy as np
import pytest

from protocol.modulation import BITS, Constellation
from protocol.subfiles import Layout, Slots


@pytest.mark.parametrize(("states", "per_subfile"), [(1, 0), (4, 0), (5, 1), (6, 3), (7, 6)])
def test_each_slot_sends_each_state_the_subfile_that_all_its_other_states_cache(states, per_subfile):
    layout = Layout(states, per_subfile)
    sets = sorted(combinations(range(states), per_subfile), key=lambda found: found[::-1])
    assert list(map(tuple, layout.holders(np.arange(len(sets))).tolist())) == sets
    slots = Slots(layout, 0, len(sets))
    assert sorted(map(tuple, slots.states.tolist())) == list(combinations(range(states), per_subfile + 1))
    for members, sent in zip(slots.states.tolist(), slots.subfiles.tolist(), strict=True):
        assert [sets[subfile] for subfile in sent] == [tuple(s for s in members if s != own) for own in members]


def test_absurd_layouts_are_refused():
    assert Layout(150, 3).subfiles == math.comb(150, 3)
    with pytest.raises(ValueError, match="subfiles"):
        Layout(10_000, 5_000)


@pytest.mark.parametrize("modulation", BITS)
def test_constellations_have_unit_power_gray_neighbours_and_round_trip(modulation):
    points, content = Constellation(modulation), np.arange(256, dtype=np.uint8)
    symbols = points.modulate(content)
    assert np.mean(np.abs(symbols) ** 2) == pytest.approx(1)
    assert (points.demodulate(symbols) == content).all()
    labels, distances = points.labels(content)[:, -1], np.abs(symbols[:, -1, None] - symbols[:, -1])
    nearest = np.isclose(distances, distances[distances > 0].min())
    assert set(np.bitwise_count(labels[:, None] ^ labels)[nearest]) == {1}


@pytest.mark.parametrize(("states", "per_subfile"), [(4, 0), (5, 1), (6, 3), (7, 6)])
def test_slots_are_counted_without_being_listed(states, per_subfile):
    sets = sorted(combinations(range(states), per_subfile), key=lambda found: found[::-1])
    for first, last in combinations(range(len(sets) + 1), 2):
        led = [states - 1 - max(holders, default=-1) for holders in sets[first:last]]
        assert len(Slots(Layout(states, per_subfile), first, last)) == sum(led)
