"""Checks a condition on every status that a fleet goes through."""

import contextlib
import inspect
import secrets
from collections.abc import Callable, Iterator

from cachecast.fleet.rpc import ControllerGone, NoAnswer, NoController
from cachecast.testbed.client import TestbedClient
from protocol.control import Follow, StatusChange
from protocol.errors import FleetError, InputError
from protocol.results import Status

# A controller that takes this much longer than it was asked to is taken to be paused.
_ANSWER_SECONDS = 2.0
_AGENTS_SHOWN = 20


class Invariant:
    """A condition that is checked at every change of the status.

    `started_at` is the client's time at which the testbed's clock read 0.
    """

    def __init__(self, client: TestbedClient, condition: Callable[[Status], object], started_at: float) -> None:
        self._client = client
        self._condition = condition
        self._started_at = started_at
        self._token = secrets.token_hex(8)
        self._checked = 0
        self._is_over = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        try:
            self._check_news(wait=0)
            following = self._client.start_in_background(self._follow, only_looks=True)
            try:
                yield
            finally:
                following.stop()
            self._client.raise_failure()
            self._check_news(wait=0)
        finally:
            self._changes(Follow(self._token, self._checked, is_last=True))

    def _follow(self) -> None:
        while self._check_news(self._client.follow_seconds):
            self._client.pause(0)

    def _check_news(self, wait: float) -> bool:
        """Returns whether there is more to check."""
        changes = None if self._is_over else self._changes(Follow(self._token, self._checked, wait))
        if changes is None and wait:
            self._client.pause_for_controller()
        for change in changes or []:
            try:
                self._check(change)
            except Exception:
                self._is_over = True
                raise
            self._checked = change.serial
        return not self._is_over

    def _changes(self, request: Follow) -> list[StatusChange] | None:
        """The changes since the last call, or None while no controller answers."""
        try:
            changes = self._client.call(request, request.wait + _ANSWER_SECONDS)
        except (NoController, NoAnswer):
            return None
        except FleetError as error:
            if isinstance(error, ControllerGone) or request.is_last:
                return None
            raise
        return changes

    def _check(self, change: StatusChange) -> None:
        account = f"at {change.time - self._started_at:.3f} s, after {change.cause}.\n{_described(change.status)}"
        try:
            holds = self._condition(change.status)
        except Exception as error:
            raise AssertionError(f"The condition raised {error!r} {account}") from error
        if inspect.iscoroutine(holds):
            holds.close()
            raise InputError("A condition is a plain function of the status, and cannot be awaited.")
        if not holds:
            raise AssertionError(f"The condition stopped holding {account}")


def _described(status: Status) -> str:
    lines = [f"The fleet was {status.health} at epoch {status.epoch}, and least_copies was {status.least_copies}."]
    lines += status.problems
    unsettled_first = sorted(status.agents, key=lambda agent: agent.state == "ready")
    for agent in unsettled_first[:_AGENTS_SHOWN]:
        trouble = f": {agent.trouble}" if agent.trouble else ""
        lines.append(
            f"{agent.name} was {agent.state}, with {agent.used_bytes:,} of {agent.target_bytes:,} bytes{trouble}"
        )
    return "\n".join(lines)
