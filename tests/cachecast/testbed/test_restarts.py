from cachecast.testbed.restarts import Restarts


def test_pauses_double_up_to_a_limit_and_begin_again_after_a_healthy_run():
    restarts = Restarts()
    now = 0.0
    pauses = []
    for _ in range(8):
        pauses.append(restarts.on_crash("tx-0", now))
        assert restarts.take_due(now) == []
        now = restarts.next_due
        assert restarts.take_due(now) == ["tx-0"]
    assert pauses == [0.25, 0.5, 1, 2, 4, 8, 15, 15]
    assert restarts.on_crash("tx-1", now) == 0.25
    assert restarts.on_crash("tx-0", now + 30) == 0.25
