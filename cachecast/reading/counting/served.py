"""The one rule for every server's log: a request counts if it is a GET that was answered 200, 206 or 304."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

from cachecast.reading.counting.batch import Batch
from cachecast.reading.counting.tally import Tally
from protocol.location import USER_AGENT

_PARTIAL = "206"
_SERVED = {"200", _PARTIAL, "304"}
_URL = re.compile(r"[a-zA-Z]{3,5}://(?:[^/@]*@)?([^/?]*)")


@dataclass(slots=True)
class LogEntry:
    """What a log lacks, or the reader has no use for, is None."""

    target: str
    method: str | None = None
    status: str | None = None
    host: str | None = None
    client: str | None = None
    time: float | None = None
    size: float | None = None
    # Its User-Agent, or any text that may hold it.
    user_agent: str | None = None


class ServedRequests:
    """Takes a log's lines, and passes on those that count. A name is the path, or for a proxy the whole URL."""

    def __init__(self, tally: Tally, *, named_by_query: Collection[str] = (), is_proxy: bool = False) -> None:
        self.tally = tally
        self._host = _host_name(tally.options.host or "")
        self._named_by_query = named_by_query
        self._is_proxy = is_proxy
        self._batch = Batch(tally)
        tally.is_trace = True
        tally.is_log = True

    def add_request_line(self, line: int, entry: LogEntry) -> None:
        """Adds an entry for a target that is a whole request line, such as `GET /a HTTP/1.1`."""
        words = entry.target.split(" ")
        if len(words) < 2:
            self.tally.skip(line, "not a log line")
            return
        entry.method = words[0]
        entry.target = " ".join(words[1:-1] or words[1:])
        self.add(line, entry)

    def add(self, line: int, entry: LogEntry) -> None:
        tally = self.tally
        target = entry.target
        url = None if target[:1] == "/" else _URL.match(target)
        if reason := _reason_to_skip(entry):
            tally.skip(line, reason)
            return
        if host := _host_name(url[1] if url else entry.host or ""):
            tally.note_host(host)
        if self._host and host != self._host:
            tally.skip(line, "for another host")
            return

        keeps_query = bool(tally.options.name_pattern) or target.partition("?")[0] in self._named_by_query
        if url and not self._is_proxy:
            target = target[url.end() :]
        name = target if keeps_query else target.partition("?")[0]
        is_partial = entry.status == _PARTIAL
        tally.shared.signs.on_served(name.partition("?")[0] if keeps_query else target, is_partial=is_partial)
        self._batch.add(line, name or "/", time=entry.time, client=entry.client, size=entry.size, is_partial=is_partial)

    def flush(self) -> None:
        self._batch.flush()


def _reason_to_skip(entry: LogEntry) -> str | None:
    if entry.target in ("", "-"):
        return "no name"
    if entry.method is not None and entry.method.upper() != "GET":
        return "not a GET"
    if entry.status is not None and entry.status not in _SERVED:
        return "not answered 200, 206 or 304"
    if entry.user_agent and USER_AGENT in entry.user_agent:
        return "a fetch by cachecast itself"
    return None


@lru_cache(maxsize=1024)
def _host_name(host: str) -> str:
    return re.sub(r"\.?(:\d+)?$|^-$", "", host.strip().casefold())
