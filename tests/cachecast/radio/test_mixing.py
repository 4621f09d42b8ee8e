import numpy as np
import pytest

from cachecast.radio.mixing import Queues, Rows, Sum, add_sums
from controller.scheduling.fading import gaussian


@pytest.mark.parametrize("length", [0, 1, 15, 16, 17, 100])
@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (3, 7), (2, 0)])
def test_sums_are_those_of_a_matrix_product(outputs, inputs, length):
    random = np.random.default_rng(0)
    totals = gaussian(random, (outputs, length))
    gains = gaussian(random, (inputs, outputs)).T
    samples = gaussian(random, (inputs, 2 * length))[:, ::2]
    expected = totals + gains @ samples
    add_sums([Sum(totals, gains, Rows.of(samples))])
    assert totals == pytest.approx(expected, abs=1e-5)


def test_sums_of_different_shapes_in_one_call_each_get_their_own_gains_and_rows():
    random = np.random.default_rng(0)
    shapes = [(2, 3, 20), (1, 0, 5), (4, 1, 0), (3, 2, 33)]
    samples = [gaussian(random, (inputs, length)) for _, inputs, length in shapes]
    gains = [gaussian(random, (outputs, inputs)) for outputs, inputs, _ in shapes]
    totals = [np.zeros((outputs, length), np.complex64) for outputs, _, length in shapes]
    rows = Rows.cut(np.concatenate(samples, axis=None), [each.shape for each in samples])
    add_sums(list(map(Sum, totals, gains, rows)))
    for its_totals, its_gains, its_samples in zip(totals, gains, samples, strict=True):
        assert its_totals == pytest.approx(its_gains @ its_samples, abs=1e-5)


def test_rows_are_never_cut_past_the_end_of_their_samples():
    with pytest.raises(ValueError, match="not so many"):
        list(Rows.cut(np.zeros(10, np.complex64), [(2, 3), (1, 5)]))


def test_samples_may_lie_at_any_address_as_they_do_in_a_message():
    samples = np.arange(21, dtype=np.complex64)
    totals = np.zeros((1, 21), dtype=np.complex64)
    in_a_message = np.frombuffer(b"\0" + samples.tobytes(), np.complex64, offset=1)
    add_sums([Sum(totals, np.array([[2j]]), Queues({0: in_a_message}).take([0], 21))])
    assert totals[0].tolist() == [2j * number for number in range(21)]


@pytest.mark.parametrize(("totals", "gains"), [((2, 4), (2, 3)), ((1, 5), (2, 3)), ((2, 5), (2, 4))])
def test_sizes_that_do_not_match_never_reach_the_kernel(totals, gains):
    with pytest.raises(ValueError, match="do not match"):
        add_sums([Sum(np.zeros(totals, np.complex64), np.ones(gains), Rows.of(np.ones((3, 5))))])


def test_each_queue_goes_on_from_where_it_was_last_taken_until_it_is_empty():
    queues = Queues({4: np.arange(5), 9: 1j * np.arange(3)})
    assert queues.take([4], 2).stacked().tolist() == [[0, 1]]
    assert queues.take([9, 4], 3).stacked().tolist() == [[0, 1j, 2j], [2, 3, 4]]
    with pytest.raises(ValueError, match="not so many"):
        queues.take([9], 1)
