import subprocess
import sys

import psutil

import cachecast
from tests.helpers import SMALL


def test_the_plugin_costs_other_suites_no_imports():
    code = "import sys, cachecast.testbed.pytest_plugin\n"
    code += "print({'numpy', 'zmq', 'msgspec', 'controller'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True).strip() == "set()"


def test_the_fixture_cleans_up_after_a_failing_test(pytester):
    pytester.makepyfile(f"""
        import pathlib
        from cachecast import Network
        from cachecast import Testbed
        from cachecast import zipf

        def test_fails(cachecast_testbed):
            bed = cachecast_testbed({SMALL!r}, zipf(9, 1))
            bed.agents[0].pause()
            pathlib.Path("left").write_text(" ".join(map(str, [bed.state, *(agent.pid for agent in bed.agents)])))
            assert False
    """)
    pytester.runpytest_subprocess().assert_outcomes(failed=1, warnings=0)
    state, *pids = (pytester.path / "left").read_text().split()
    assert not (pytester.path / state).exists()
    assert not any(psutil.pid_exists(int(pid)) for pid in pids)


async def test_both_styles_work_inside_a_running_loop_as_in_a_notebook(cachecast_testbed):
    with cachecast.Testbed(SMALL, [3, 2, 1], in_process=True) as bed:
        assert bed.deliver().ok
    awaited = await cachecast_testbed.start_async(SMALL, [3, 2, 1], in_process=True)
    assert {event.kind for event in await awaited.events()} >= {"online"}


def test_every_public_name_exists():
    assert all(getattr(cachecast, name) for name in cachecast.__all__)
