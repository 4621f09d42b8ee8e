"""Answers that RFC 9110 allows, and those that S3 documents."""

import asyncio
import gzip
import re
from datetime import UTC, datetime, timedelta

import pytest

from controller.server import index
from protocol.errors import InputError
from protocol.origin import client
from protocol.origin.client import Origin
from protocol.origin.failures import OriginError
from tests import origins
from tests.helpers import free_port

SMALL = bytes(range(256)) * 4
LARGE = bytes(range(251)) * 6000
MIB = 1 << 20


def http(status, body=b"", *headers):
    lines = [f"HTTP/1.1 {status}", "Connection: close", f"Content-Length: {len(body)}", *headers]
    return "\r\n".join([*lines, "", ""]).encode() + body


def ranged(request, content, most):
    first, last = map(int, re.search(r"Range: bytes=(\d+)-(\d+)", request).groups())
    last = min(last, first + most - 1)
    return http("206 Partial", content[first : last + 1], f"Content-Range: bytes {first}-{last}/{len(content)}")


async def chunk_from(answer, name="a", size=1024, start=0):
    with origins.scripted(answer) as (url, requests):
        async with Origin(url) as origin:
            return await origin.read_chunk(name, size, start), requests


@pytest.mark.parametrize(
    "answer",
    [
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n400\r\n" + SMALL + b"\r\n0\r\n\r\n",
        b"HTTP/1.0 200 OK\r\n\r\n" + SMALL,
        http("200 OK", SMALL, "Last-Modified: Sunday, 06-Nov-94 08:49:37 GMT"),
        http("200 OK", SMALL, "Last-Modified: Sun Nov  6 08:49:37 1994"),
        http("200 OK", SMALL, "x-amz-meta-title: Amélie", "Content-Disposition: inline; filename=日本"),
        http("200 OK", gzip.compress(SMALL), "Content-Encoding: gzip"),
    ],
    ids=["chunked", "until the connection closes", "RFC 850 date", "asctime date", "metadata", "gzip unasked"],
)
async def test_an_unusual_answer_gives_the_file(answer):
    content, _ = await chunk_from(lambda _: answer)
    assert content == SMALL


async def test_a_shorter_range_than_was_asked_for_is_continued():
    content, requests = await chunk_from(lambda request: ranged(request, LARGE, 400_000), size=len(LARGE))
    assert content == LARGE[:MIB]
    assert [re.search(r"bytes=(\d+)", request)[1] for request in requests] == ["0", "400000", "800000"]


async def test_a_request_names_cachecast_and_escapes_a_plus():
    _, (request,) = await chunk_from(lambda _: http("200 OK", SMALL), name="a+b c")
    assert request.startswith("GET /a%2Bb%20c ")
    assert "User-Agent: cachecast/" in request


@pytest.mark.parametrize(
    "form", [None, "%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y"]
)
async def test_retry_after_is_read_in_every_form(form):
    when = (datetime.now(UTC) + timedelta(seconds=1200)).strftime(form) if form else "1200"
    with pytest.raises(OriginError) as failure:
        await chunk_from(lambda _: http("503 Busy", b"", f"Retry-After: {when}"))
    assert 1000 < failure.value.retry_after <= 1200


async def test_a_trickle_is_given_up(monkeypatch, tmp_path):
    monkeypatch.setattr(client, "PATIENCE_SECONDS", 0.5)
    (tmp_path / "a").write_bytes(SMALL)
    with origins.WebServer(tmp_path) as server:
        server.file_faults["a"] = "trickle"
        async with Origin(server.url) as origin:
            with pytest.raises(OriginError, match="is slow"):
                await origin.read_chunk("a", len(SMALL), 0)
            del server.file_faults["a"]
            assert await origin.read_chunk("a", len(SMALL), 0) == SMALL
    assert 0 < server.sent_bytes < len(SMALL)


def test_a_gzipped_index_is_read_past_any_cache(tmp_path):
    (tmp_path / "a").write_bytes(SMALL)
    packed = gzip.compress(index.write(tmp_path).path.read_bytes())
    with origins.scripted(lambda _: http("200 OK", packed, "Content-Encoding: gzip")) as (url, requests):
        assert index.read(url).names == ["a"]
    assert "Cache-Control: no-cache" in requests[0]


@pytest.mark.parametrize(
    ("status", "code", "advice"),
    [
        ("301 Moved", "PermanentRedirect", "set AWS_REGION to eu-west-1"),
        ("400 Bad", "AuthorizationQueryParametersError", "set AWS_REGION to eu-west-1"),
        ("400 Bad", "ExpiredToken", "keys have expired"),
        ("404 Missing", "NoSuchBucket", "no such bucket"),
    ],
)
def test_what_s3_says_is_wrong_is_told(monkeypatch, status, code, advice):
    body = f"<Error><Code>{code}</Code><Message>made-up</Message></Error>".encode()
    with origins.scripted(lambda _: http(status, body, "x-amz-bucket-region: eu-west-1")) as (url, _):
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", origins.ACCESS_KEY)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", origins.SECRET_KEY)
        with pytest.raises(InputError, match=advice) as refusal:
            index.read("s3://bucket/videos")
    assert "cachecast index" not in str(refusal.value)
    assert "made-up" not in str(refusal.value)


@pytest.mark.parametrize(
    ("location", "asked"),
    [("/signed/a%2Fb?sig=x%2Fy%3D&t=1:2", "/signed/a%2Fb?sig=x%2Fy%3D&t=1:2"), ("/signed/é b", "/signed/%C3%A9%20b")],
)
async def test_a_redirect_is_followed_as_it_is_spelled(location, asked):
    def answer(request):
        if request.startswith("GET /a "):
            return http("302 Found", b"", f"Location: {location}")
        return http("200 OK", SMALL) if request.startswith(f"GET {asked} ") else http("403 Forbidden")

    content, _ = await chunk_from(answer)
    assert content == SMALL


@pytest.fixture
def proxy(monkeypatch):
    def use(url):
        for name in "no_proxy", "NO_PROXY":
            monkeypatch.delenv(name, raising=False)
        for name in "http_proxy", "https_proxy":
            monkeypatch.setenv(name, url)

    return use


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_a_proxy_that_is_down_or_wants_a_password_is_named(proxy, scheme):
    with origins.scripted(lambda request: http("407 Proxy Authentication Required")) as (strict, _):
        for url, cause in (f"http://127.0.0.1:{free_port()}", "proxy is down"), (strict, "proxy wants a user"):
            proxy(url)
            with pytest.raises(OriginError, match=cause):
                async with Origin(f"{scheme}://127.0.0.1:{free_port()}") as origin:
                    await origin.read_chunk("a", 1024, 0)


async def test_https_to_a_plain_port_is_not_blamed_on_a_certificate():
    async def answer(reader, writer):
        await reader.read(1)
        writer.write(http("400 Bad Request"))
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with pytest.raises(OriginError, match="does not answer in TLS"):
            async with Origin(f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}") as origin:
                await origin.read_chunk("a", 1024, 0)
