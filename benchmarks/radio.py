"""Deliveries, against their time on the air, its bare arithmetic and a release, and the decoder against Sionna's."""

import dataclasses
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import cachecast
from benchmarks.measure import Result, seconds
from benchmarks.planning import TV
from controller.network import fields_of

DEMO = cachecast.Network(users=200, transmitters=10, tx_cache=0.3, rx_cache=0.2, states=5)
FORTY = cachecast.Network(users=40, transmitters=8, tx_cache=3 / 8, rx_cache=0.25, states=4)
SIONNA_PYTHON = Path(__file__).parents[1] / ".venv/sionna/bin/python"
RELEASE = "2b4524d"
RELEASED_PYTHON = Path(__file__).parents[1] / f".venv/released-{RELEASE}/bin/python"
_SYMBOLS_AT_ONCE = 4096


# Two draws of fading and noise differ by about this much.
_AS_GOOD = 1.01


def timed_delivery(bed: cachecast.Fleet, **options: object) -> tuple[cachecast.DeliveryReport, float]:
    started = time.perf_counter()
    report = bed.deliver(seed=1, **options)
    if not report.ok:
        raise RuntimeError(f"not everything was decoded: {report}")
    return report, time.perf_counter() - started


def _bare_air(symbols: float, streams: float, transmitters: int, with_noise: bool) -> float:
    """NumPy precodes so many symbols, mixes them and perhaps adds noise. It neither codes nor decodes."""
    random = np.random.default_rng(0)
    users = round(streams)
    weights = np.ones((transmitters, users), dtype=np.complex64)
    sent = np.ones((users, _SYMBOLS_AT_ONCE), dtype=np.complex64)

    def work() -> None:
        for _ in range(round(symbols / _SYMBOLS_AT_ONCE)):
            heard = weights.T @ (weights @ sent)
            if with_noise:
                heard += random.standard_normal((users, 2 * _SYMBOLS_AT_ONCE), dtype=np.float32).view(np.complex64)

    return seconds(work)


def _ours_and_released(**case: object) -> list[tuple[dict[str, float], dict[str, float]]]:
    """For each of the case's deliveries. Each Python is isolated, or PYTHONPATH could make the release run our code."""
    script = Path(__file__).with_name("rounds.py")
    runs = [
        subprocess.run([python, "-I", script, json.dumps(case)], check=True, stdout=subprocess.PIPE)
        for python in (sys.executable, RELEASED_PYTHON)
    ]
    return list(zip(*(json.loads(run.stdout) for run in runs), strict=True))


def whole_round(users: int, scratch: Path) -> list[Result]:
    """Each file has as many bytes as subfiles, which is the hardest case."""
    network = fields_of(dataclasses.replace(TV, users=users))
    case = {"network": network, "files": 6000, "zipf": 0.8, "testbed": {"file_size": TV.subfiles}}
    ((ours, released),) = _ours_and_released(**case, deliveries=[{}])
    bare = _bare_air(ours["airtime"] * TV.subfiles, ours["users_at_once"], TV.transmitters, with_noise=False)
    name = f"one tv round with no code, {users:,} users"
    return [
        Result(f"{name}, over {RELEASE}'s", ours["took"], released["took"], limit=1),
        Result(f"{name}, over its arithmetic", ours["took"], bare),
        Result(f"{name}: airtime over {RELEASE}'s", ours["airtime"], released["airtime"], "files", limit=1 + 1e-9),
    ]


def coded_round(file_size: int, scratch: Path) -> list[Result]:
    """The demo's network through noise. The time on the air is set against the closed form, and the release's."""
    is_usual = file_size == 16 << 10
    most_on_air = {0: None, 10: 2.5, 20: 1.9, 30: 1.9} if is_usual else {20: 1.9}
    case = {
        "network": fields_of(DEMO),
        "files": 500,
        "zipf": 1.0,
        "testbed": {"scheme": "merged", "file_size": file_size},
    }
    deliveries = [{"fec": True, "snr_db": snr_db} for snr_db in most_on_air]
    results = []
    for snr_db, (ours, released) in zip(most_on_air, _ours_and_released(**case, deliveries=deliveries), strict=True):
        name = f"a round with a code at {snr_db} dB, {file_size >> 10} KiB"
        bare = _bare_air(ours["seconds"] * 20e6, ours["users_at_once"], DEMO.transmitters, with_noise=True)
        results += [
            Result(f"{name}, over {RELEASE}'s", ours["took"], released["took"], limit=1),
            Result(f"{name}, over its arithmetic", ours["took"], bare),
            Result(f"{name}: on the air", ours["seconds"], ours["ideal_seconds"], limit=most_on_air[snr_db]),
            Result(f"{name}: on the air, over {RELEASE}'s", ours["seconds"], released["seconds"], limit=_AS_GOOD),
        ]
    return results


def level_with_the_air(file_size: int, scratch: Path) -> list[Result]:
    """Every user reads a file of its own, at 20 dB over 20 MHz. The air's time is that of the coded round."""
    everyone = [str(rank) for rank in range(1, FORTY.users + 1)]
    coded = {"fec": True, "snr_db": 20}
    testbed = {"scheme": "uniform", "file_size": file_size}
    case = {"network": fields_of(FORTY), "files": FORTY.users, "zipf": 0, "testbed": testbed, "repeats": 5}
    deliveries = [{"requests": names} | code for names in (everyone, everyone[:1]) for code in ({}, coded)]
    (plain, _), (with_code, released), (alone, _), (alone_with_code, _) = _ours_and_released(
        **case, deliveries=deliveries
    )
    return [
        Result("a round of 40 users with no code, over the air", plain["took"], with_code["seconds"], limit=1),
        Result("that round with a code, over the air", with_code["took"], with_code["seconds"]),
        Result(f"that round with a code, over {RELEASE}'s", with_code["took"], released["took"], limit=1 / 2),
        Result("one user with no code, over the air", alone["took"], alone_with_code["seconds"], limit=1),
    ]


def decoder(blocks: int, scratch: Path) -> list[Result]:
    """It needs the environment that `make sionna` sets up."""
    if not SIONNA_PYTHON.exists():
        return [Result("the decoder was left out, since `make sionna` has not run", 0, 1)]
    command = [SIONNA_PYTHON, "-P", Path(__file__).with_name("decoders.py"), str(blocks)]
    rows = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    return [Result(row.pop("name"), row.pop("ours"), row.pop("sionna"), limit=1, extra=row) for row in rows]
