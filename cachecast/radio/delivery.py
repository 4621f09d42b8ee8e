"""Serves rounds of requests on a running fleet, and compares what users decode with the library."""

import hashlib
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain
from pathlib import Path
from urllib.parse import quote

import numpy as np

from cachecast.client import Client
from cachecast.radio.air import Air, Chunk, Silence
from cachecast.radio.channel import Channel
from cachecast.radio.report import DeliveryReport
from controller.delivery.schedule import Part, schedule
from controller.network import Network
from controller.placement.holders import segments
from protocol import ranges, subfiles
from protocol.control import Draw, Locate, Location, Read
from protocol.errors import FleetError, InputError
from protocol.messages import Modulation, agent_name
from protocol.modulation import BITS, constellation
from protocol.results import Status

# All users' chunks together: the size to aim for, and the size never to pass if a chunk can be smaller.
_USUAL_BYTES, _MOST_BYTES = 16 << 20, 512 << 20
# Runs round up to whole bytes, which at this depth costs under half a percent.
_BYTES_PER_SUBFILE = 256
_READ_BYTES = 16 << 20
_ATTEMPTS, _FAILURES_BEFORE_SHUNNING = 60, 5
MAX_LINKS = 10**8


@dataclass
class _Totals:
    requests: int = 0
    decoded: int = 0
    on_air: int = 0
    served: int = 0
    predicted: float = 0.0
    wrong_symbols: int = 0
    unavailable: set[str] = field(default_factory=set)


def network_of(status: Status) -> Network:
    return Network(**status.network)  # type: ignore[arg-type]


