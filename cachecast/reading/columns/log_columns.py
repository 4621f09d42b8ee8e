"""Tells a server's log that comes as a table or as JSON, and finds its request, method, status and host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cachecast.reading.columns.evidence import Values
from cachecast.reading.columns.headings import words_of

# These tell of another hop, or of the page that the user came from.
_ELSEWHERE = {
    "upstream",
    "origin",
    "backend",
    "cache",
    "target",
    "sub",
    "referer",
    "referrer",
    "redirect",
    "location",
    "proxy",
    "service",
}
_TARGET_WORDS = ["request", "url", "uri", "path", "stem"]
_HOST_WORDS = {"host", "vhost", "authority", "domain", "hostname"}


@dataclass(frozen=True)
class LogColumns:
    target: int | None
    is_request_line: bool
    method: int | None
    status: int | None
    host: int | None


def find(headings: Sequence[str], values: Sequence[Values], name: int | None) -> LogColumns | None:
    """`name` is the column that the user picked, if any. It is no log without a status or a method."""
    words = [words_of(heading) for heading in headings]

    def best(fits: Callable[[int], object], merit: Callable[[int], float] = lambda at: 0) -> int | None:
        found = [at for at in range(len(headings)) if fits(at)]
        return max(found, key=lambda at: (not words[at] & _ELSEWHERE, merit(at), len(values[at])), default=None)

    def target_merit(at: int) -> int:
        return max((rank for rank, word in enumerate(_TARGET_WORDS) if word in words[at]), default=-1)

    def is_host(at: int) -> bool:
        named = words[at] & _HOST_WORDS or {"server", "name"} <= words[at]
        return bool(named) and not words[at] & {"client", "remote", "agent"} and not values[at].are_addresses

    status = best(
        lambda at: words[at] & {"status", "code", "response", "statuscode"} and values[at].mostly(r"[1-5]\d\d$")
    )
    method = best(lambda at: words[at] & {"method", "verb"} and values[at].are_methods)
    line = best(lambda at: values[at].are_request_lines and name in (None, at))
    path = best(lambda at: values[at].are_paths and not words[at] & {"referer", "referrer"}, target_merit)
    target = next((at for at in (name, line, path) if at is not None), None)
    if line is None and (method is None or target is None) and (status is None or (target is None and method is None)):
        return None
    host = best(
        is_host,
        lambda at: (
            bool(words[at] & {"request", "http", "headers", "url"}) - ("hostname" in words[at]) - ("name" in words[at])
        ),
    )
    return LogColumns(target, line is not None, method, status, host)
