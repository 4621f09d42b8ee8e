"""The `cachecast_testbed` fixture. Nothing else of cachecast is imported until a test uses it."""

from __future__ import annotations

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


@pytest.fixture
def cachecast_testbed() -> Iterator[TestbedFactory]:
    """A factory for running cachecast testbeds, all of which are stopped when the test ends."""
    with contextlib.ExitStack() as cleanup:
        yield TestbedFactory(cleanup)
