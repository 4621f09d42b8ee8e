"""Real programs read through the air."""

import dataclasses
import http.client
import random
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, urlsplit

import pytest

import cachecast
from tests.helpers import COMMAND, SMALL, SMALL_FLAGS, eventually, make_library, tool

pytestmark = pytest.mark.slow

SIZES = {"film.mp4": 700_001, "sub/é 日本 100%.ts": 5000, "empty": 0, "page.html": 10, "long": 1_500_000}
POPULARITY = {name: rank for rank, name in enumerate(SIZES, 1)}


def ask(url, path, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, quote(path), headers={name.replace("_", "-"): text for name, text in headers.items()})
    return connection.getresponse()


def metric(url, name):
    return float(re.search(rf"^cachecast_gateway_{name} (\S+)", ask(url, "/metrics").read().decode(), re.M)[1])


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    return folder, make_library(folder, SIZES)


@pytest.fixture(scope="module")
def bed(library, cachecast_module_testbed):
    return cachecast_module_testbed(SMALL, POPULARITY, library=library[0], scheme="merged", cooldown=3600)


@pytest.fixture(scope="module")
def url(bed):
    with bed.gateway(segment=100_000) as gateway:
        yield gateway.url


def test_many_readers_get_whole_files_with_their_types(url, library):
    names = [*SIZES] * 3
    with ThreadPoolExecutor(len(names)) as pool:
        answers = list(pool.map(lambda name: ask(url, f"/files/{name}"), names))
        contents = list(pool.map(http.client.HTTPResponse.read, answers))
    assert contents == [library[1][name] for name in names]
    types = ["video/mp4", "video/mp2t", "application/octet-stream", "text/html"]
    assert [answer.headers["Content-Type"] for answer in answers[:4]] == types


@pytest.mark.parametrize(
    ("header", "status", "part"),
    [
        ("bytes=0-999", 206, slice(0, 1000)),
        ("bytes=99995-300004", 206, slice(99_995, 300_005)),
        ("bytes=700000-", 206, slice(700_000, None)),
        ("bytes=-7", 206, slice(-7, None)),
        ("bytes=699990-99999999999999999999999", 206, slice(699_990, None)),
        ("bytes=700001-", 416, slice(0)),
        ("bytes=-0", 416, slice(0)),
        ("bytes=5-2", 200, slice(None)),
        ("bytes=0-1,5-6", 200, slice(None)),
        ("lines=1-2", 200, slice(None)),
    ],
)
def test_ranges_follow_the_rfc(url, library, header, status, part):
    answer = ask(url, "/users/7/film.mp4", Range=header)
    assert answer.status == status
    assert answer.read() == library[1]["film.mp4"][part]
    start, stop, _ = part.indices(700_001)
    expected = {200: None, 206: f"bytes {start}-{stop - 1}/700001", 416: "bytes */700001"}
    assert answer.headers["Content-Range"] == expected[status]


def test_conditions_follow_the_rfc_and_cost_no_air(url):
    rounds = metric(url, "rounds_total")
    head = ask(url, "/files/film.mp4", "HEAD", Range="bytes=0-1")
    etag = head.headers["ETag"]
    assert head.status == 200
    assert head.headers["Content-Length"] == "700001"
    assert ask(url, "/files/film.mp4", If_None_Match=f'"other", W/{etag}').status == 304
    assert ask(url, "/files/film.mp4", If_Match=f"W/{etag}").status == 412
    assert ask(url, "/files/nothing").status == 404
    assert ask(url, "/users/24/film.mp4").status == 404
    assert ask(url, "/files/film.mp4", "PUT").status == 405
    assert ask(url, "/files/film.mp4", Host="rebound.example").status == 403
    assert metric(url, "rounds_total") == rounds
    assert len(ask(url, "/files/film.mp4", Range="bytes=0-1", If_Range=etag).read()) == 2
    assert len(ask(url, "/files/film.mp4", Range="bytes=0-1", If_Range='"other"').read()) == 700_001


