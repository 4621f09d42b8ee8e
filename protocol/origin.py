"""A library at a URL: any static web server, or an S3 bucket.

Keys come from this process's environment. A server's answer may repeat them, so no error quotes one.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from http import HTTPStatus
from typing import Any, NamedTuple

from protocol.errors import InputError
from protocol.host.process import in_daemon_thread
from protocol.location import checked_url, is_servable
from protocol.ranges import CHUNK_BYTES

# Set to 1, it lets a process with no keys ask its cloud's metadata service for some.
CLOUD_CREDENTIALS = "CACHECAST_CLOUD_CREDENTIALS"

_SILENCE = "15s"
_WHOLE_REQUEST = "1h"
# What a failure's text may contain, and what that means. The first that fits is taken.
_CAUSES = [
    (r"timed ?out|kind: timeout", "is slow, and sent nothing for 15 s"),
    (r"certificate|tls|handshake", "has a certificate that is not trusted"),
    (r"dns|failed to lookup|resolve", "has a host name that does not resolve"),
    (r"refused|unreachable|kind: connect", "is down, or cannot be reached"),
    (r"content.length.*(missing|header)|missingcontentlength", "does not say how long its files are"),
    (r"body|eof|incomplete|reset|closed", "cut an answer short"),
]


class OriginError(Exception):
    """Its message completes a sentence that begins with "the origin"."""

    def __init__(self, message: str, *, is_of_server: bool = False) -> None:
        super().__init__(message)
        # Whether other files would fail too.
        self.is_of_server = is_of_server


class Missing(OriginError):
    pass


class Origin:
    def __init__(self, url: str) -> None:
        self.url = checked_url(url)
        self._mislabels_ranges = False
        try:
            self._store = _open_store(self.url)
        except Exception:  # Its text may quote the environment.
            raise InputError(f"Cannot use {self.url}. Check the URL, and any AWS_* variables.") from None

    def read_whole(self, name: str, most_bytes: int) -> bytes:
        with _explained(name):
            answer = self._store.get(name)
            if answer.meta["size"] > most_bytes:
                raise OriginError(f"has a {name} that is over the limit of {most_bytes >> 20:,} MiB")
            return bytes(answer.bytes())

    def read_chunk(self, name: str, file_size: int, start: int) -> memoryview:
        """The chunk that begins at `start`, which the caller must check against its hash."""
        wanted = _Wanted.of(name, file_size, start)
        if wanted.is_whole or not self._mislabels_ranges:
            with contextlib.suppress(_NotPartial), _explained(name):
                answer = self._store.get(name, options=wanted.options)
                wanted.check_file(answer)
                return memoryview(answer.bytes())
        return self._read_mislabelled(wanted)

    async def fetch_chunk(self, name: str, file_size: int, start: int) -> memoryview:
        """The same, to be awaited."""
        wanted = _Wanted.of(name, file_size, start)
        if wanted.is_whole or not self._mislabels_ranges:
            with contextlib.suppress(_NotPartial), _explained(name):
                answer = await self._store.get_async(name, options=wanted.options)
                wanted.check_file(answer)
                return memoryview(await answer.bytes_async())
        return await in_daemon_thread(lambda: self._read_mislabelled(wanted))

    def _read_mislabelled(self, wanted: "_Wanted") -> memoryview:
        """`rclone serve s3` sends a range with the status of a whole file, which obstore takes only unasked."""
        self._mislabels_ranges = False
        with _explained(wanted.name):
            store = _open_store(self.url, {"Range": f"bytes={wanted.start}-{wanted.stop - 1}"})
            answer = store.get(wanted.name)
            if answer.meta["size"] > wanted.stop - wanted.start:
                raise OriginError("ignores Range, which files over 1 MiB need")
            self._mislabels_ranges = True
            return memoryview(answer.bytes())


class _NotPartial(OriginError):
    pass


class _Wanted(NamedTuple):
    name: str
    file_size: int
    start: int
    stop: int

    @classmethod
    def of(cls, name: str, file_size: int, start: int) -> "_Wanted":
        if not is_servable(name):
            raise OriginError(f"was not asked for {name!r:.200}, which would lead outside it")
        return cls(name, file_size, start, min(file_size, start + CHUNK_BYTES))

    @property
    def is_whole(self) -> bool:
        return self.file_size <= CHUNK_BYTES

    @property
    def options(self) -> dict[str, tuple[int, int]]:
        """A file of one chunk is asked for whole, which even the simplest server can do."""
        return {} if self.is_whole else {"range": (self.start, self.stop)}

    def check_file(self, answer: Any) -> None:
        if answer.meta["size"] != self.file_size:
            raise OriginError(changed(self.name))


def changed(name: str) -> str:
    return f"has changed {name!r:.200} since it was indexed; restore it, or index again and run `update --rescan`"


def _open_store(url: str, headers: dict[str, str] | None = None) -> Any:
    # Imported late, for the sake of agents that have no origin.
    from obstore.store import HTTPStore, S3Store

    # Callers back off by themselves. One retry covers a kept connection that the server has closed.
    options: dict[str, Any] = {
        "client_options": {
            "allow_http": True,
            "read_timeout": _SILENCE,
            "timeout": _WHOLE_REQUEST,
            "default_headers": headers or {},
        },
        "retry_config": {"max_retries": 1},
    }
    if not url.startswith("s3://"):
        return HTTPStore.from_url(url, **options)
    has_keys = bool(os.environ.get("AWS_ACCESS_KEY_ID") and os.environ.get("AWS_SECRET_ACCESS_KEY"))
    may_ask_cloud = os.environ.get(CLOUD_CREDENTIALS, "").casefold() in ("1", "true", "yes")
    return S3Store.from_url(url, skip_signature=not (has_keys or may_ask_cloud), **options)


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except OriginError:
        raise
    except FileNotFoundError:
        raise Missing(f"has no {name!r:.200}") from None
    except Exception as error:  # obstore raises its own kinds, and several of Python's.
        raise _cause_of(error, name) from None


def _cause_of(error: Exception, name: str) -> OriginError:
    text = re.sub(r"\S*://\S*", "", str(error))
    if found := re.search(r"status(?: code)?: (\d{3})", text):
        status = int(found[1])
        if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return OriginError(changed(name))
        is_refusal = status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
        advice = "; check its permissions, and for S3 the keys in AWS_* variables" if is_refusal else ""
        is_busy = status >= HTTPStatus.INTERNAL_SERVER_ERROR or status == HTTPStatus.TOO_MANY_REQUESTS
        return OriginError(f"answers {status} for {name!r:.200}{advice}", is_of_server=is_busy)
    if re.search(r"range request not supported|not ?partial|content.?range", text, re.I):
        return _NotPartial("did not answer with the range that was asked for")
    cause = next((cause for pattern, cause in _CAUSES if re.search(pattern, text, re.I)), "fails to answer")
    return OriginError(cause, is_of_server=True)
