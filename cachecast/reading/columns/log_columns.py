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
_STATUS_WORDS = {"status", "code", "response", "statuscode"}
_HOST_WORDS = {"host", "vhost", "authority", "domain", "hostname"}


@dataclass(frozen=True)
class LogColumns:
    target: int | None
    is_request_line: bool
    method: int | None
    status: int | None
    host: int | None
    user_agent: int | None = None


def find(headings: Sequence[str], values: Sequence[Values], name: int | None) -> LogColumns | None:
    """The columns of a server's log, or None if this is no log.

    `name` is the column that the user picked. A log has a request line, or two of method, path and status.
    """
    words = [words_of(heading) for heading in headings]

    def best(fits: Callable[[int], object], merit: Callable[[int], float] = lambda at: 0) -> int | None:
        found = [at for at in range(len(headings)) if fits(at)]
        return max(found, key=lambda at: (not words[at] & _ELSEWHERE, merit(at), len(values[at])), default=None)

    def target_merit(at: int) -> int:
        return max((rank for rank, word in enumerate(_TARGET_WORDS) if word in words[at]), default=-1)

    def is_host(at: int) -> bool:
        named = words[at] & _HOST_WORDS or {"server", "name"} <= words[at]
        return bool(named) and not words[at] & {"client", "remote", "agent"} and not values[at].are_addresses

    def host_merit(at: int) -> int:
        """How likely a column is to hold the host that was asked for.

        `hostname` and `server_name` are often the machine's own, and not the one that was asked for.
        """
        is_of_request = bool(words[at] & {"request", "http", "headers", "url"})
        return is_of_request - len(words[at] & {"hostname", "name"})

    status = best(lambda at: words[at] & _STATUS_WORDS and values[at].mostly(r"[1-5]\d\d$"))
    method = best(lambda at: words[at] & {"method", "verb"} and values[at].are_methods)
    line = best(lambda at: values[at].are_request_lines and name in (None, at))
    path = best(lambda at: values[at].are_paths and not words[at] & {"referer", "referrer"}, target_merit)
    target = next((at for at in (name, line, path) if at is not None), None)
    parts_found = sum(at is not None for at in (method, target, status))
    if line is None and parts_found < 2:
        return None
    return LogColumns(
        target=target,
        is_request_line=line is not None,
        method=method,
        status=status,
        host=best(is_host, host_merit),
        user_agent=best(lambda at: {"user", "agent"} <= words[at] or words[at] in ({"useragent"}, {"ua"}, {"agent"})),
    )