def test_a_viewing_is_one_request_however_many_ranges_it_takes(bed, url):
    before = bed.status().reported_requests
    for start in 0, 600_000, 48, 1000:
        ask(url, "/users/3/film.mp4", Range=f"bytes={start}-{start + 99}").read()
    for _ in range(2):
        ask(url, "/users/3/page.html").read()
    # The gateway reports in order, so this waits for all that came before.
    ask(url, "/files/page.html", "HEAD")
    assert bed.status().reported_requests == before + 3


def test_with_a_code_bytes_come_through_noise(bed, library):
    with bed.gateway(fec=True, snr_db=15, segment=20_000) as gateway:
        answer = ask(gateway.url, "/users/5/film.mp4", Range="bytes=333333-383332")
        assert answer.read() == library[1]["film.mp4"][333_333:383_333]
        # Two thirds of 400 kbit, at 1 to 7 bits a symbol over 20 MHz.
        assert 0.0019 < metric(gateway.url, "air_seconds_total") < 0.014


def test_a_reader_that_stalls_or_leaves_costs_no_air_and_a_full_queue_says_so(cachecast_testbed):
    bed = cachecast_testbed(SMALL, {"huge": 1}, file_size=40_000_000, in_process=True)
    with bed.gateway(max_queue=1) as gateway, socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", urlsplit(gateway.url).port))
        stalled.sendall(b"GET /files/huge HTTP/1.1\r\nHost: localhost\r\n\r\n")
        stalled.recv(1)
        refused = ask(gateway.url, "/files/huge")
        assert refused.status == 503
        assert refused.headers["Retry-After"] == "1"
        sent = []
        eventually(lambda: sent.append(metric(gateway.url, "sent_bytes_total")) or sent[-30:] == sent[-1:] * 30)
        stalled.close()
        eventually(lambda: metric(gateway.url, "readers") == 0)
        assert metric(gateway.url, "sent_bytes_total") < 15_000_000


def test_an_answer_outlives_an_agent_a_migration_and_the_controller_but_is_never_spliced(cachecast_testbed):
    popularity = cachecast.zipf(6, 1.5)
    bed = cachecast_testbed(SMALL, popularity, file_size=400_000, scheme="uniform", snr_db=20)
    content = bed.get("1")
    with bed.gateway(segment=6000, bandwidth=2e5) as gateway:
        answer = ask(gateway.url, "/files/1")
        begun = answer.read(1)
        holder = bed.agents[bed.where("1").holders.popitem()[0]]
        holder.kill()
        bed.controller.restart()
        bed.update(popularity, force=True, wait=False)
        assert begun + answer.read() == content

    # The edit would otherwise wait out the holder's whole grace.
    holder.restart()
    with bed.gateway(segment=600, bandwidth=1e4) as gateway:
        answer = ask(gateway.url, "/files/1")
        answer.read(1)
        bed.edit("1")
        with pytest.raises(http.client.IncompleteRead) as cut:
            answer.read()
        assert content[1:].startswith(cut.value.partial)


def test_a_file_with_no_holder_fails_visibly_on_a_virtual_clock_too(cachecast_testbed):
    network = dataclasses.replace(SMALL, tx_cache=0.25)
    bed = cachecast_testbed(network, cachecast.zipf(8, 0), scheme="uniform", clock="virtual")
    bed.agents[bed.where("1").holders.popitem()[0]].kill()
    with bed.gateway() as gateway:
        assert ask(gateway.url, "/files/2").read() == bed.get("2")
        failed = ask(gateway.url, "/files/1")
    assert failed.status == 502


@pytest.mark.parametrize("scheme", ["fastest", "merged"])
def test_a_gateway_makes_fastest_plan_without_broadcasts_and_the_others_warn(cachecast_testbed, caplog, scheme):
    network = cachecast.Network(users=120, transmitters=16, tx_cache=0.25, rx_cache=0.25, states=4)
    bed = cachecast_testbed(network, cachecast.zipf(40, 1.6), scheme=scheme, clock="virtual", file_size=100)
    assert bed.where("1").copies == 1
    with bed.gateway():
        bed.wait_converged()
    bed.controller.restart()
    bed.update(cachecast.zipf(40, 1.7), force=True)
    assert (bed.where("1").copies > 4) == (scheme == "fastest")
    assert ("not in step" in caplog.text) == (scheme == "merged")


