import gc
import os
import signal
import sys

import pytest
from hypothesis import settings

from tests.helpers import Processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("CACHECAST_", "AWS_"))]:
        monkeypatch.delenv(name)


_programs_started = []


def _note_program(event, arguments):
    # Python runs ldconfig to find a shared library, and an edited kernel is compiled when it is first used.
    if event == "subprocess.Popen" and arguments[0] not in ("/sbin/ldconfig", "cc"):
        _programs_started.append(arguments[0])


sys.addaudithook(_note_program)


def pytest_collection_modifyitems(items):
    for item in items:
        if {"cli", "pytester"} & set(item.fixturenames) or item.path.parent.name == "testbed":
            item.add_marker("slow")


def pytest_collection_finish():
    # The modules live until the end, and looking for garbage among them would slow every test.
    gc.freeze()


@pytest.fixture(autouse=True)
def _quick_tests_start_no_process(request):
    _programs_started.clear()
    yield
    assert request.node.get_closest_marker("slow") or not _programs_started, "mark this test as slow"


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_reaches_children():
    """A shell ignores it for a background job, and what the tests start would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def cli(tmp_path):
    """Runs the installed command in a scratch folder, and ends whatever it started."""
    processes = Processes(tmp_path)
    yield processes
    processes.end_all()
