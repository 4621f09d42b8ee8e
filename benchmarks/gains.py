"""Predicted seconds against those of real bytes, and the gains over uniform placement that real bytes give."""

import sys
from pathlib import Path

import numpy as np

import cachecast
from benchmarks.measure import Result
from cachecast.studies.intervals import mean_columns

_SCHEMES = ("paper", "merged", "uniform", "fastest", "hybrid")
_USERS = (24, 36, 60, 120, 240, 600)
_USERS_SHARES = (0.3, 0.25, 0.2, 0.15, 0.06, 0.04)
# The model was developed on lower seeds.
_FIRST_SEED = 100
# A case delivers about so many symbols, in at least two rounds and at most forty.
_SYMBOLS = 2e6
_ROUND_BYTES = 1_200_000
_BANDWIDTH = 20e6

_HEADLINE = cachecast.Network(users=60, transmitters=8, tx_cache=0.375, rx_cache=0.25, states=4)
_EXPONENTS = (0.4, 0.6, 0.8, 1.0, 1.2, 1.4)
_FILES = 200
_FILE_BYTES = 4 << 10
_ROUNDS = 2
_SIDE = 300
_FIGURE = Path(__file__).parents[1] / "docs/gains.png"


def _case(seed: int) -> tuple[cachecast.Network, cachecast.Popularity, dict]:
    """The schemes, the power limits and having a place take turns. All else is drawn."""
    random = np.random.default_rng(seed)
    states = int(random.choice([2, 3, 4, 5, 6, 8, 10]))
    transmitters = int(random.choice([4, 6, 8, 12, 16]))
    network = cachecast.Network(
        users=int(random.choice(_USERS, p=_USERS_SHARES)),
        transmitters=transmitters,
        tx_cache=float(random.choice([1.5, 2, 3, 4])) / transmitters,
        rx_cache=(1 if states < 6 else int(random.integers(1, 3))) / states,
        states=states,
    )
    options = {
        "scheme": _SCHEMES[seed % 5],
        "power": ("total", "each")[seed % 2],
        "file_size": min(int(random.choice([1000, 4000, 16_000, 50_000])), _ROUND_BYTES // network.users),
    }
    if seed // 2 % 2:
        options["topology"] = cachecast.Topology.standard(network, int(random.choice([150, 250, 400])), seed)
    else:
        options["snr_db"] = float(random.choice([5, 10, 20, 30]))
    return network, cachecast.zipf(int(random.choice([40, 100])), float(random.choice([0.6, 1, 1.4]))), options


def _delivered(network, popularity, options: dict, rounds: int) -> cachecast.DeliveryReport:
    with cachecast.Testbed(network, popularity, clock="virtual", **options) as bed:
        report = bed.deliver(rounds=rounds, fec=True, power=options["power"], snr_db=options.get("snr_db"), seed=1)
    # A prediction, too, leaves out a user whom no rate reaches.
    if failed := [user for user in report.users if not user.arrived and "cannot be reached" not in user.reason]:
        raise RuntimeError(f"not everything was decoded: {failed[0]}")
    return report


def prediction_error(seed: int) -> Result:
    network, popularity, options = _case(seed)
    predicted = cachecast.plan(network, popularity, fec=True, rounds=200, **options).seconds.mean
    rounds = int(np.clip(_SYMBOLS / (predicted * _BANDWIDTH), 2, 40))
    report = _delivered(network, popularity, options, rounds)
    place = "a place" if "topology" in options else f"{options['snr_db']:g} dB"
    name = (
        f"{options['scheme']}, {network.users} users, {network.states} states, {options['file_size']:,} bytes, "
        f"{place}, {options['power']}"
    )
    standard_error = np.std(report.round_seconds, ddof=1) / np.sqrt(rounds) / report.seconds
    figures = {"predicted": predicted, "measured": report.seconds, "standard_error_percent": 100 * standard_error}
    return Result(name, 100 * abs(predicted / report.seconds - 1), 1, "% off", 20, figures)


def predictions(cases: int, scratch: Path) -> list[Result]:
    """What `plan --fec` says, against the mean of `deliver --fec` on requests of its own."""
    results = []
    for seed in range(_FIRST_SEED, _FIRST_SEED + cases):
        results.append(prediction_error(seed))
        print(results[-1], file=sys.stderr)
    return [*results, Result("cases over 10% off", sum(result.value > 10 for result in results), cases, "", 0.1)]


def headline(draws: int, scratch: Path) -> list[Result]:
    """Gains in real bytes under a limit on each transmitter, with 95% intervals over draws of the users."""
    results = []
    curves = {}
    for exponent in _EXPONENTS:
        by_draw = [_gains(cachecast.zipf(_FILES, exponent), seed) for seed in range(draws)]
        for name in by_draw[0]:
            mean, low, high = mean_columns("gain", [gains[name] for gains in by_draw]).values()
            curves.setdefault(name, []).append((mean, high - mean))
            results.append(Result(f"gain at Zipf {exponent}: {name}", mean, 1, "", None, {"low": low, "high": high}))
            print(results[-1], file=sys.stderr)
    _draw(curves)
    return results


def _gains(popularity: cachecast.Popularity, seed: int) -> dict[str, float]:
    topology = cachecast.Topology.standard(_HEADLINE, _SIDE, seed)
    options = {"topology": topology, "power": "each", "file_size": _FILE_BYTES}
    reports = {
        scheme: _delivered(_HEADLINE, popularity, options | {"scheme": scheme}, _ROUNDS)
        for scheme in ("uniform", "fastest", "hybrid")
    }
    if not all(report.ok for report in reports.values()):
        raise RuntimeError("a user was not reached, so these seconds are for other requests")
    uniform = reports.pop("uniform").seconds
    gains = {f"{scheme}, measured": uniform / report.seconds for scheme, report in reports.items()}
    plan = cachecast.plan(_HEADLINE, popularity, scheme="uniform", fec=True, rounds=50, **options)
    return gains | {"the best baseline, predicted": plan.seconds.mean / min(plan.baseline_seconds.values())}


def _draw(curves: dict[str, list[tuple[float, float]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        means, margins = zip(*points, strict=True)
        axes.errorbar(_EXPONENTS, means, margins, fmt="o-" if "measured" in name else "--", capsize=3, label=name)
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(xlabel="Zipf exponent", ylabel="times as fast as uniform placement")
    axes.legend(frameon=False)
    figure.savefig(_FIGURE, dpi=130)
