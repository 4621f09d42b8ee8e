from controller.placement.holders import topped_up

SIZES = {b"a": 10, b"b": 10}


def test_a_hole_is_filled_in_the_most_free_room_and_nothing_else_moves():
    held = {b"a": {0: ((0, 10),)}, b"b": {1: ((0, 4), (6, 10)), 2: ((1, 3),)}}
    found = topped_up(held, SIZES, least=1, capacities={0: 10, 1: 11, 2: 10})
    assert found == {b"a": {0: ((0, 10),)}, b"b": {1: ((0, 4), (6, 10)), 2: ((1, 3), (4, 6))}}


def test_a_second_copy_goes_to_another_transmitter_even_if_its_holder_has_more_room():
    held = {b"a": {0: ((0, 10),)}}
    assert topped_up(held, SIZES, least=2, capacities={0: 99, 1: 10}) == {b"a": {0: ((0, 10),), 1: ((0, 10),)}}
    assert topped_up(held, SIZES, least=2, capacities={0: 99, 1: 9}) is None
    assert topped_up(held, SIZES, least=2, capacities={0: 99}) is None


def test_with_misses_a_file_that_is_begun_is_finished_and_one_that_is_left_out_stays_so():
    held = {b"a": {0: ((0, 7),)}, b"b": {}}
    assert topped_up(held, SIZES, least=0, capacities={0: 10}) == {b"a": {0: ((0, 10),)}, b"b": {}}


def test_holdings_beyond_a_capacity_are_not_kept():
    assert topped_up({b"a": {0: ((0, 10),)}}, SIZES, least=1, capacities={0: 9, 1: 10}) is None


def test_holdings_beyond_a_files_end_are_not_kept():
    assert topped_up({b"a": {0: ((0, 11),)}}, SIZES, least=1, capacities={0: 99}) is None
