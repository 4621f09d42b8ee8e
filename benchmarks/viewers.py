"""Reading through the gateway against `deliver`, and experiments with viewers against the time that they cover."""

import json
import re
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cachecast
from benchmarks.measure import COMMAND, Result, seconds

_NETWORK = cachecast.Network(users=40, transmitters=8, tx_cache=3 / 8, rx_cache=0.25, states=4)
_SEGMENT_BYTES = 256 << 10
_SNR_DB = 20
_MOST_MB = 500
_TOWN = "users = 120\ntransmitters = 16\ntx-cache = 0.25\nrx-cache = 0.25\nstates = 4\nfiles = 200\nzipf = 1.0\n"
_TV = 'scenario = "tv"\nzipf = 0.8\n'
# By the number of viewers: the network, the bitrate in kbit/s, and the most seconds that an hour may take.
_AUDIENCES = {120: (_TOWN, 5000, 60), 2000: (_TV, 700, 300)}
_FILE_SECONDS = 600
_WATCHING = """
scheme = "fastest"
snr-db = 20
file-size = {size}
[experiment]
duration = "1h"
[viewers]
bitrate = "{kilobits}kbit/s"
"""


def gateway(segments: int, scratch: Path) -> list[Result]:
    """Every user reads a file of its own, of so many segments. `deliver` sends as many rounds of one-segment files."""
    popularity = cachecast.zipf(_NETWORK.users, 0)
    names = list(popularity.names)
    # With a code, a round takes so much longer that fewer are enough.
    cases = [({}, segments), ({"fec": True, "snr_db": _SNR_DB}, 2)]
    with cachecast.Testbed(_NETWORK, popularity, scheme="uniform", file_size=_SEGMENT_BYTES) as bed:
        bed.deliver()
        delivering = [seconds(lambda: bed.deliver(requests=names * rounds, **radio)) for radio, rounds in cases]  # noqa: B023
    results = []
    with cachecast.Testbed(_NETWORK, popularity, scheme="uniform", file_size=segments * _SEGMENT_BYTES, state=scratch):
        for (radio, rounds), baseline in zip(cases, delivering, strict=True):
            size = rounds * _SEGMENT_BYTES
            took, peak_mb = _through_a_gateway(scratch, names, size=size, fec=bool(radio))
            name = f"the gateway {'with' if radio else 'without'} a code, {rounds} segments, over deliver"
            results.append(Result(name, took, baseline, limit=5 / 4, extra={"mbit_s": 8e-6 * size * len(names) / took}))
            results.append(Result(f"{name}: its memory", peak_mb, 1, "MB", _MOST_MB))
    return results


def _through_a_gateway(state: Path, names: list[str], *, size: int, fec: bool) -> tuple[float, float]:
    """The seconds that reading takes, and the peak memory of the gateway's own process in MB."""
    flags = ["--fec", f"--snr-db={_SNR_DB}"] if fec else []
    with subprocess.Popen(
        [COMMAND, "gateway", "--json", f"--state={state}", *flags], stdout=subprocess.PIPE
    ) as process:
        try:
            url = json.loads(process.stdout.readline())["url"]
            _read_all(url, names, size=1000)
            took = seconds(lambda: _read_all(url, names, size=size))
            peak_kib = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]
            return took, int(peak_kib) * 1024 / 1e6
        finally:
            process.terminate()


def _read_all(url: str, names: list[str], *, size: int) -> None:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def read(user: int, name: str) -> int:
        request = urllib.request.Request(f"{url}/users/{user}/{name}", headers={"Range": f"bytes=0-{size - 1}"})
        with opener.open(request) as answer:
            return sum(map(len, iter(lambda: answer.read(_SEGMENT_BYTES), b"")))

    with ThreadPoolExecutor(len(names)) as pool:
        if set(pool.map(read, range(len(names)), names)) != {size}:
            raise RuntimeError("an answer was cut short")


def an_hour_of_viewers(users: int, scratch: Path) -> list[Result]:
    network, kilobits, most_seconds = _AUDIENCES[users]
    text = network + _WATCHING.format(size=kilobits * 125 * _FILE_SECONDS, kilobits=kilobits)
    (scratch / "hour.toml").write_text(text)
    took = seconds(lambda: cachecast.run(scratch / "hour.toml", out=scratch / "hour"))
    return [Result(f"an hour of {users:,} viewers", took, 3600, limit=most_seconds / 3600)]
