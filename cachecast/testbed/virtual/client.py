"""An operator's calls and waits, on a virtual clock."""

import asyncio
import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from cachecast.fleet.client import Client
from cachecast.fleet.rpc import NoAnswer, NoController, result_of
from cachecast.testbed.virtual.loop import VirtualTime
from cachecast.testbed.virtual.network import VirtualNetwork
from protocol import codec
from protocol.control import Reply, Request
from protocol.errors import FleetError, InputError
from protocol.messages import FETCH_WINDOW, Refusal
from protocol.results import Status

# A wait looks at the fleet each time it has grown by this share.
_GROWTH = 0.01
# Longer than any retry or back-off.
_RETRY_SECONDS = 60.0


class VirtualClient(Client):
    """`longest_period` is that of the fleet's own recurring work, such as heartbeats and scrubs."""

    is_virtual = True
    calls_at_once = 1
    time: VirtualTime

    def __init__(self, state: Path, timeout: float, network: VirtualNetwork, longest_period: float) -> None:
        super().__init__(state, timeout=timeout)
        self._network = network
        self._longest_period = longest_period
        self._last_seen: object = None
        self._changed_at = 0.0

    def now(self) -> float:
        return self.time.now

    def wall_time(self) -> float:
        return self.time.now

    def pause(self, seconds: float) -> None:
        self.time.advance(seconds)

    def keep_waiting(self, pause: float, started: float, deadline: float, status: Status | None) -> bool:
        now = self.now()
        seen = status and (status.epoch, status.converged, status.decision, status.problems, status.agents)
        if seen != self._last_seen or now == started:
            self._last_seen = seen
            self._changed_at = now
        if now > self._changed_at + self._longest_silence(status):
            return False
        self.pause(min(max(pause, _GROWTH * (now - started)), deadline - now))
        return True

    def _longest_silence(self, status: Status | None) -> float:
        """After so long with no change, no timer is left that could bring one."""
        silence = _RETRY_SECONDS + self._longest_period + 4 * FETCH_WINDOW * self._network.longest_transit
        if status is None:
            return silence
        if any(not agent.is_settled or (agent.problem and agent.state != "full") for agent in status.agents):
            silence += status.tuning["grace"]
        if status.missing_bytes and status.tuning["max_rate"]:
            silence += status.missing_bytes / status.tuning["max_rate"]
        return silence + (status.tuning["cooldown"] if status.planning else 0)

    def call_each(self, requests: Iterable[Request], result: Any, timeout: float = math.inf) -> list[Any]:
        if self.closed:
            raise FleetError("The testbed is stopped, or the connection is closed.")
        patience = min(timeout, self.timeout)
        return [result_of(self.time.run(partial(self._reply, request, patience)), result) for request in requests]

    async def _reply(self, request: Request, patience: float) -> Reply:
        if self._network.admission is None:
            raise NoController(f"No controller is running in {self._state}. Restart it.")
        call = self._network.admission.call(self._encode(request)[1])
        try:
            message = await asyncio.wait_for(call, None if patience == math.inf else patience)
        except TimeoutError:
            raise NoAnswer(f"The controller did not answer in {patience:.3g} s.") from None
        if message is None:
            raise FleetError("The controller went away before it answered.")
        answer: Reply | Refusal = codec.decode(message, Reply | Refusal)
        if isinstance(answer, Refusal):
            raise InputError(f"The controller refused this: {answer.reason}.")
        return answer
