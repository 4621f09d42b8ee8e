"""Sends a round of segments through the radio, which takes each for a small file of its own."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from blake3 import blake3
from msgspec.structs import replace

from cachecast.fleet.client import Client
from cachecast.fleet.rpc import ControllerGone, NoAnswer
from cachecast.gateway.options import GatewayOptions
from cachecast.radio.delivery import deliver_round
from cachecast.radio.options import DeliveryOptions
from controller.delivery.topology import Topology
from controller.network import caching, network_of
from protocol import ranges
from protocol.control import Location, Serve
from protocol.errors import FleetError
from protocol.host import clock
from protocol.messages import Signal, Transmit, TransmitCoded
from protocol.ranges import Span
from protocol.results import Status

_STATUS_SECONDS = 1.0
_UNSERVED = "no live holder of its file can reach this user"


class Segment(NamedTuple):
    """Bytes of the version of a file that has this digest."""

    user: int
    name: str
    digest: bytes
    start: int
    size: int


class SentRound(NamedTuple):
    """What users have decoded, why the others have not, whose file has been edited, and how long that is to take."""

    contents: dict[int, bytes]
    reasons: dict[int, str]
    edited: set[int]
    seconds: float | None


class SegmentRadio:
    """The radio that sends a gateway's rounds of segments. One thread at a time may use it."""

    def __init__(self, client: Client, options: GatewayOptions) -> None:
        self._client = client
        self._options = options
        self._seeds = itertools.count()
        self._status: Status
        self._asked_at = -math.inf
        self._topology: Topology | None = None
        self._topology_of: object = None

    def send(self, segments: Sequence[Segment]) -> SentRound:
        """Serves a round. Where it fails as a whole, its segments go singly, so that one bad file fails no other."""
        try:
            return self._send(segments)
        except (ControllerGone, NoAnswer):
            raise
        except FleetError as error:
            self._asked_at = -math.inf
            if len(segments) == 1:
                return SentRound({}, {segments[0].user: str(error)}, set(), None)
        parts = [self.send([segment]) for segment in segments]
        return SentRound(
            contents={user: content for part in parts for user, content in part.contents.items()},
            reasons={user: reason for part in parts for user, reason in part.reasons.items()},
            edited={user for part in parts for user in part.edited},
            seconds=sum(part.seconds or 0.0 for part in parts) or None,
        )

    def _send(self, segments: Sequence[Segment]) -> SentRound:
        options = self._options
        self._refresh()
        by_user = {segment.user: segment for segment in segments}
        everyone = [by_user.get(user) for user in range(max(by_user) + 1)]
        served = self._client.call(
            Serve(
                names=[segment and segment.name for segment in everyone],
                unknown_fail=True,
                segments=[(segment.start, segment.size) if segment else (0, 0) for segment in everyone],
                snr_db=options.snr_db,
                is_timed=not options.fec,
                bandwidth=options.bandwidth,
            )
        )
        reasons = dict.fromkeys(served.failed_users, _UNSERVED)
        sent = {user: segment for user, segment in by_user.items() if user not in reasons}
        if not sent:
            return SentRound({}, reasons, set(), None)
        files = _SegmentFiles(self._client, self._status, self._topology, sent, served.ways)
        names = [str(user) if user in sent else None for user in range(max(sent) + 1)]
        report, decoded = deliver_round(files, self._delivery_options(), names)
        seconds = report.seconds if options.fec else served.seconds
        return SentRound(
            contents={
                user: content[-sent[user].size :] for user, content in decoded.items() if user not in files.edited
            },
            reasons=reasons | {user.user: user.reason for user in report.users if not user.arrived},
            edited=files.edited,
            seconds=(report.backhaul_seconds or None) if seconds is None else seconds,
        )

    def _refresh(self) -> None:
        if clock.real() < self._asked_at + _STATUS_SECONDS:
            return
        self._status = self._client.status()
        self._asked_at = clock.real()
        place = self._status.first_serial, self._status.slots
        if self._options.fec and place != self._topology_of:
            self._topology = self._client.topology(self._status)
            self._topology_of = place

    def _delivery_options(self) -> DeliveryOptions:
        """The radio's options for a round.

        Without a code there is no noise, and the place shows only in the time that is waited.
        """
        options = self._options
        if not options.fec:
            return DeliveryOptions(seed=next(self._seeds))
        return DeliveryOptions(
            seed=next(self._seeds),
            fec=True,
            snr_db=self._status.snr_db if options.snr_db is None else options.snr_db,
            bandwidth=options.bandwidth,
            power=self._status.plan.power,
        )


