"""Reads files from an origin over HTTP. A chunk that is cut off goes on from where it stopped."""

import asyncio
import contextlib
import re
import socket
import zlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote, urljoin, urlsplit

from protocol.fetch_size import FetchSize
from protocol.host import clock
from protocol.location import USER_AGENT, checked_url, is_servable
from protocol.origin import failures
from protocol.origin.bucket import Bucket
from protocol.origin.failures import OriginError
from protocol.ranges import CHUNK_BYTES

if TYPE_CHECKING:
    from aiohttp import ClientResponse, ClientSession

# An answer must bring so many bytes in every so many seconds, or it is only a trickle.
PATIENCE_SECONDS = 15.0
_REAL_PROGRESS_BYTES = 1024
_UNFINISHED_KEPT = 16
_RANGE_AFTER_A_CUT = 128 << 10
_ERROR_BODY_BYTES = 4096
_LONGEST_HEADER = 1 << 16
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_CONTENT_RANGE = re.compile(r"bytes[ =](\d{1,19})-\d+/(\d{1,19}|\*)", re.I)
_CUT_SHORT = "cut an answer short"
_REDIRECTS = (301, 302, 303, 307, 308)
_MOST_REDIRECTS = 10
# A signature covers a URL as it is spelled, so only what can be no part of a URL is escaped.
_URL_CHARACTERS = "%/:?#[]@!$&'()*+,;="


class _CutShort(OriginError):
    pass


@dataclass
class _Body:
    """What has arrived so far."""

    parts: list[bytes] = field(default_factory=list)
    size: int = 0

    def clear(self) -> None:
        self.parts = []
        self.size = 0


