"""Serves one round of requests, a chunk of every file at a time, and compares what users decode with the library."""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

import numpy as np

from cachecast.radio.caches.interface import recall_whole
from cachecast.radio.chunk import Chunk
from cachecast.radio.code import Code
from cachecast.radio.orders import Silence
from cachecast.radio.outbox import Outbox
from cachecast.radio.radio import Radio
from cachecast.radio.report import UserResult
from cachecast.radio.workload import Wanted, Workload, divide
from controller.delivery.service import BROADCAST
from protocol import ranges
from protocol.control import Location
from protocol.errors import FleetError
from protocol.messages import agent_name

# All users' chunks together: the size to aim for, and the size never to pass if a chunk can be smaller.
_USUAL_BYTES = 16 << 20
_MOST_BYTES = 512 << 20
# Runs round up to whole bytes, which at this depth costs under half a percent.
_BYTES_PER_SUBFILE = 256
_READ_BYTES = 16 << 20
_ATTEMPTS = 60
_FAILURES_BEFORE_SHUNNING = 5
_RETRY_SECONDS = 0.02


@dataclass
class Outcome:
    users: list[UserResult] = field(default_factory=list)
    # The files of which some byte has no live holder.
    unavailable: set[str] = field(default_factory=set)
    # The closed form, in bytes' time.
    predicted: float = 0.0


class RoundOnAir:
    def __init__(
        self,
        radio: Radio,
        code: Code,
        *,
        number: int,
        names: list[str | None],
        requests: list[Wanted | None],
        out: Path | None,
    ) -> None:
        self._radio = radio
        self._code = code
        self._number = number
        self._names = names
        self._requests = requests
        self._files = [wanted and wanted.file for wanted in requests]
        self._outbox = Outbox(out / str(number), names) if out else None
        self._outcome = Outcome()
        # Users who will not get their file, and why.
        self._lost: dict[int, str] = {}
        self._wrong_bytes: Counter[int] = Counter()

    def serve(self) -> Outcome:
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
        return self._outcome

    def _spare_the_weak(self, longest: int) -> None:
        """A repeated file is not broadcast to a user whom only a beam can reach."""
        if self._radio.fading.is_even:
            return
        weak = self._code.unreachable(divide(self._requests, 0, longest))
        spared = {wanted.file.digest for user in weak if (wanted := self._requests[user]) and wanted.way == BROADCAST}
        self._requests = [
            wanted._replace(way=wanted.file.group) if wanted and wanted.file.digest in spared else wanted
            for wanted in self._requests
        ]

    def _chunk_bytes(self) -> int:
        subfiles = math.lcm(*{wanted.caches.subfiles for wanted in self._requests if wanted and wanted.caches})
        one_byte_each = len(self._names) * subfiles
        depth = min(max(_BYTES_PER_SUBFILE, _USUAL_BYTES // one_byte_each), _MOST_BYTES // one_byte_each)
        return max(1, depth) * subfiles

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
        filled = 0
        for batch in ranges.batches(((digest, start, end) for digest, end in ends.items()), _READ_BYTES):
            content = np.frombuffer(self._radio.agents.read(batch), np.uint8)
            library[filled : filled + len(content)] = content
            filled += len(content)
        return Chunk(
            start=start,
            ends=ends,
            library=library,
            library_at=dict(zip(ends, offsets, strict=False)),
            received=np.zeros(sizes.sum(), dtype=np.uint8),
            received_at=sizes.cumsum() - sizes,
            shares={file.digest: file.cached for file in files if file and file.cached is not None},
        )

    def _send_until_heard(self, chunk: Chunk, stop: int) -> None:
        """Holders can die or move on in mid-air. The chunk is then sent again by those that are left."""
        failures: Counter[int] = Counter()
        for attempt in range(_ATTEMPTS):
            located = self._radio.agents.locate(self._names) if attempt or chunk.start else self._files
            if [file and file.digest for file in located] != [file and file.digest for file in self._files]:
                raise FleetError("A requested file was edited during delivery. Deliver again.")
            pairs = zip(self._requests, self._wanted(located), strict=True)
            workload = divide(
                [wanted._replace(file=file) if wanted and file else None for wanted, file in pairs],
                chunk.start,
                stop,
                shunned={tx for tx, count in failures.items() if count >= _FAILURES_BEFORE_SHUNNING},
                usable=self._code.usable,
            )
            try:
                return self._send(chunk, workload)
            except Silence as silence:
                failures.update(silence.reasons.keys())
                reasons = "; ".join(f"{agent_name(tx)}: {why}" for tx, why in silence.reasons.items())
                self._radio.agents.pause(_RETRY_SECONDS)
        raise FleetError(f"Transmitters kept failing to send ({reasons}). Check `cachecast status`.")

    def _send(self, chunk: Chunk, workload: Workload) -> None:
        unreachable = self._code.unreachable(workload)
        workload = workload.without(unreachable)
        self._lost |= self._code.send(chunk, workload) | unreachable
        self._lost |= dict.fromkeys(workload.uncovered, "some of its bytes have no live holder")
        for caches, passes in workload.passes.items():
            caches.recall(chunk, [job for jobs in passes for job in jobs])
        for part in workload.at_hand:
            recall_whole(chunk, part)
        self._outcome.unavailable |= {str(self._names[user]) for user in workload.uncovered}
        self._outcome.predicted += workload.airtime()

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
