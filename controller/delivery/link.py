"""Time at a finite SNR: the symbols that a round takes for each bit of a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np

from controller.delivery.airtime import cheapest_cuts, memory_sharing, pass_airtime
from controller.delivery.service import Headcount
from controller.network import Network
from protocol.array_types import FloatArray, IntArray
from protocol.errors import InputError

DEFAULT_BANDWIDTH = 20e6
POWER_RULES = ("total", "each")
# Where a rate is integrated, in deviations around the mean. Deep fades give the long tail below.
_LOG_GAINS = np.linspace(-22, 7, 175)


def check_power(power: object) -> None:
    if power not in POWER_RULES:
        raise InputError(f"--power is {' or '.join(POWER_RULES)}, not {power!r}.")


@dataclass(frozen=True)
class Link:
    """The total transmit power is 1. `csi_error` is the power of the error in the precoders' channel estimate."""

    snr_db: float
    bandwidth: float = DEFAULT_BANDWIDTH
    csi_error: float = 0.0

    def __post_init__(self) -> None:
        for flag, value, low, high in (
            ("--snr-db", self.snr_db, -100, 300),
            ("--bandwidth", self.bandwidth, 1, 1e15),
            ("--csi-error", self.csi_error, 0, 1),
        ):
            if not isinstance(value, Real) or not low <= float(value) <= high:
                raise InputError(f"{flag} must be a number from {low:g} to {high:g}, not {value!r}.")

    @property
    def snr(self) -> float:
        return float(10 ** (self.snr_db / 10))

    def seconds(self, symbols_a_bit: float, file_bytes: float) -> float:
        return symbols_a_bit * 8 * file_bytes / self.bandwidth

    @property
    def broadcast_cost(self) -> float:
        return 1 / float(mean_rate(np.array([self.snr]), np.array([1]))[0])

    def coded_symbols(self, headcount: Headcount) -> FloatArray:
        """For each round."""
        total = np.zeros(len(headcount.broadcast))
        for (network, _, copies), asked in headcount.passes():
            if len(copies) > 1:
                total += pass_airtime(network, self.merged_loads(network, asked, copies))
                continue
            for share, holders in memory_sharing(copies[0]):
                total += share * pass_airtime(network, run_cost(self, network, holders, asked[0]))
        return total

    def merged_loads(self, network: Network, asked: IntArray, copies: Sequence[float]) -> FloatArray:
        order = np.argsort(copies)[::-1]
        falling = [int(copies[level]) for level in order]
        streams = max(len(costs_by_streams(self, network.states_per_subfile + 1, holders)) for holders in falling)

        def run_costs(users: IntArray) -> FloatArray:
            return np.array([run_cost(self, network, holders, users) for holders in falling]).T

        return cheapest_cuts(asked[order], streams, run_costs)


def mean_rate(snr: FloatArray, shape: IntArray) -> FloatArray:
    """E log2(1 + snr · g), for g ~ Gamma(shape), by the trapezoid rule in log g, where it converges fast."""
    spread = 1 / np.sqrt(shape)[:, None]
    offsets = _LOG_GAINS * spread
    density = np.exp(shape[:, None] * (offsets - np.expm1(offsets)))
    rates = np.log1p(snr[:, None] * shape[:, None] * np.exp(offsets)) / math.log(2)
    mean: FloatArray = (rates * density).sum(axis=1) / density.sum(axis=1)
    return mean


@lru_cache(maxsize=1024)
def costs_by_streams(link: Link, states_at_once: int, holders: int) -> FloatArray:
    """1 / (s · R(m, s)) for s = 1, 2 and so on up to the best s: the symbols that each user's bit then costs."""
    streams = np.arange(1, holders + 1)
    power = 1 / (states_at_once * streams)
    missed = link.csi_error / (1 + link.csi_error)
    # What the precoder does not know of a channel is neither beamed at its user nor nulled at the others.
    shape = holders - streams + 1
    sinr = power * (1 - missed + missed / shape) / (1 / link.snr + (streams - 1) * power * missed)
    costs = np.minimum.accumulate(1 / (streams * mean_rate(sinr, shape)))
    best: FloatArray = costs[: int(costs.argmin()) + 1]
    return best


def run_cost(link: Link, network: Network, holders: int, users: IntArray) -> FloatArray:
    """A run of so many users whose files have at least `holders` copies. It never uses more streams than users."""
    costs = costs_by_streams(link, network.states_per_subfile + 1, holders)
    cost: FloatArray = users * costs[(users - 1).clip(0, len(costs) - 1)]
    return cost
