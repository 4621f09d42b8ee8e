"""Has one transmitter fetch each file of a round that no transmitter holds, a chunk at a time."""

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from cachecast.radio.agents import Antennas
from cachecast.radio.transmissions import Wanted
from controller.delivery.backhaul import best_heard, least_loaded
from controller.placement.holders import least_copies
from protocol.array_types import FloatArray
from protocol.errors import FleetError
from protocol.messages import MAX_TRANSIT_BYTES, NO_ANSWER, OFFLINE, agent_name

_TRIES = 3
# A round leaves as much room again for another that is on the air at the same time.
_BYTES_A_CHUNK = MAX_TRANSIT_BYTES // 2
_NO_FETCHER = "its file is a miss, and no live agent can fetch one"


class RoundMisses:
    """The misses of one round. `fetchers` may be asked to fetch, and `power` is as in a `Backhaul`."""

    def __init__(self, agents: Antennas, fetchers: Sequence[int], power: FloatArray | None) -> None:
        self._agents = agents
        self._fetchers = list(fetchers)
        self._power = power
        # By digest, how often each transmitter has failed to fetch it.
        self._failures: dict[bytes, Counter[int]] = defaultdict(Counter)
        self.users: set[int] = set()
        self.bytes_by_tx: Counter[int] = Counter()

    def most_chunk_bytes(self, requests: Sequence[Wanted | None]) -> int | None:
        """The bytes of each file that can be in transit together, or None if there are no misses."""
        missed = _users_by_miss(requests)
        return _BYTES_A_CHUNK // len(missed) if missed else None

    def as_planned(self, requests: Sequence[Wanted | None]) -> list[Wanted | None]:
        """The requests, as if each miss were held by the transmitter that is to fetch it."""
        return _held_by(requests, self._choose(requests, ()))

    @contextlib.contextmanager
    def carried(
        self, requests: Sequence[Wanted | None], start: int, stop: int, shunned: Collection[int]
    ) -> Iterator[tuple[list[Wanted | None], dict[int, str]]]:
        """Fetches bytes `start..stop` of each miss, for the length of the block.

        It gives the requests with their fetchers as holders, and for each user whose miss failed, the reason.
        """
        missed = _users_by_miss(requests)
        self.users.update(*missed.values())
        token = os.urandom(8).hex()
        asked: set[int] = set()
        try:
            carriers, problems = self._fetch(requests, (start, stop), shunned, token=token, asked=asked)
            lost = {user: problem for digest, problem in problems.items() for user in missed[digest]}
            yield [None if user in lost else each for user, each in enumerate(_held_by(requests, carriers))], lost
        finally:
            # Where the controller is gone, the agents forget by themselves.
            with contextlib.suppress(FleetError):
                if asked:
                    self._agents.forget_misses(token, sorted(asked))

    def _fetch(
        self,
        requests: Sequence[Wanted | None],
        span: tuple[int, int],
        shunned: Collection[int],
        *,
        token: str,
        asked: set[int],
    ) -> tuple[dict[bytes, int], dict[bytes, str]]:
        """By digest, who carries each miss, and why nobody carries the others. `asked` gets all who were asked."""
        start, stop = span
        sizes = {each.file.digest: each.file.size for each in requests if each}
        waiting = [digest for digest in _users_by_miss(requests) if sizes[digest] > start]
        carriers: dict[bytes, int] = {}
        problems = dict.fromkeys(waiting, _NO_FETCHER)
        while waiting and (chosen := self._choose(requests, shunned)):
            orders = [(chosen[digest], (digest, start, min(stop, sizes[digest]))) for digest in waiting]
            asked.update(tx for tx, _ in orders)
            for (tx, (digest, _, end)), problem in zip(orders, self._agents.fetch_misses(token, orders), strict=True):
                if problem:
                    problems[digest] = f"its file is a miss, which {agent_name(tx)} could not fetch: {problem}"
                    self._note_failure(digest, tx, problem)
                else:
                    carriers[digest] = tx
                    self.bytes_by_tx[tx] += end - start
                    del problems[digest]
            waiting = [digest for digest in problems if self._failures[digest].total() < _TRIES]
        return carriers, problems

    def _note_failure(self, digest: bytes, tx: int, problem: str) -> None:
        if problem in (OFFLINE, NO_ANSWER):
            self._fetchers = [other for other in self._fetchers if other != tx]
        else:
            self._failures[digest][tx] += 1

    def _choose(self, requests: Sequence[Wanted | None], shunned: Collection[int]) -> dict[bytes, int]:
        """Each miss's fetcher, by the rule that predictions use. One that has failed at it gives way to another."""
        missed = _users_by_miss(requests)
        fetchers = [tx for tx in self._fetchers if tx not in shunned]
        if not (missed and fetchers):
            return {}
        if self._power is None:
            size_of = {each.file.digest: each.file.size for each in requests if each}
            sizes = np.array([size_of[digest] for digest in missed], dtype=float)
            positions = least_loaded(np.zeros(len(missed), dtype=np.int64), sizes, len(fetchers))
        else:
            owners = np.repeat(np.arange(len(missed)), list(map(len, missed.values())))
            positions = best_heard(self._power[:, fetchers], owners, np.concatenate(list(missed.values())))
        in_turn = ([*fetchers[at:], *fetchers[:at]] for at in positions.tolist())
        return {
            digest: min(txs, key=self._failures[digest].__getitem__)
            for digest, txs in zip(missed, in_turn, strict=True)
        }


def _users_by_miss(requests: Sequence[Wanted | None]) -> dict[bytes, list[int]]:
    """The users of each file that needs the air, and has a byte with no live holder."""
    missed: dict[bytes, list[int]] = {}
    for user, wanted in enumerate(requests):
        if wanted and wanted.caches and wanted.file.size and not least_copies(wanted.file.holders, wanted.file.size):
            missed.setdefault(wanted.file.digest, []).append(user)
    return missed


def _held_by(requests: Sequence[Wanted | None], carriers: dict[bytes, int]) -> list[Wanted | None]:
    def held(wanted: Wanted) -> Wanted:
        file = wanted.file
        return wanted._replace(file=replace(file, cut=0, holders={carriers[file.digest]: ((0, file.size),)}))

    return [held(wanted) if wanted and wanted.file.digest in carriers else wanted for wanted in requests]
