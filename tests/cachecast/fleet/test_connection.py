import pytest

import cachecast
from protocol import keys
from tests.helpers import SMALL, reversed_zipf

ZIPF = cachecast.zipf(40, 0.8)


def test_a_script_steers_a_running_fleet_and_leaving_stops_nothing(cachecast_testbed):
    bed = cachecast_testbed(SMALL, ZIPF, scheme="merged", in_process=True)
    with cachecast.connect(bed.state) as fleet:
        decision = fleet.update(reversed_zipf(40, 1.2))
        fleet.drain("tx-3")
        assert decision.replaced
        assert fleet.deliver().ok
        assert fleet.get("7") == bed.get("7")
    assert bed.status().converged
    assert bed.status().drained == ["tx-3"]
    with pytest.raises(cachecast.FleetError, match="closed"):
        fleet.status()


async def test_an_operators_key_reaches_it_by_its_address_and_no_other_does(cachecast_testbed, tmp_path):
    keys.create(tmp_path, [keys.CONTROLLER, keys.OPERATOR, "tx-0", "tx-1", "tx-2", "tx-3"])
    bed = await cachecast_testbed.start_async(SMALL, ZIPF, keys=tmp_path, in_process=True)
    address = (await bed.status()).address
    async with cachecast.connect(address, keys=tmp_path) as fleet:
        assert (await fleet.verify()).ok
        assert (await fleet.deliver()).ok
    with pytest.raises(cachecast.InputError, match="--keys"):
        async with cachecast.connect(address):
            pass


def test_a_fleet_that_is_not_there_is_refused_at_once(tmp_path):
    with pytest.raises(cachecast.InputError, match="No controller is running"), cachecast.connect(tmp_path):
        pass


def test_a_module_or_a_whole_run_shares_one_fleet(pytester):
    source = """
        import cachecast
        from pathlib import Path

        def note(scope, factory):
            network = cachecast.Network(users=4, transmitters=2, tx_cache=1, rx_cache=0.5, states=2)
            with Path(scope).open("a") as states:
                print(factory(network, cachecast.zipf(4, 1), in_process=True).state, file=states)

        def test_one(cachecast_module_testbed, cachecast_session_testbed):
            note("module", cachecast_module_testbed)
            note("session", cachecast_session_testbed)

        test_two = test_one
    """
    pytester.makepyfile(test_a=source, test_b=source)
    pytester.runpytest_subprocess().assert_outcomes(passed=4)
    states = {scope: set((pytester.path / scope).read_text().split()) for scope in ("module", "session")}
    assert len(states["module"]) == 2
    assert len(states["session"]) == 1
    assert not any((pytester.path / state).exists() for state in states["module"] | states["session"])