def deliver(
    client: Client,
    *,
    rounds: int | None = None,
    seed: int = 0,
    requests: Sequence[str] | None = None,
    snr_db: float | None = None,
    modulation: Modulation = "256qam",
    out: Path | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> DeliveryReport:
    status = client.status()
    network = network_of(status)
    if (rounds is not None and rounds < 1) or seed < 0 or (requests is not None and not len(requests)):
        raise InputError("Give at least one round and one request, and a --seed of 0 or more.")
    if modulation not in BITS or not -100 <= (snr_db or 0) <= 300:
        raise InputError(f"--modulation is one of {', '.join(BITS)}, and --snr-db from -100 to 300.")
    if network.subfiles > subfiles.MAX_SUBFILES or network.users * network.transmitters > MAX_LINKS:
        raise InputError(
            f"Delivery handles {subfiles.MAX_SUBFILES:,} subfiles, and {MAX_LINKS:,} for users × transmitters. "
            "Use fewer states or users."
        )
    if requests is not None:
        rounds = min(rounds or len(requests), math.ceil(len(requests) / network.users))
        # A name with no file is refused before anything is sent.
        client.call(Locate(list(set(requests[: rounds * network.users]))), list[Location])
    totals, rounds = _Totals(), rounds or 1
    for number in range(rounds):
        progress(number, rounds)
        if requests is None:
            names = client.call(Draw(seed, number), list[str])
        else:
            names = list(requests[number * network.users : (number + 1) * network.users])
        channel = Channel(len(names), network.transmitters, snr_db, seed, number)
        _Round(client, network, channel, modulation, names, out and out / str(number), totals).serve()
    unit = status.plan.mean_file_bytes * rounds
    return DeliveryReport(
        rounds=rounds,
        requests=totals.requests,
        decoded=totals.decoded,
        airtime=totals.on_air / unit,
        predicted_airtime=totals.predicted / unit,
        users_at_once=totals.served / max(1, totals.on_air),
        symbol_error_rate=totals.wrong_symbols / max(1, totals.served * constellation(modulation).per_byte),
        file_error_rate=1 - totals.decoded / totals.requests,
        unavailable=sorted(totals.unavailable),
    )


class _Round:
    def __init__(
        self,
        client: Client,
        network: Network,
        channel: Channel,
        modulation: Modulation,
        names: list[str],
        out: Path | None,
        totals: _Totals,
    ) -> None:
        self.client, self.network, self.channel, self.modulation = client, network, channel, modulation
        self.names, self.out, self.totals = names, out, totals
        self.files = self._locate()
        self.lost: set[int] = set()
        self.garbled: set[int] = set()

    def serve(self) -> None:
        """A chunk of every file at a time, so that memory does not grow with their size."""
        row = len(self.names) * self.network.subfiles
        depth = max(1, min(max(_BYTES_PER_SUBFILE, _USUAL_BYTES // row), _MOST_BYTES // row))
        longest, step = max(file.size for file in self.files), depth * self.network.subfiles
        for start in range(0, max(1, longest), step):
            chunk = self._load(start, start + step)
            self._send_until_heard(chunk, start + step)
            self._check(chunk, start + step)
        for user in self.lost if self.out else ():
            self._path(user).unlink(missing_ok=True)
        self.totals.requests += len(self.names)
        self.totals.decoded += len(self.names) - len(self.lost | self.garbled)
        self.totals.unavailable |= {self.names[user] for user in self.lost}

    def _locate(self) -> list[Location]:
        distinct = list(dict.fromkeys(self.names))
        found = dict(zip(distinct, self.client.call(Locate(distinct), list[Location]), strict=True))
        return [found[name] for name in self.names]

    def _load(self, start: int, stop: int) -> Chunk:
        sizes = np.array([file.size for file in self.files]).clip(start, stop) - start
        ends = {file.digest: min(stop, file.size) for file in self.files if file.size > start}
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
            located = self._locate() if attempt or chunk.start else self.files
            if [file.digest for file in located] != [file.digest for file in self.files]:
                raise FleetError("A requested file was edited during delivery. Deliver again.")
            shunned = {tx for tx, count in failures.items() if count >= _FAILURES_BEFORE_SHUNNING}
            try:
                return self._send(chunk, stop, located, shunned)
            except Silence as silence:
                failures.update(silence.reasons.keys())
                reasons = "; ".join(f"{agent_name(tx)}: {why}" for tx, why in silence.reasons.items())
                time.sleep(0.02)
        raise FleetError(f"Transmitters kept failing to send ({reasons}). Check `cachecast status`.")

    def _send(self, chunk: Chunk, stop: int, located: list[Location], shunned: set[int]) -> None:
        passes, broadcasts, lost = divide(located, chunk.start, stop, shunned, self.lost)
        air = Air(self.client, self.network, self.channel, self.modulation, chunk)
        schedules = [schedule(self.network, jobs) for jobs in passes]
        for part, users in broadcasts.items():
            air.broadcast(part, np.array(users))
        longest = min(stop, max(file.size for file in located)) - chunk.start
        air.send(list(chain.from_iterable(one.ticks for one in schedules)), longest)
        air.recall([part for jobs in passes for job in jobs for part in job], longest)
        self.lost |= lost
        self.totals.on_air += air.on_air
        self.totals.served += air.served
        self.totals.predicted += sum(one.predicted for one in schedules) + sum(p.stop - p.start for p in broadcasts)

    def _check(self, chunk: Chunk, stop: int) -> None:
        points = constellation(self.modulation)
        for user, file in enumerate(self.files):
            size = min(stop, file.size) - chunk.start
            if user in self.lost or (size <= 0 and chunk.start):
                continue
            got = chunk.received[chunk.received_at[user] :][:size]
            sent = chunk.library[chunk.library_at.get(file.digest, 0) :][:size]
            if not np.array_equal(got, sent):
                self.garbled.add(user)
                self.totals.wrong_symbols += int((points.labels(got) != points.labels(sent)).sum())
            if self.out:
                self._path(user).parent.mkdir(parents=True, exist_ok=True)
                with self._path(user).open("ab" if chunk.start else "wb") as written:
                    written.write(got.data)

    def _path(self, user: int) -> Path:
        return Path(self.out or "", str(user), *map(_harmless, self.names[user].strip("/").split("/")))


def divide(
    files: Sequence[Location], start: int, stop: int, shunned: set[int], skipped: set[int]
) -> tuple[list[list[list[Part]]], dict[Part, list[int]], set[int]]:
    """Sorts a chunk into the jobs of each pass, the broadcasts with their users, and the users out of luck."""
    passes: dict[tuple[int, bool], dict[int, list[Part]]] = {}
    broadcasts: dict[Part, list[int]] = {}
    lost = set()
    for user, file in enumerate(files):
        end = min(stop, file.size)
        if user in skipped or end <= start:
            continue
        holders = {tx: held for tx, held in file.holders.items() if tx not in shunned}
        stretches = [s for s in segments(holders, (start, file.cut, end)) if start <= s[0] < end]
        if not all(txs for _, _, txs in stretches):
            lost.add(user)
            continue
        for low, high, txs in stretches:
            part = Part(user, file.digest, low, high, tuple(sorted(txs)))
            if file.group == 0:
                broadcasts.setdefault(part._replace(user=0), []).append(user)
            else:
                passes.setdefault((file.group, low < file.cut), {}).setdefault(user, []).append(part)
    return [list(jobs.values()) for jobs in passes.values()], broadcasts, lost


def _harmless(component: str) -> str:
    """Generated files can be named anything, but what is written must stay inside the output folder."""
    if len(component.encode()) > 255:
        return quote(component[:15]) + "-" + hashlib.sha256(component.encode()).hexdigest()[:16]
    if component in ("", ".", "..") or "\0" in component:
        return quote(component).replace(".", "%2E") or "%2F"
    return os.fsdecode(component.encode())
