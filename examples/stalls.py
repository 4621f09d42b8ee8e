"""Draws stalls.png: the share of the time that viewers are stalled, against their bitrate."""

from pathlib import Path

from matplotlib.figure import Figure

import cachecast

EXPERIMENT = Path(__file__).with_name("stalls.toml")
MEGABITS = [2, 3, 4, 6, 7, 8, 9, 10]
CURVES = {
    "fastest": {"scheme": ["fastest"]},
    "uniform placement": {"scheme": ["uniform"]},
    "no receiver caches": {"scheme": ["uniform"], "rx_cache": [0], "states": [1]},
}


def main():
    figure = Figure(figsize=(5.2, 3.2), layout="constrained")
    axes = figure.subplots()
    for number, (label, changes) in enumerate(CURVES.items()):
        vary = changes | {"bitrate": [f"{megabits}Mbit/s" for megabits in MEGABITS]}
        cases = cachecast.run(EXPERIMENT, out=f"stalls/{number}", vary=vary)["cases"]
        shares = [case["stall_share"] for case in cases]
        axes.plot(MEGABITS, shares, "o-", label=label)
        print(f"{label}:", *(f"{share:.3f}" for share in shares))
    axes.set(xlabel="bitrate, Mbit/s", ylabel="share of the time stalled")
    axes.legend()
    figure.savefig("stalls.png", dpi=150)


if __name__ == "__main__":
    main()
