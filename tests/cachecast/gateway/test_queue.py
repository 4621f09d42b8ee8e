"""The queue that the gateway and experiments share, by hand."""

import math

from cachecast.demand.queue import AirQueue, Order


def queued(*orders):
    queue = AirQueue()
    for order in orders:
        queue.add(order)
    return queue


def order_of(user, at):
    return Order(user, "film", 0, 100, None, at)


def test_a_round_has_the_oldest_order_of_each_user_that_has_been_asked():
    first, second, other, later = order_of(0, 1), order_of(0, 2), order_of(1, 3), order_of(2, 9)
    queue = queued(later, second, other, first)
    assert queue.next_time() == 1
    assert queue.take_round(3) == [first, other]
    assert queue.next_time() == -math.inf
    assert queue.take_round(3) == [second]
    assert queue.next_time() == 9
    assert queue.take_round(9) == [later]
    assert queue.next_time() == math.inf


def test_a_withdrawn_order_is_neither_counted_nor_served():
    gone, kept, alone = order_of(0, 1), order_of(0, 2), order_of(1, 1)
    queue = queued(gone, kept, alone)
    gone.is_withdrawn = alone.is_withdrawn = True
    assert len(queue) == 1
    assert queue.take_round(5) == [kept]
    assert len(queue) == 0


def times_of_tries(order, *, is_outage):
    queue = AirQueue()
    times = [100.0]
    while queue.retry(order, times[-1], is_outage=is_outage):
        times.append(queue.next_time())
        assert queue.take_round(times[-1]) == [order]
    return [round(time - 100, 6) for time in times]


def test_a_failed_segment_is_tried_four_more_times_within_five_seconds():
    assert times_of_tries(order_of(0, 0), is_outage=False) == [0, 0.1, 0.5, 2, 5]


def test_a_lost_controller_is_awaited_for_thirty_seconds_and_costs_no_tries():
    order = order_of(0, 0)
    assert times_of_tries(order, is_outage=True) == [quarter / 4 for quarter in range(121)]
    assert len(times_of_tries(order, is_outage=False)) == 5
