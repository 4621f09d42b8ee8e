"""The one rule for every server's log: a request counts if it is a GET that was answered 200, 206 or 304."""

import re
from functools import lru_cache

from cachecast.reading.counting.tally import Tally

METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "CONNECT", "TRACE", "PURGE", "PROPFIND"}
_SERVED = {"200", "206", "304"}
_URL = re.compile(r"[a-zA-Z]{3,5}://(?:[^/@]*@)?([^/]*)")


class ServedRequests:
    """Takes a log's lines, and passes on those that count. Where a log lacks the method or the status, it is None."""

    def __init__(self, tally: Tally) -> None:
        self.tally, self._host = tally, _host_name(tally.options.host or "")
        self._names: list[str] = []
        self._times: list[float] = []
        tally.is_trace = tally.is_log = True

    def add_line(
        self, line: int, request: str, status: str | None, host: str | None, time: float | None, size: float | None
    ) -> None:
        """For a whole request line, such as `GET /a HTTP/1.1`."""
        if len(words := request.split(" ")) < 2:
            self.tally.skip(line, "not a log line")
            return
        target = " ".join(words[1:-1] or words[1:])
        if url := _URL.match(target):
            host, target = url[1], target[url.end() :] or "/"
        self.add(line, words[0], target, status, host, time, size)

    def add(
        self,
        line: int,
        method: str | None,
        target: str,
        status: str | None,
        host: str | None,
        time: float | None,
        size: float | None,
    ) -> None:
        tally, name = self.tally, target.partition("?")[0]
        if name[:1] != "/" and (url := _URL.match(name)):
            host = url[1]
        if not target or target == "-":
            tally.skip(line, "no name")
        elif method is not None and method.upper() != "GET":
            tally.skip(line, "not a GET")
        elif status is not None and status not in _SERVED:
            tally.skip(line, "not answered 200, 206 or 304")
        else:
            if host := _host_name(host or ""):
                tally.note_host(host)
            if self._host and host != self._host:
                tally.skip(line, "for another host")
                return
            self._names.append(name or "/")
            self._times += [] if time is None else [time]
            if size:
                tally.add_size(name or "/", size)

    def flush(self) -> None:
        self.tally.add_requests(self._names, self._times or None)
        self._names, self._times = [], []


@lru_cache(maxsize=1024)
def _host_name(host: str) -> str:
    return re.sub(r"\.?(:\d+)?$|^-$", "", host.strip().casefold())
