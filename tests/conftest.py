import os
import signal

import pytest
from hypothesis import settings

from tests.helpers import Processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_settings_from_the_shell(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("CACHECAST_", "AWS_"))]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def _one_blas_thread(monkeypatch):
    """The workers fill the cores already, and a spare thread would spin in every process that a test starts."""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")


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
