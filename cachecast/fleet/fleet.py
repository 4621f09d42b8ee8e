"""What can be done to a running fleet, for synchronous code.

Whatever needs NumPy is imported where it is used, since it would double the time of a command such as `status`.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from cachecast.fleet import past
from cachecast.fleet.client import Client, NotConverged, with_table
from cachecast.fleet.rpc import NoController
from cachecast.fleet.waiting import Accepted
from controller.network import network_of
from protocol import control, keys
from protocol.errors import FleetError, InputError
from protocol.messages import Modulation, agent_name, tx_number
from protocol.options import given_in
from protocol.quantities import DEFAULT_BANDWIDTH, DEFAULT_COHERENCE, MAX_BYTES, SEGMENT_BYTES
from protocol.ranges import Ranges
from protocol.results import EVENT_KINDS, Decision, Event, History, Status, Verdict, Whereabouts

if TYPE_CHECKING:
    from cachecast.files.pins import Pin
    from cachecast.files.topologies import Losses, TopologyLike
    from cachecast.gateway.gateway import Gateway
    from cachecast.radio.air import OwnChannel
    from cachecast.radio.options import ArrayOption, GainsOption
    from cachecast.radio.report import DeliveryReport
    from cachecast.reading.reader import PopularityLike
    from controller.scheduling.precoders import OwnPrecoder, SlotPrecoder


def _spelled(agent: object) -> str:
    """An agent's name, from a name, a number, or a testbed's handle."""
    return agent_name(agent) if isinstance(agent, int) else str(getattr(agent, "name", agent))


def _as_names(requests: Iterable[str | None]) -> list[str]:
    """Zipf files are named by numbers, so arrays and numbers are taken too."""
    if isinstance(requests, list) and set(map(type, requests)) == {str}:
        return requests
    return [requests] if isinstance(requests, str) else [str(name) for name in requests if name is not None]


class Fleet:
    """A running fleet, from `connect` or from a testbed. A wait that passes its time-out raises `TimeoutError`."""

    def __init__(self, client: Client) -> None:
        self._client = client

    @property
    def timeout(self) -> float:
        """The seconds that any wait may take. It can be changed."""
        return self._client.timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self._client.timeout = seconds

    def status(self) -> Status:
        """The fleet as it is now."""
        return self._client.status()

    def wait_converged(self, timeout: float | None = None) -> Status:
        """Wait until no decision is pending and every agent that is not out holds exactly its part."""
        with self._explaining():
            return self._client.wait_converged(self.timeout if timeout is None else timeout)

    def wait_until(self, condition: Callable[[Status], object], timeout: float | None = None) -> Status:
        """Wait until this function of the status is true, and give that status."""
        with self._explaining():
            return self._client.wait_until(condition, self.timeout if timeout is None else timeout)

    def update(
        self,
        popularity: PopularityLike | None = None,
        *,
        force: bool = False,
        dry_run: bool = False,
        rescan: bool = False,
        grow: bool = False,
        wait: bool = True,
    ) -> Decision:
        """Offer a new popularity, and by default wait until the fleet has converged on the outcome.

        `force` re-places whatever the gain and the cooldown, and `dry_run` changes nothing. `rescan` reads the
        library's folder or index again, and `grow` gives a generated library a file for each new name.
        """
        from cachecast.reading.reader import read_popularity

        update = control.Update(force=force, dry_run=dry_run, rescan=rescan, grow=grow)
        if popularity is not None:
            update = with_table(update, read_popularity(popularity))
        elif grow:
            raise InputError("--grow needs a popularity that has the new names. Give one.")
        return self._steer(update, wait and not dry_run)

    def pin(self, placement: Pin, *, wait: bool = True) -> Decision:
        """Hold a `Plan`, or a mapping from each agent to its files, or a file of either, until `unpin`."""
        from cachecast.files.pins import request_for

        return self._steer(request_for(placement), wait)

    def unpin(self, *, wait: bool = True) -> Decision:
        """Release the pin, and place for the latest estimate."""
        return self._steer(control.Unpin(), wait)

    def drain(self, agent: str, *, undo: bool = False, wait: bool = True, force: bool = False) -> Decision:
        """Move an agent's copies to the others, so that it can be stopped. `undo` takes it back.

        It is refused where the rest have no room for `min_copies`, unless `force` is given.
        """
        return self._steer(control.Drain(self._name_of(agent), undo=undo, force=force), wait)

    def add(
        self,
        *,
        capacity: int | None = None,
        key: str | os.PathLike[str] | None = None,
        losses: Losses | None = None,
        position: Sequence[float] = (),
        wait: bool = True,
    ) -> Decision:
        """Take in a new agent, under the next unused number, which the decision gives as `agent`.

        `key` is the file of its public key. A fleet with a topology needs its `losses` to each user in dB, or a file of
        them, or its `position` in metres. That may be in degrees if the topology was made from degrees. A testbed
        starts the agent too.
        """
        from cachecast.files.topologies import losses_of_one, position_on

        if capacity is not None and not (isinstance(capacity, int) and 1 <= capacity <= MAX_BYTES):
            raise InputError(f"A capacity is from 1 byte to 1 EiB, not {capacity!r}.")
        if len(position) not in (0, 2, 3):
            raise InputError("A position is x,y or x,y,z, in metres.")
        command = control.Add(
            capacity=capacity,
            key=None if key is None else keys.public_in(Path(key)).decode(),
            losses=[] if losses is None else losses_of_one(losses),
            position=position_on(self._client.topology(), position) if len(position) else [],
        )
        accepted = self._client.steer(command)
        self._follow_members()
        return self._settled(accepted, wait)

    def retire(self, agent: str, *, wait: bool = True, force: bool = False) -> Decision:
        """Drain an agent and forget it. `force` is as for `drain`. A testbed stops the agent too."""
        decision = self._steer(control.Retire(self._name_of(agent), force=force), wait)
        self._follow_members()
        return decision

    def set(
        self,
        *,
        max_rate: float | None = None,
        threshold: float | None = None,
        cooldown: float | None = None,
        grace: float | None = None,
    ) -> Decision:
        """Change these settings while the controller runs. A `max_rate` of 0 lifts the limit."""
        values = {"max_rate": max_rate, "threshold": threshold, "cooldown": cooldown, "grace": grace}
        given = {name: value for name, value in values.items() if value is not None}
        if wrong := [name for name, value in given.items() if not (isinstance(value, Real) and 0 <= value < math.inf)]:
            raise InputError(f"--{wrong[0].replace('_', '-')} must be a number of 0 or more, not {given[wrong[0]]!r}.")
        return self._client.steer(control.Tune({name: float(value) for name, value in given.items()})).decision

    def history(self, *, since: float | str | datetime | None = None, agent: str | None = None) -> History:
        """The fleet's past, also while its controller is stopped. `since` is a time, or text such as "12h"."""
        return past.history(self._client, since, None if agent is None else _spelled(agent))

    def backup(self, file: str | os.PathLike[str]) -> int:
        """Save the controller's whole state, as it is at one moment, and return the size of the file."""
        return past.backup(self._client, Path(file))

    def restore(self, file: str | os.PathLike[str], *, force: bool = False) -> int:
        """Put a backup in the state folder, while its controller is stopped, and return its epoch.

        `force` replaces a state that is there.
        """
        return past.restore(self._client, Path(file), force=force)

    def where(self, name: str) -> Whereabouts:
        """A file's rank, copies and holders, as they are now."""
        return self._client.where([str(name)])[str(name)]

    def get(self, name: str, *, agent: str | None = None) -> bytes:
        """A file out of the caches, or out of one agent's, checked against its hash. The library is not read."""
        from cachecast.fleet import readback

        source = None if agent is None else self._name_of(agent)
        return readback.read(self._client, str(name), source)

    def report(self, requests: Iterable[str | None]) -> int:
        """Report requests by file name, and return how many were for files of the library."""
        return self._client.observe(_as_names(requests)).known

    def verify(self, *, repair: bool = False) -> Verdict:
        """Have every agent re-read its disk, and check hashes, copies and capacity."""
        return self._client.verify(repair, self.timeout)

    def deliver(
        self,
        *,
        rounds: int | None = None,
        seed: int = 0,
        requests: Sequence[str | None] | None = None,
        snr_db: float | None = None,
        modulation: Modulation = "256qam",
        out: str | os.PathLike[str] | None = None,
        fec: bool = False,
        bandwidth: float = DEFAULT_BANDWIDTH,
        coherence: int = DEFAULT_COHERENCE,
        csi_error: float = 0.0,
        channel: OwnChannel | None = None,
        record: str | os.PathLike[str] | None = None,
        topology: TopologyLike | None = None,
        gains: GainsOption | None = None,
        precoder: str | OwnPrecoder = "zf",
        power: str = "total",
        pilots: int | None = None,
        array: ArrayOption | None = None,
        slot_precoder: SlotPrecoder | None = None,
        axes: str | Sequence[str] | None = None,
        star: str | float | None = None,
    ) -> DeliveryReport:
        """Serve `requests`, one for each user in turn, or else random rounds (one by default).

        A request of None is a user who asks for nothing. `out` is a folder for what users decode.

        `snr_db` adds noise. With `fec`, files are coded to get through it, fading is drawn anew every `coherence`
        symbols, and the report has seconds for a `bandwidth` in hertz. `csi_error` is the power of the error in
        the precoders' estimate of the channel, from 0 to 1.

        `topology` replaces the fleet's, whose SNR is the default with `fec`. `gains` replaces the fading and any
        topology: it is complex, by [block, user, transmitter], and its blocks run on from round to round, and then
        repeat. `array` is a delivery array, a file of one, or `"multi-server"`. `axes` names the axes of gains that
        are in another order, and `star` is what an array has in place of a star.

        `precoder` is `zf`, `rzf`, `mrt`, or a function for one stream at a time. That takes the gains by
        [user, holder], first of the stream's own user and then of those who cannot cancel it, and returns a weight
        for each holder. `power` is `total`, or `each` to hold every transmitter to its own share.

        `slot_precoder(gains, holds, avoided, noise)` takes all streams of a slot at once, and sets their powers too.
        Stream i is for user i. `gains` and `holds` are by [stream, transmitter], `avoided[i, j]` says that user j
        cannot cancel stream i, and `noise` is for a total power of 1. It returns weights by [stream, transmitter],
        which are scaled down together if they break the limit.

        `channel(samples, gains)` replaces the built-in air, noise included. It takes complex arrays by
        [transmitter, time] and [user, transmitter], and returns what is heard by [user, time]. Receivers learn it
        from pilots, which are free unless `pilots` gives their number for each stream. `record` is a folder to save
        the samples in, as SigMF.
        """
        from cachecast.radio.delivery import deliver
        from cachecast.radio.options import DeliveryOptions

        options = DeliveryOptions(**given_in(DeliveryOptions, locals()))
        asked = [requests] if isinstance(requests, str) else requests
        names = None if asked is None else [None if name is None else str(name) for name in asked]
        return deliver(self._client, options, names)

    def gateway(
        self,
        *,
        port: int = 0,
        fec: bool = False,
        snr_db: float | None = None,
        bandwidth: float = DEFAULT_BANDWIDTH,
        segment: int = SEGMENT_BYTES,
        max_queue: int = 256,
        host: str = "127.0.0.1",
        allow_host: str | None = None,
        insecure: bool = False,
    ) -> Gateway:
        """Serve the library over HTTP, through the air, for the length of a `with` block.

        With `snr_db`, or on a fleet that has an SNR or a topology, an answer takes as long as the air would. `fec`
        sends it through noise. A round carries at most one `segment` of bytes for each user. Past `max_queue` open
        answers, requests get 503. A `host` other than loopback needs `insecure`, and `allow_host` lists the names that
        clients may call it by. From now on, `fastest` and `hybrid` plan this fleet without broadcasts.
        """
        from cachecast.gateway.gateway import Gateway
        from cachecast.gateway.options import GatewayOptions

        return Gateway(self._client, GatewayOptions(**given_in(GatewayOptions, locals())), insecure)

    def holdings(self) -> dict[str, dict[str, Ranges]]:
        """For each agent, the byte ranges that it last reported, by file name."""
        return self._client.call(control.GetHoldings())

    def events(self, after: int = 0) -> list[Event]:
        """What has happened since the event with this serial number, up to the last 10,000 events."""
        return self._client.call(control.GetEvents(after))

    def wait_for_event(self, kind: str, *, agent: str | None = None, after: int = 0) -> Event:
        """The first such event after this serial number, or else of this run of the controller, once there is one.

        A `converged` event counts only while it still holds, so an old one cannot end a new wait.
        """
        if kind not in EVENT_KINDS:
            raise InputError(f"There is no event of the kind {kind!r}. The kinds are {', '.join(EVENT_KINDS)}.")
        agent = None if agent is None else self._name_of(agent)
        if agent and kind in ("replaced", "kept", "converged", "refused"):
            raise InputError(f"A {kind!r} event is about the whole fleet. Leave the agent out.")
        found: list[Event] = []
        seen = after

        def has_come(status: Status) -> bool:
            nonlocal seen
            if kind == "converged" and not status.converged:
                return False
            # A controller that is restarting is waited for too.
            with contextlib.suppress(NoController, FleetError):
                is_stale = kind == "converged" or not after
                events = self.events(max(seen, status.first_serial - 1 if is_stale else 0))
                found.extend(event for event in events if event.kind == kind and agent in (None, event.agent))
                seen = events[-1].serial if events else seen
            return bool(found)

        with self._explaining():
            try:
                self._client.wait_until(has_come, self.timeout)
            except NotConverged as error:
                message = f"No {kind!r} event came" + (
                    f". {error}" if self._client.is_virtual else f" in {self.timeout:g} s."
                )
                raise NotConverged(message, error.status) from None
        return found[-1 if kind == "converged" else 0]

    def _name_of(self, agent: object) -> str:
        return agent_name(tx_number(_spelled(agent), self._transmitters()))

    def _transmitters(self) -> int:
        return network_of(self.status()).transmitters

    def _follow_members(self) -> None:
        """A testbed starts and stops agents to match."""

    def _steer(self, command: control.Steer, wait: bool) -> Decision:
        return self._settled(self._client.steer(command), wait)

    def _settled(self, accepted: Accepted, wait: bool) -> Decision:
        with self._explaining():
            return self._client.settle(accepted, self.timeout) if wait else accepted.decision

    def _explaining(self) -> contextlib.AbstractContextManager[None]:
        """A context for each wait, in which a testbed adds its logs to the error."""
        return contextlib.nullcontext()