class Origin:
    """A client of an origin, for one event loop at a time. Leaving its `async with` block closes its connections.

    `relay` is a port on loopback to connect to in the origin's place.
    """

    def __init__(self, url: str, relay: int | None = None) -> None:
        self._relay = relay
        self.url = checked_url(url)
        self._bucket = Bucket(self.url) if self.url.startswith("s3://") else None
        self._session: ClientSession | None = None
        # Once the link has cut an answer short, what is asked for at once follows what it has carried since.
        self._range_size: FetchSize | None = None
        self._proxies: dict[str, str | None] = {}
        self._unfinished: dict[tuple[str, int], _Body] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        session = self._session
        self._session = None
        if session:
            await session.close()

    def host_and_port(self) -> tuple[str, int]:
        parts = urlsplit(self._bucket.endpoint() if self._bucket else self.url)
        return parts.hostname or "", parts.port or socket.getservbyname(parts.scheme)

    async def read_newest(self, name: str, most_bytes: int) -> bytes:
        """A whole file, past any cache on the way."""
        body = _Body()
        headers = {"Cache-Control": "no-cache", "Pragma": "no-cache", "Accept-Encoding": "gzip"}
        async with self._answer(name, headers) as (answer, deadline):
            if (answer.content_length or 0) <= most_bytes:
                await _receive(answer, deadline, body, most_bytes)
        content = _inflated(b"".join(body.parts), most_bytes)
        if max(len(content), answer.content_length or 0) > most_bytes:
            raise OriginError(f"has a {name} that is over the limit of {most_bytes >> 20:,} MiB")
        return content

    async def read_chunk(self, name: str, file_size: int, start: int) -> bytes:
        """The chunk that begins at `start`, which the caller must check against its hash."""
        if not is_servable(name):
            raise OriginError(f"was not asked for {name!r:.200}, which would lead outside it")
        stop = min(file_size, start + CHUNK_BYTES)
        body = self._unfinished.pop((name, start), None) or _Body()
        # One try in vain is forgiven, since a kept connection may have been closed meanwhile.
        is_last_try = False
        try:
            while body.size < stop - start:
                before = body.size
                try:
                    await self._go_on(body, name, file_size, start, stop)
                    if self._range_size:
                        self._range_size.on_arrival(body.size - before, clock.now())
                except _CutShort:
                    if body.size > before:
                        self._range_size = self._range_size or FetchSize(_RANGE_AFTER_A_CUT)
                        self._range_size.on_loss()
                    if is_last_try and body.size <= before:
                        raise
                is_last_try = body.size <= before
        except OriginError:
            if 0 < body.size < stop - start:
                self._keep(name, start, body)
            raise
        return b"".join(body.parts)

    def _keep(self, name: str, start: int, body: _Body) -> None:
        self._unfinished[name, start] = body
        if len(self._unfinished) > _UNFINISHED_KEPT:
            del self._unfinished[next(iter(self._unfinished))]

    async def _go_on(self, body: _Body, name: str, file_size: int, start: int, stop: int) -> None:
        first = start + body.size
        headers = {"Accept-Encoding": "identity"}
        # A file of one chunk is first asked for whole, which even the simplest server can do.
        end = min(stop, first + self._range_size.bytes) if self._range_size else stop
        is_whole = end - first == file_size
        if not is_whole:
            headers["Range"] = f"bytes={first}-{end - 1}"
        async with self._answer(name, headers) as (answer, deadline):
            sent_from, total = _extent(answer, first, end)
            is_packed = "gzip" in answer.headers.get("Content-Encoding", "") and total != file_size
            is_all_of_it = answer.status == HTTPStatus.OK and total == answer.content_length and not is_whole
            if sent_from != first or (is_all_of_it and total == file_size):
                if sent_from or file_size > CHUNK_BYTES:
                    raise OriginError("ignores Range, which files over 1 MiB need")
                body.clear()
            if total not in (None, file_size) and not is_packed:
                body.clear()
                raise failures.changed(name)
            before = body.size
            await _receive(answer, deadline, body, stop - start + _ERROR_BODY_BYTES)
        if is_packed and is_whole and body.size != file_size:
            body.parts = [_inflated(b"".join(body.parts), file_size)]
            body.size = len(body.parts[0])
        if body.size > stop - start:
            raise failures.changed(name)
        if body.size == before:
            raise _CutShort(_CUT_SHORT)
        if body.size < end - start and answer.status == HTTPStatus.OK:
            raise _CutShort(_CUT_SHORT)

    @contextlib.asynccontextmanager
    async def _answer(
        self, name: str, headers: dict[str, str]
    ) -> AsyncIterator[tuple["ClientResponse", asyncio.Timeout]]:
        # Imported late, for the sake of agents that have no origin.
        import aiohttp

        try:
            async with asyncio.timeout(PATIENCE_SECONDS) as deadline, await self._get(name, headers) as answer:
                if answer.status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
                    text = await answer.content.read(_ERROR_BODY_BYTES)
                    raise failures.of_answer(name, answer.status, answer.headers, text, clock.wall_time())
                yield answer, deadline
        except TimeoutError:
            raise OriginError(
                f"is slow, and sent next to nothing of {name!r:.200} for {PATIENCE_SECONDS:g} s"
            ) from None
        except (aiohttp.ClientError, ConnectionError, ValueError) as error:
            raise _explained(error) from None

    async def _get(self, name: str, headers: dict[str, str]) -> "ClientResponse":
        """The first answer that is no redirect. aiohttp would spell a redirect's URL anew, and keep the first proxy."""
        first = await self._address_of(name)
        address = first
        for _ in range(_MOST_REDIRECTS):
            is_relayed = bool(self._relay) and urlsplit(address)[:2] == urlsplit(first)[:2]
            answer = await self._get_once(address, headers, is_relayed=is_relayed)
            location = answer.headers.get("Location")
            if answer.status not in _REDIRECTS or not location:
                return answer
            answer.release()
            address = urljoin(address, quote(location, safe=_URL_CHARACTERS, errors="surrogateescape"))
        raise OriginError(f"redirects {name!r:.200} without end")

    async def _get_once(self, url: str, headers: dict[str, str], *, is_relayed: bool) -> "ClientResponse":
        import aiohttp
        from yarl import URL

        self._session = self._session or aiohttp.ClientSession(
            headers={"User-Agent": USER_AGENT},
            timeout=aiohttp.ClientTimeout(),
            auto_decompress=False,
            read_bufsize=CHUNK_BYTES,
            max_field_size=_LONGEST_HEADER,
            cookie_jar=aiohttp.DummyCookieJar(),
        )
        address = URL(url, encoded=True)
        route: dict[str, Any] = {"proxy": self._proxy_for(str(address.origin()))}
        if is_relayed:
            route = {"server_hostname": address.host} if address.scheme == "https" else {}
            headers = headers | {"Host": address.raw_authority}
            address = address.with_host("127.0.0.1").with_port(self._relay)
        return await self._session.get(address, headers=headers, allow_redirects=False, **route)

    async def _address_of(self, name: str) -> str:
        if self._bucket:
            return await self._bucket.address_of(name)
        base = urlsplit(self.url)
        host = base.netloc if base.netloc.isascii() else base.netloc.encode("idna").decode()
        # S3 reads a bare + as a space.
        return f"{base.scheme}://{host}{quote(base.path, safe='/%')}/{quote(name)}"

    def _proxy_for(self, site: str) -> str | None:
        """The proxy for a site, as the usual variables say.

        aiohttp would look them up on a thread, for every request.
        """
        from urllib.request import getproxies, proxy_bypass

        if site not in self._proxies:
            parts = urlsplit(site)
            proxies = getproxies()
            proxy = None if proxy_bypass(parts.netloc) else proxies.get(parts.scheme, proxies.get("all"))
            self._proxies[site] = proxy if proxy is None or "://" in proxy else f"http://{proxy}"
        return self._proxies[site]


