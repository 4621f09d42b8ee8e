from protocol.fetch_size import FetchSize
from protocol.messages import FETCH_WINDOW


def after(arrivals, *, seconds_apart):
    """Of 4,000 bytes each."""
    size = FetchSize(first=640)
    for number in range(arrivals):
        size.on_arrival(4000, number * seconds_apart)
    return size


def test_on_a_quick_link_a_window_is_as_large_as_what_has_arrived():
    assert [after(count, seconds_apart=0).bytes * FETCH_WINDOW for count in (2, 10)] == [8000, 40_000]


def test_on_a_slow_link_a_fetch_is_a_seconds_worth_but_no_less_than_the_first():
    assert [after(10, seconds_apart=gap).bytes for gap in (2, 100)] == [2000, 640]


def test_after_a_loss_fetches_start_again_and_grow_half_as_fast():
    size = after(10, seconds_apart=0)
    size.on_loss()
    assert size.bytes == 640
    size.on_arrival(40_000, 0)
    assert size.bytes * FETCH_WINDOW == 20_000


def test_losses_with_nothing_to_show_shrink_fetches_to_a_limit():
    size = FetchSize(first=640)
    sizes = []
    for _ in range(4):
        size.on_loss()
        sizes.append(size.bytes)
    assert sizes == [160, 40, 10, 10]


def test_a_new_fill_forgets_the_last_ones_size_and_pace():
    size = after(10, seconds_apart=2)
    size.forget()
    assert size.bytes == 640
