"""Serves one round of requests, a chunk of every file at a time, and compares what users decode with the library."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from cachecast.radio.caches.interface import recall_whole
from cachecast.radio.chunk import Chunk
from cachecast.radio.code import Code
from cachecast.radio.misses import RoundMisses
from cachecast.radio.orders import Silence, call_for_each
from cachecast.radio.outbox import Outbox
from cachecast.radio.radio import Radio
from cachecast.radio.report import UserResult
from cachecast.radio.transmissions import Transmissions, Wanted, divide
from controller.delivery.served import BROADCAST
from controller.scheduling.pieces import chunk_bytes
from protocol import ranges
from protocol.array_types import ByteArray
from protocol.control import Location
from protocol.errors import FleetError
from protocol.messages import NO_ANSWER, agent_name

# A larger answer would not fit the memory that the allocator keeps, and the kernel would have to map it anew.
_READ_BYTES = 3 << 20
_ATTEMPTS = 60
_FAILURES_BEFORE_SHUNNING = 5
_RETRY_SECONDS = 0.02
_READ_ATTEMPTS = 3


class Edited(Exception):
    """A requested file is served in another version than the round began with."""


@dataclass
class RoundOutcome:
    users: list[UserResult] = field(default_factory=list)
    # The files of which some byte has no live holder.
    unavailable: set[str] = field(default_factory=set)
    # The closed form, in bytes' time.
    predicted: float = 0.0
    # The transmitters that were connected but did not answer, and so were left out.
    silent: set[int] = field(default_factory=set)
    # The requests that were misses, and by transmitter the bytes that it fetched for them.
    misses: int = 0
    backhaul_bytes: Counter[int] = field(default_factory=Counter)


class RoundOnAir:
    def __init__(
        self,
        radio: Radio,
        code: Code,
        *,
        number: int,
        names: list[str | None],
        requests: list[Wanted | None],
        outbox: Outbox | None,
        misses: RoundMisses | None,
    ) -> None:
        self._misses = misses
        self._radio = radio
        self._code = code
        self._number = number
        self._names = names
        self._requests = requests
        self._files = [wanted and wanted.file for wanted in requests]
        self._outbox = outbox
        self._outcome = RoundOutcome()
        # Users who will not get their file, and why.
        self._lost: dict[int, str] = {}
        self._wrong_bytes: Counter[int] = Counter()

    def serve(self) -> RoundOutcome:
        self._code.begin_round(self._radio)
        longest = max((file.size for file in self._files if file), default=0)
        self._spare_the_weak(longest)
        step = self._chunk_bytes()
        for start in range(0, max(1, longest), step):
            chunk = self._load(start, start + step)
            self._send_until_heard(chunk, start + step)
            self._check(chunk, start + step)
        if self._outbox:
            self._outbox.discard(self._lost)
        self._outcome.users = [self._result(user, name) for user, name in enumerate(self._names) if name is not None]
        if self._misses:
            self._outcome.misses = len(self._misses.users)
            self._outcome.backhaul_bytes = self._misses.bytes_by_tx
        return self._outcome

    def _spare_the_weak(self, longest: int) -> None:
        """A repeated file is not broadcast to a user whom only a beam can reach."""
        if self._radio.fading.is_even:
            return
        requests = self._misses.as_planned(self._requests) if self._misses else self._requests
        weak = self._code.unreachable(divide(requests, 0, longest))
        spared = {
            wanted.file.digest for user in weak if (wanted := self._requests[user]) and wanted.pass_number == BROADCAST
        }
        self._requests = [
            wanted._replace(pass_number=wanted.file.group) if wanted and wanted.file.digest in spared else wanted
            for wanted in self._requests
        ]

    def _chunk_bytes(self) -> int:
        subfiles = math.lcm(*{wanted.caches.subfiles for wanted in self._requests if wanted and wanted.caches})
        usual = chunk_bytes(len(self._names), subfiles)
        most = self._misses and self._misses.most_chunk_bytes(self._requests)
        return min(usual, subfiles * max(1, most // subfiles)) if most else usual

    def _result(self, user: int, name: str) -> UserResult:
        reason = self._lost.get(user, "")
        if not reason and user in self._wrong_bytes:
            reason = f"{self._wrong_bytes[user]:,} of its bytes were decoded wrongly"
        seconds = None if reason else self._code.seconds_of(user)
        return UserResult(self._number, user, name, arrived=not reason, reason=reason, seconds=seconds)

    def _wanted(self, files: list[Location | None]) -> list[Location | None]:
        return [None if user in self._lost else file for user, file in enumerate(files)]

    def _load(self, start: int, stop: int) -> Chunk:
        files = self._wanted(self._files)
        sizes = np.array([file.size if file else 0 for file in files]).clip(start, stop) - start
        ends = {file.digest: min(stop, file.size) for file in files if file and file.size > start}
        offsets = accumulate((end - start for end in ends.values()), initial=0)
        library = np.empty(sum(ends.values()) - start * len(ends), dtype=np.uint8)
        self._fill(library, [(digest, start, end) for digest, end in ends.items()])
        return Chunk(
            start=start,
            ends=ends,
            library=library,
            library_at=dict(zip(ends, offsets, strict=False)),
            received=np.zeros(sizes.sum(), dtype=np.uint8),
            received_at=sizes.cumsum() - sizes,
            shares={file.digest: file.cached for file in files if file and file.cached is not None},
        )

    def _fill(self, library: ByteArray, spans: list[ranges.Span]) -> None:
        """Reads the spans into the array, end to end."""
        batches = list(ranges.batches(spans, _READ_BYTES))
        sizes = [sum(stop - start for _, start, stop in batch) for batch in batches]
        rooms = np.split(library, list(accumulate(sizes)))

        def read(number: int) -> None:
            rooms[number][:] = np.frombuffer(self._read(batches[number]), np.uint8)

        call_for_each(self._radio.agents, read, range(len(batches)))

    def _read(self, spans: list[ranges.Span]) -> bytes:
        """An edited file's old bytes come from the caches, where they may just be moving or giving way."""
        for _ in range(_READ_ATTEMPTS - 1):
            try:
                return self._radio.agents.read(spans)
            except FleetError:
                self._locate_again()
        return self._radio.agents.read(spans)

    def _locate_again(self) -> list[Location | None]:
        located = self._radio.agents.locate(self._names)
        if [file and file.digest for file in located] != [file and file.digest for file in self._files]:
            raise Edited
        return located

    def _send_until_heard(self, chunk: Chunk, stop: int) -> None:
        """Holders can die or move on in mid-air. The chunk is then sent again by those that are left."""
        failures: Counter[int] = Counter()
        for attempt in range(_ATTEMPTS):
            located = self._locate_again() if attempt or chunk.start else self._files
            failing = {tx for tx, count in failures.items() if count >= _FAILURES_BEFORE_SHUNNING}
            pairs = zip(self._requests, self._wanted(located), strict=True)
            requests = [wanted._replace(file=file) if wanted and file else None for wanted, file in pairs]
            shunned = failing | self._outcome.silent
            try:
                with self._with_misses(requests, chunk.start, stop, shunned) as held:
                    return self._send(chunk, divide(held, chunk.start, stop, shunned=shunned, usable=self._code.usable))
            except Silence as silence:
                failures.update(silence.reasons.keys())
                self._outcome.silent |= {tx for tx, why in silence.reasons.items() if why == NO_ANSWER}
                reasons = "; ".join(f"{agent_name(tx)}: {why}" for tx, why in silence.reasons.items())
                self._radio.agents.pause(_RETRY_SECONDS)
        raise FleetError(f"Transmitters kept failing to send ({reasons}). Check `cachecast status`.")

    @contextlib.contextmanager
    def _with_misses(
        self, requests: list[Wanted | None], start: int, stop: int, shunned: set[int]
    ) -> Iterator[list[Wanted | None]]:
        """The requests, with a holder for each miss that could be fetched."""
        if self._misses is None:
            yield requests
            return
        with self._misses.carried(requests, start, stop, shunned) as (held, lost):
            if lost:
                # An edit takes the old bytes out of the library, and then the round must start again.
                self._locate_again()
            self._lost |= lost
            self._outcome.unavailable |= {str(self._names[user]) for user in lost}
            yield held

    def _send(self, chunk: Chunk, transmissions: Transmissions) -> None:
        unreachable = self._code.unreachable(transmissions)
        transmissions = transmissions.without(unreachable)
        self._lost |= self._code.send(chunk, transmissions) | unreachable
        self._lost |= dict.fromkeys(transmissions.uncovered, "some of its bytes have no live holder")
        for caches, passes in transmissions.passes.items():
            caches.recall(chunk, [job for jobs in passes for job in jobs])
        for part in transmissions.at_hand:
            recall_whole(chunk, part)
        self._outcome.unavailable |= {str(self._names[user]) for user in transmissions.uncovered}
        self._outcome.predicted += transmissions.airtime()

    def _check(self, chunk: Chunk, stop: int) -> None:
        for user, file in enumerate(self._wanted(self._files)):
            # An empty file has one chunk too, so that it is written.
            if file is None or 0 < chunk.start >= file.size:
                continue
            size = min(stop, file.size) - chunk.start
            received = chunk.received[chunk.received_at[user] :][:size]
            sent = chunk.library[chunk.library_at.get(file.digest, 0) :][:size]
            if not np.array_equal(received, sent):
                self._wrong_bytes[user] += int((received != sent).sum())
                self._code.note_errors(received, sent)
            if self._outbox:
                self._outbox.write(user, received, is_first=not chunk.start)