def _explained(error: Exception) -> OriginError:
    """The cause of a request that got no answer, or only part of one."""
    import aiohttp

    match error:
        case aiohttp.ClientHttpProxyError():
            return failures.of_proxy(error.status)
        case aiohttp.ClientProxyConnectionError():
            return failures.of_proxy(None)
        case aiohttp.ClientConnectorCertificateError():
            cause = "has a certificate that is not trusted"
        case aiohttp.ClientSSLError():
            cause = "does not answer in TLS; check that the URL's https and its port belong together"
        case aiohttp.ClientConnectorError() if isinstance(error.os_error, socket.gaierror):
            cause = "has a host name that does not resolve"
        case aiohttp.ClientConnectorError():
            cause = "is down, or cannot be reached"
        case aiohttp.ClientPayloadError() | aiohttp.ClientConnectionError() | ConnectionError():
            return _CutShort(_CUT_SHORT)
        case _:
            cause = "does not answer in HTTP; check the URL's scheme and port"
    return OriginError(cause, is_of_server=True)


def _extent(answer: "ClientResponse", first: int, stop: int) -> tuple[int, int | None]:
    """The byte at which an answer begins, and the size of the whole file if it tells."""
    if found := _CONTENT_RANGE.match(answer.headers.get("Content-Range", "")):
        return int(found[1]), None if found[2] == "*" else int(found[2])
    # `rclone serve s3` has sent a range with the status of a whole file.
    if "Range" in answer.request_info.headers and answer.content_length == stop - first:
        return first, None
    return 0, answer.content_length


async def _receive(answer: "ClientResponse", deadline: asyncio.Timeout, body: _Body, most_bytes: int) -> None:
    """Receives a body to its end, or until it is past `most_bytes`."""
    expected = body.size + _REAL_PROGRESS_BYTES
    while body.size <= most_bytes and (part := await answer.content.readany()):
        body.parts.append(part)
        body.size += len(part)
        if body.size >= expected:
            expected = body.size + _REAL_PROGRESS_BYTES
            deadline.reschedule(asyncio.get_running_loop().time() + PATIENCE_SECONDS)


def _inflated(content: bytes, most_bytes: int) -> bytes:
    """The plain content, up to one byte more than is allowed. What is not gzip stays as it is."""
    if content.startswith(_GZIP_MAGIC):
        with contextlib.suppress(zlib.error):
            return zlib.decompressobj(_GZIP_WINDOW).decompress(content, most_bytes + 1)
    return content
