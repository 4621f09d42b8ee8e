"""Deliveries, against the bare arithmetic of their air, and the decoder against Sionna's."""

import dataclasses
import json
import subprocess
import time
from pathlib import Path

import numpy as np

import cachecast
from benchmarks.measure import Result, seconds
from benchmarks.planning import TV

DEMO = cachecast.Network(users=200, transmitters=10, tx_cache=0.3, rx_cache=0.2, states=5)
SIONNA_PYTHON = Path(__file__).parents[1] / ".venv/sionna/bin/python"
_SYMBOLS_AT_ONCE = 4096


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


def whole_round(users: int, scratch: Path) -> list[Result]:
    """Each file has as many bytes as subfiles, which is the hardest case."""
    network = dataclasses.replace(TV, users=users)
    with cachecast.Testbed(
        network, cachecast.zipf(6000, 0.8), file_size=TV.subfiles, state=scratch, timeout=1800
    ) as bed:
        report, took = timed_delivery(bed)
    baseline = _bare_air(report.airtime * TV.subfiles, report.users_at_once, TV.transmitters, with_noise=False)
    return [Result(f"one tv round with no code, {users:,} users", took, baseline)]


def coded_round(file_size: int, scratch: Path) -> list[Result]:
    """The demo's network through noise. The baseline of the time on the air is the closed form."""
    results = []
    limits = {0: None, 10: 2.5, 20: 1.9, 30: 1.9} if file_size == 16 << 10 else {20: 1.9}
    with cachecast.Testbed(DEMO, cachecast.zipf(500, 1.0), scheme="merged", file_size=file_size) as bed:
        # Agents load NumPy for their first order.
        timed_delivery(bed)
        for snr_db, most in limits.items():
            name = f"a round with a code at {snr_db} dB, {file_size >> 10} KiB"
            report, took = timed_delivery(bed, fec=True, snr_db=snr_db)
            baseline = _bare_air(report.seconds * 20e6, report.users_at_once, DEMO.transmitters, with_noise=True)
            results.append(Result(name, took, baseline))
            results.append(Result(f"{name}: on the air", report.seconds, report.ideal_seconds, limit=most))
    return results


def decoder(blocks: int, scratch: Path) -> list[Result]:
    """It needs the environment that `make sionna` sets up."""
    if not SIONNA_PYTHON.exists():
        return [Result("the decoder was left out, since `make sionna` has not run", 0, 1)]
    command = [SIONNA_PYTHON, "-P", Path(__file__).with_name("decoders.py"), str(blocks)]
    rows = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    return [Result(row.pop("name"), row.pop("ours"), row.pop("sionna"), limit=1, extra=row) for row in rows]