def test_the_same_timed_requests_wait_as_long_in_an_experiment(cachecast_testbed, tmp_path):
    chance = random.Random(1)
    # The first round takes about a second, and the next several. A request near the end of one could miss it by chance.
    times = [0, *(chance.uniform(start, start + 0.2) for start in (0.3, 2.2) for _ in range(12))]
    trace = sorted((when, chance.randrange(24), str(chance.randint(1, 10))) for when in times)
    (tmp_path / "trace.csv").write_text("time,user,name\n" + "".join(f"{t:.3f},{u},{n}\n" for t, u, n in trace))
    (tmp_path / "timed.toml").write_text(
        "users = 24\ntransmitters = 4\ntx-cache = 0.5\nrx-cache = '1/3'\nstates = 3\nfiles = 10\nzipf = 0\n"
        "scheme = 'uniform'\nsnr-db = 10\nbandwidth = 1e4\nfile-size = 6000\n"
        "[experiment]\nduration = 60\narrivals = 'trace'\ntrace = 'trace.csv'\n"
    )
    expected = cachecast.run(tmp_path / "timed.toml", out=tmp_path / "out")["latency_mean"]
    bed = cachecast_testbed(SMALL, cachecast.zipf(10, 0), scheme="uniform", snr_db=10, file_size=6000, in_process=True)

    def latency(request):
        time.sleep(max(0, began + request[0] - time.monotonic()))
        asked = time.monotonic()
        ask(gateway.url, f"/users/{request[1]}/{request[2]}").read()
        return time.monotonic() - asked

    with bed.gateway(bandwidth=1e4) as gateway, ThreadPoolExecutor(len(trace)) as pool:
        # Agents load NumPy for their first order.
        ask(gateway.url, "/files/1").read()
        began = time.monotonic()
        latencies = list(pool.map(latency, trace))
    assert sum(latencies) / len(trace) == pytest.approx(expected, rel=0.15)


def test_curl_ffmpeg_and_a_browser_play_from_up(cli, tmp_path):
    ffmpeg = [tool("ffmpeg"), "-v", "error", "-nostdin"]
    videos = tmp_path / "videos"
    (videos / "hls").mkdir(parents=True)
    source = ["-f", "lavfi", "-i", "testsrc=duration=3:size=320x240:rate=15", "-pix_fmt", "yuv420p", "-g", "15"]
    subprocess.run([*ffmpeg, *source, "-qp", "1", "-f", "mp4", videos / "film.mp4"], check=True)
    subprocess.run([*ffmpeg, *source, "-hls_time", "1", "-hls_list_size", "0", videos / "hls/film.m3u8"], check=True)
    up = cli.start(f"up {SMALL_FLAGS} --library videos --scheme fastest --snr-db 20 --gateway --json")
    url = eventually(lambda: re.search(r'"gateway": ?"([^"]+)"', up.output()))[1]

    def frames(place):
        return subprocess.check_output([*ffmpeg, "-i", place, "-f", "framemd5", "-"], env={})

    for name in "film.mp4", "hls/film.m3u8":
        assert frames(f"{url}/users/7/{name}") == frames(videos / name)
    curl = [tool("curl"), "--silent", "--noproxy", "*", "--range", "10-999", f"{url}/files/film.mp4"]
    assert subprocess.check_output(curl) == (videos / "film.mp4").read_bytes()[10:1000]
    piped = subprocess.check_output([COMMAND, "get", "film.mp4", "--out", "-"], cwd=tmp_path)
    assert piped == (videos / "film.mp4").read_bytes()

    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=tool("chromium")) as browser:
        page = browser.new_page()
        page.goto(f"{url}/")
        page.set_content(f'<video muted autoplay src="{url}/users/2/film.mp4"></video>')
        page.wait_for_function("document.querySelector('video').ended")
        assert page.evaluate("document.querySelector('video').videoWidth") == 320
