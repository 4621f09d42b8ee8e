"""Serves one round of requests, a chunk of every file at a time, and compares what users decode with the library."""

import hashlib
import os
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, chain
from pathlib import Path
from urllib.parse import quote

import numpy as np

from cachecast.client import Client
from cachecast.radio.air import Channel
from cachecast.radio.caches import Chunk, recall
from cachecast.radio.fec.scheduler import Scheduler
from cachecast.radio.fec.sender import MAX_ATTEMPTS, CodedAir, Hopeless
from cachecast.radio.orders import Silence
from cachecast.radio.parts import Parts, divide
from cachecast.radio.report import UserResult
from cachecast.radio.uncoded.sender import UncodedAir
from controller.delivery.link import Link
from controller.delivery.schedule import ticks_of
from controller.network import Network
from protocol import ranges, subfiles
from protocol.control import Locate, Location, Read
from protocol.errors import FleetError
from protocol.messages import Modulation, agent_name
from protocol.modulation import constellation

# All users' chunks together: the size to aim for, and the size never to pass if a chunk can be smaller.
_USUAL_BYTES, _MOST_BYTES = 16 << 20, 512 << 20
# Runs round up to whole bytes, which at this depth costs under half a percent.
_BYTES_PER_SUBFILE = 256
_READ_BYTES = 16 << 20
_ATTEMPTS, _FAILURES_BEFORE_SHUNNING = 60, 5


@dataclass
class Totals:
    """Over all rounds. `on_air`, `served` and `predicted` are in bytes' time."""

    users: list[UserResult] = field(default_factory=list)
    unavailable: set[str] = field(default_factory=set)
    on_air: float = 0
    served: float = 0
    predicted: float = 0.0
    wrong_symbols: int = 0
    symbols: int = 0
    stream_symbols: int = 0
    ideal_symbols: float = 0.0
    imperfect_symbols: float = 0.0
    blocks: int = 0
    retransmissions: int = 0
    payload: int = 0
    room: int = 0
    hopeless: str = ""


def locate(client: Client, names: list[str | None]) -> list[Location | None]:
    distinct = [name for name in dict.fromkeys(names) if name is not None]
    found = dict(zip(distinct, client.call(Locate(distinct), list[Location]), strict=True))
    return [None if name is None else found[name] for name in names]


