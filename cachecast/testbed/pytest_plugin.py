"""Fixtures that start testbeds. Nothing else of cachecast is imported until a test uses one."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from cachecast import BlockingTestbed, Testbed


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--cachecast-agent", metavar="COMMAND", help="the program that cachecast.conformance tests")


class TestbedFactory:
    """Takes the arguments of `Testbed`, and gives one that is running and converged."""

    __test__ = False

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self._cleanup = cleanup

    def __call__(self, *args: Any, **options: Any) -> BlockingTestbed:
        return self._make(*args, **options).start()

    async def start_async(self, *args: Any, **options: Any) -> Testbed:
        """The same, with methods to await."""
        return await self._make(*args, **options).__aenter__()

    def _make(self, *args: Any, **options: Any) -> Testbed:
        from cachecast import Testbed

        testbed = Testbed(*args, **options)
        self._cleanup.callback(testbed.stop)
        return testbed


class SharedTestbeds(TestbedFactory):
    """The same arguments give the same fleet, in whatever state the last test left it."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        super().__init__(cleanup)
        self._started: list[Testbed] = []

    def __call__(self, *args: Any, **options: Any) -> BlockingTestbed:
        return self._running(*args, **options)._running

    async def start_async(self, *args: Any, **options: Any) -> Testbed:
        return await asyncio.to_thread(self._running, *args, **options)

    def _running(self, *args: Any, **options: Any) -> Testbed:
        wanted = self._make(*args, **options)
        for testbed in self._started:
            if testbed._fingerprint() == wanted._fingerprint():
                return testbed
        wanted.start()
        self._started.append(wanted)
        return wanted


@pytest.fixture
def cachecast_testbed() -> Iterator[TestbedFactory]:
    """A factory for running cachecast testbeds, all of which are stopped when the test ends."""
    with contextlib.ExitStack() as cleanup:
        yield TestbedFactory(cleanup)


@pytest.fixture(scope="module")
def cachecast_module_testbed() -> Iterator[TestbedFactory]:
    """Like cachecast_testbed, but calls with the same arguments share one fleet until the module's tests end."""
    with contextlib.ExitStack() as cleanup:
        yield SharedTestbeds(cleanup)


@pytest.fixture(scope="session")
def cachecast_session_testbed() -> Iterator[TestbedFactory]:
    """Like cachecast_testbed, but calls with the same arguments share one fleet until the whole run ends."""
    with contextlib.ExitStack() as cleanup:
        yield SharedTestbeds(cleanup)