class _SegmentFiles:
    """A fleet as the radio sees it, in which the file that is named for a user is that user's segment.

    Such a file begins at a multiple of the number of subfiles, so that each of its bytes stays in its subfile.
    """

    def __init__(
        self,
        client: Client,
        status: Status,
        topology: Topology | None,
        segments: dict[int, Segment],
        pass_numbers: list[int],
    ) -> None:
        self.calls_at_once = client.calls_at_once
        self.sample_pool = client.sample_pool
        self.pause = client.pause
        self.draw = client.draw
        self.forget_misses = client.forget_misses
        self.edited: set[int] = set()
        self._client = client
        self._status = status
        self._network = network_of(status)
        self._topology = topology
        self._segments = segments
        self._pass_numbers = pass_numbers
        # By a segment's own digest, its file's and its first byte there.
        self._origins: dict[bytes, tuple[bytes, int]] = {}

    def status(self) -> Status:
        return self._status

    def topology(self, status: Status) -> Topology | None:
        return self._topology

    def pass_numbers(self, names: list[str | None], status: Status) -> list[int]:
        return self._pass_numbers[: len(names)]

    def advice(self, rounds: list[list[str | None]], status: Status) -> list[str]:
        return []

    def locate(self, names: list[str | None]) -> list[Location | None]:
        segments = [None if name is None else self._segments[int(name)] for name in names]
        files = self._client.locate([segment and segment.name for segment in segments])
        return [segment and file and self._cut(file, segment) for segment, file in zip(segments, files, strict=True)]

    def _cut(self, file: Location, segment: Segment) -> Location:
        if file.digest != segment.digest:
            self.edited.add(segment.user)
            return Location(b"", size=0, group=0, cut=0, holders={})
        share = self._network.rx_cache if file.cached is None else file.cached
        first = segment.start - segment.start % (caching(self._network, share).subfiles if share < 1 else 1)
        stop = segment.start + segment.size
        digest = blake3(file.digest + f"{first} {stop}".encode()).digest()
        self._origins[digest] = (file.digest, first)
        inside = {tx: ranges.without(held, ranges.without(held, ((first, stop),))) for tx, held in file.holders.items()}
        holders = {tx: tuple((low - first, high - first) for low, high in held) for tx, held in inside.items() if held}
        cut = min(max(file.cut, first), stop) - first
        return replace(file, digest=digest, size=stop - first, cut=cut, holders=holders)

    def read(self, spans: list[Span]) -> bytes:
        in_files = [self._in_file(*span) for span in spans]
        return b"".join(map(self._client.read, ranges.batches(in_files, sum(stop - start for _, start, stop in spans))))

    def _in_file(self, digest: bytes, start: int, stop: int) -> Span:
        real, first = self._origins[digest]
        return real, first + start, first + stop

    def fetch_misses(self, token: str, misses: list[tuple[int, Span]]) -> list[str]:
        return self._client.fetch_misses(token, [(tx, self._in_file(*span)) for tx, span in misses])

    def radiate(self, orders: dict[int, Transmit | TransmitCoded]) -> dict[int, Signal]:
        return self._client.radiate({tx: self._for_files(order) for tx, order in orders.items()})

    def _for_files(self, order: Transmit | TransmitCoded) -> Transmit | TransmitCoded:
        if isinstance(order, Transmit):
            streams = []
            for stream in order.streams:
                digest, start, stop = self._in_file(stream.digest, stream.start, stream.stop)
                streams.append(replace(stream, digest=digest, start=start, stop=stop))
            return replace(order, streams=streams)
        blocks = []
        for block in order.blocks:
            digest, shift = self._origins[block.digest]
            start = block.start + shift
            blocks.append(
                replace(block, digest=digest, start=start, stop=block.stop + shift, first=block.first + shift)
            )
        return replace(order, blocks=blocks)