@dataclass
class Round:
    """With a `scheduler`, delivery is coded. `repeated` files are broadcast, whatever their group."""

    client: Client
    network: Network
    number: int
    names: list[str | None]
    files: list[Location | None]
    repeated: set[bytes]
    channel: Channel
    modulation: Modulation
    scheduler: Scheduler | None
    out: Path | None
    totals: Totals
    advance: Callable[[int], None]
    # Users who will not get their file, and why. Those in `_garbled` get something.
    _lost: dict[int, str] = field(default_factory=dict)
    _garbled: Counter[int] = field(default_factory=Counter)

    def serve(self) -> None:
        row = len(self.names) * self.network.subfiles
        depth = max(1, min(max(_BYTES_PER_SUBFILE, _USUAL_BYTES // row), _MOST_BYTES // row))
        longest, step = max((file.size for file in self.files if file), default=0), depth * self.network.subfiles
        for start in range(0, max(1, longest), step):
            chunk = self._load(start, start + step)
            self._send_until_heard(chunk, start + step)
            self._check(chunk, start + step)
        for user in self._lost if self.out else ():
            self._path(user).unlink(missing_ok=True)
        why = {
            user: f"{count:,} of its bytes were decoded wrongly" for user, count in self._garbled.items()
        } | self._lost
        asking = ((user, name) for user, name in enumerate(self.names) if name is not None)
        self.totals.users += [
            UserResult(self.number, user, name, user not in why, why.get(user, "")) for user, name in asking
        ]
        self.totals.symbols += self.scheduler.clock if self.scheduler else 0

    def _wanted(self, files: list[Location | None]) -> list[Location | None]:
        return [None if user in self._lost else file for user, file in enumerate(files)]

    def _load(self, start: int, stop: int) -> Chunk:
        files = self._wanted(self.files)
        sizes = np.array([file.size if file else 0 for file in files]).clip(start, stop) - start
        ends = {file.digest: min(stop, file.size) for file in files if file and file.size > start}
        library_at = dict(zip(ends, accumulate((end - start for end in ends.values()), initial=0), strict=False))
        library = bytearray()
        for batch in ranges.batches(((digest, start, end) for digest, end in ends.items()), _READ_BYTES):
            library += b"".join(self.client.call(Read(batch), list[bytes]))
        received = np.zeros(sizes.sum(), dtype=np.uint8)
        return Chunk(start, np.frombuffer(library, np.uint8), library_at, received, sizes.cumsum() - sizes)

    def _send_until_heard(self, chunk: Chunk, stop: int) -> None:
        """Holders can die or move on in mid-air. The chunk is then sent again by those that are left."""
        failures: Counter[int] = Counter()
        for attempt in range(_ATTEMPTS):
            located = locate(self.client, self.names) if attempt or chunk.start else self.files
            if [file and file.digest for file in located] != [file and file.digest for file in self.files]:
                raise FleetError("A requested file was edited during delivery. Deliver again.")
            shunned = {tx for tx, count in failures.items() if count >= _FAILURES_BEFORE_SHUNNING}
            try:
                return self._send(chunk, divide(self._wanted(located), chunk.start, stop, self.repeated, shunned))
            except Silence as silence:
                failures.update(silence.reasons.keys())
                reasons = "; ".join(f"{agent_name(tx)}: {why}" for tx, why in silence.reasons.items())
                time.sleep(0.02)
        raise FleetError(f"Transmitters kept failing to send ({reasons}). Check `cachecast status`.")

    def _send(self, chunk: Chunk, parts: Parts) -> None:
        layout = subfiles.layout(self.network.states, self.network.states_per_subfile)
        longest = max((part.stop for part in parts.coded), default=chunk.start) - chunk.start
        if self.scheduler:
            self._send_coded(CodedAir(self.client, layout, self.scheduler, chunk, self.advance), parts)
        else:
            air = UncodedAir(self.client, self.network, self.channel, self.modulation, chunk, self.advance)
            for part, users in parts.broadcasts.items():
                air.broadcast(part, users)
            air.send(list(chain.from_iterable(ticks_of(self.network, jobs) for jobs in parts.passes)), longest)
            self.totals.on_air += air.on_air
            self.totals.served += air.served
        recall(layout, chunk, parts.coded, longest)
        self._lost |= dict.fromkeys(parts.lost, "some of its bytes have no live holder")
        self.totals.unavailable |= {str(self.names[user]) for user in parts.lost}
        self.totals.predicted += parts.airtime(self.network)

    def _send_coded(self, air: CodedAir, parts: Parts) -> None:
        totals, link = self.totals, air.scheduler.link
        try:
            if not totals.hopeless:
                air.send(parts.passes, parts.broadcasts)
        except Hopeless as error:
            totals.hopeless = f"the link is hopeless: {error}"
        if totals.hopeless:
            waiting = {part.user for part in parts.coded}.union(*parts.broadcasts.values())
            self._lost |= dict.fromkeys(waiting, totals.hopeless)
        self._lost |= dict.fromkeys(air.undecoded, f"a block failed its CRC {MAX_ATTEMPTS} times")
        totals.ideal_symbols += parts.ideal_symbols(self.network, Link(link.snr_db))
        totals.imperfect_symbols += parts.ideal_symbols(self.network, link) if link.csi_error else 0
        totals.stream_symbols += air.stream_symbols
        totals.blocks += air.blocks
        totals.retransmissions += air.retransmissions
        totals.payload += air.receivers.payload
        totals.room += air.receivers.room

    def _check(self, chunk: Chunk, stop: int) -> None:
        points = constellation(self.modulation)
        for user, file in enumerate(self._wanted(self.files)):
            if file is None or ((size := min(stop, file.size) - chunk.start) <= 0 and chunk.start):
                continue
            got = chunk.received[chunk.received_at[user] :][:size]
            sent = chunk.library[chunk.library_at.get(file.digest, 0) :][:size]
            if not np.array_equal(got, sent):
                self._garbled[user] += int((got != sent).sum())
                self.totals.wrong_symbols += int((points.labels(got) != points.labels(sent)).sum())
            if self.out:
                self._path(user).parent.mkdir(parents=True, exist_ok=True)
                with self._path(user).open("ab" if chunk.start else "wb") as written:
                    written.write(got.data)

    def _path(self, user: int) -> Path:
        steps = map(_harmless, str(self.names[user]).strip("/").split("/"))
        return Path(self.out or "", str(self.number), str(user), *steps)


def _harmless(component: str) -> str:
    """Generated files can be named anything, but what is written must stay inside the output folder."""
    if len(component.encode()) > 255:
        return quote(component[:15]) + "-" + hashlib.sha256(component.encode()).hexdigest()[:16]
    if component in ("", ".", "..") or "\0" in component:
        return quote(component).replace(".", "%2E") or "%2F"
    return os.fsdecode(component.encode())
