"""Time at a finite SNR: the symbols that a round takes for each bit of a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from numbers import Real

import numpy as np

from controller.delivery import broadcast
from controller.delivery.runs import RunCosts, loads_of_counts
from controller.delivery.stream_rate import LADDER, SHANNON, StreamRate
from controller.network import Network
from protocol.array_types import FloatArray, IntArray
from protocol.errors import InputError
from protocol.quantities import DEFAULT_BANDWIDTH

POWER_RULES = ("total", "each")


def check_power(power: object) -> None:
    if power not in POWER_RULES:
        raise InputError(f"--power is {' or '.join(POWER_RULES)}, not {power!r}.")


def check_backhaul(backhaul: object) -> None:
    if backhaul is not None and not (isinstance(backhaul, Real) and 0 < float(backhaul) < math.inf):
        raise InputError(f"--backhaul must be bytes a second, above 0 and finite, not {backhaul!r}.")


def check_has_snr(fec: bool, has_snr: bool) -> None:
    if fec and not has_snr:
        raise InputError("--fec gives seconds, which need an SNR. Give --snr-db too, or a --topology.")


@dataclass(frozen=True)
class Link:
    """The air, with a total transmit power of 1.

    `csi_error` is the power of the error in the precoders' channel estimate. With `fec`, rates are those of the radio's
    real codes, and otherwise they are ideal.
    """

    snr_db: float
    bandwidth: float = DEFAULT_BANDWIDTH
    csi_error: float = 0.0
    fec: bool = False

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

    @property
    def rate(self) -> StreamRate:
        return LADDER if self.fec else SHANNON

    def broadcast_costs(self, snr: FloatArray, listeners: IntArray, bits: FloatArray | float = math.inf) -> FloatArray:
        """The symbols a bit of broadcasts, each to so many listeners at a mean SNR. Ideal ones go by the SNR alone."""
        if self.fec:
            return broadcast.costs(snr, listeners, bits)
        grid, log_rates = _ideal_broadcast_rates()
        costs: FloatArray = np.exp(-np.interp(np.log(snr.clip(grid[0])), np.log(grid), log_rates))
        return costs

    def seconds(self, symbols_a_bit: float, file_bytes: float) -> float:
        return symbols_a_bit * 8 * file_bytes / self.bandwidth

    def merged_loads(self, network: Network, asked: IntArray, copies: Sequence[float]) -> FloatArray:
        order = np.argsort(copies)[::-1]
        return loads_of_counts(asked[order], self.run_costs(network, [int(copies[level]) for level in order]))

    def run_costs(self, network: Network, holders: Sequence[int]) -> RunCosts:
        """The symbols a bit of runs, for levels with so many holders."""
        return RunCosts.by_streams([costs_by_streams(self, network.states_per_subfile + 1, count) for count in holders])


@cache
def _ideal_broadcast_rates() -> tuple[FloatArray, FloatArray]:
    grid = np.geomspace(1e-12, 1e30, 421)
    return grid, np.log(SHANNON.mean(grid, np.ones(len(grid), dtype=np.int64)))


@lru_cache(maxsize=1024)
def costs_by_streams(link: Link, states_at_once: int, holders: int) -> FloatArray:
    """1 / (s · R(m, s)) for s = 1, 2 and so on up to the best s: the symbols that each user's bit then costs."""
    streams = np.arange(1, holders + 1)
    power = 1 / (states_at_once * streams)
    missed = link.csi_error / (1 + link.csi_error)
    # What the precoder does not know of a channel is neither beamed at its user nor nulled at the others.
    shape = holders - streams + 1
    sinr = power * (1 - missed + missed / shape) / (1 / link.snr + (streams - 1) * power * missed)
    costs = np.minimum.accumulate(1 / (streams * link.rate.mean(sinr, shape)))
    best: FloatArray = costs[: int(costs.argmin()) + 1]
    return best


def run_cost(link: Link, network: Network, holders: int, users: IntArray) -> FloatArray:
    """A run of so many users whose files have at least `holders` copies. It never uses more streams than users."""
    costs = costs_by_streams(link, network.states_per_subfile + 1, holders)
    cost: FloatArray = users * costs[(users - 1).clip(0, len(costs) - 1)]
    return cost
