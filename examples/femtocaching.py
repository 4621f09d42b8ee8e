"""FemtoCaching's greedy rule (Golrezaei et al.) as a scheme, and femtocaching.png, which sets it beside `fastest`."""

import numpy as np
from matplotlib.figure import Figure

import cachecast


class FemtoCaching(cachecast.Scheme):
    """Adds, again and again, the copy that most shortens the mean time from each user's best holder."""

    delivery = "fastest"
    backhaul = 1e6

    def holders(self, network, popularity, topology):
        seconds_a_byte = 8 / (20e6 * np.log2(1 + topology.power * 10 ** (topology.snr_db / 10)))
        as_a_miss = seconds_a_byte.min(axis=1) + 1 / self.backhaul
        waits = np.tile(as_a_miss, (len(popularity), 1))
        held = np.zeros((len(popularity), network.transmitters), dtype=bool)
        savings = np.outer(popularity.weights, (as_a_miss[:, None] - seconds_a_byte).clip(0).sum(axis=0))
        room = int(network.tx_cache * len(popularity) + 1e-9)
        for _ in range(room * network.transmitters):
            is_open = ~held & (held.sum(axis=0) < room)
            file, tx = np.unravel_index(np.where(is_open, savings, -1).argmax(), held.shape)
            held[file, tx] = True
            waits[file] = np.minimum(waits[file], seconds_a_byte[:, tx])
            savings[file] = popularity.weights[file] * (waits[file][:, None] - seconds_a_byte).clip(0).sum(axis=0)
        return held


NETWORK = cachecast.Network(users=48, transmitters=8, tx_cache=0.05, rx_cache=0.25, states=4)
RATES = [1e5, 1e6, 1e7, 1e8]


def main():
    town = cachecast.Topology.standard(NETWORK, side=300, seed=1)
    seconds = {"FemtoCaching": [], "fastest": []}
    for rate in RATES:
        greedy = FemtoCaching()
        greedy.backhaul = rate
        for name, scheme in ("FemtoCaching", greedy), ("fastest", "fastest"):
            plan = cachecast.plan(
                NETWORK,
                cachecast.zipf(400, 0.8),
                scheme=scheme,
                topology=town,
                file_size=10**7,
                min_copies=0,
                backhaul=rate,
            )
            seconds[name].append(plan.seconds.mean)
            print(f"{rate:>13,.0f} bytes a second, {name}: {plan.seconds.mean:.1f} s, hit ratio {plan.hit_ratio:.2f}")
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, times in seconds.items():
        axes.loglog(RATES, times, marker="o", label=name)
    axes.set(xlabel="backhaul of each transmitter, bytes a second", ylabel="ideal seconds a round")
    axes.legend()
    figure.savefig("femtocaching.png", dpi=150)


if __name__ == "__main__":
    main()
