"""The closed form at a finite SNR, in symbols, for real parts of real files with the holders that they have now."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from controller.delivery import reach
from controller.delivery.airtime import pass_airtime
from controller.delivery.link import Link
from controller.delivery.path_loss import typical_link
from controller.delivery.power_control import usual_shares
from controller.delivery.rates import mean_rates
from controller.delivery.request_costs import costs_of_rates
from controller.delivery.schedule import Job, Part, by_state, ideal_symbols, lanes_of, size_of
from controller.network import Network
from protocol.array_types import FloatArray

_DRAWS = 128


class IdealTime:
    """Times real parts at ideal rates. `power[user, transmitter]` is each link's mean gain, or None where all are 1."""

    def __init__(self, link: Link, power: FloatArray | None = None, *, power_shares: int | None = None) -> None:
        """With `power_shares`, each transmitter has one part in so many of the power, which needs a `power`."""
        self.link = link
        self._power_shares = power_shares
        self._shares: dict[tuple[int, int], tuple[float, ...]] = {}
        self._snr = None if power is None else power * link.snr
        self._known: dict[object, FloatArray] = {}

    def of_pass(self, network: Network, jobs: Sequence[Job]) -> float:
        """The symbols of one pass.

        Under path loss, sub-libraries are timed apart, and scaled by what merging them saves with equal losses.
        """
        if self._snr is None:
            return ideal_symbols(network, jobs, self.link)
        equal = IdealTime(typical_link(self._snr))
        return self._apart(network, jobs) * equal.of_pass(network, jobs) / equal._apart(network, jobs)

    def of_broadcast(self, part: Part, users: list[int]) -> float:
        snr = np.array([self.link.snr])
        if self._snr is not None:
            summed = self._snr[np.ix_(users, part.holders)].sum(axis=1)
            limits_each = self._power_shares is not None
            snr = reach.broadcast_snr(summed, len(part.holders), self._power_shares or 1, limits_each=limits_each)
        costs = self.link.broadcast_costs(snr, np.ones(len(snr), dtype=np.int64)) * (snr > 0)
        return 8 * (part.stop - part.start) * float(costs.max())

    def of_stream(self, part: Part, size: int, *, nulls: int, streams: int) -> float:
        """The symbols for so many bytes of a part, where the `streams` on the air share the power equally."""
        rates = self._rates(part, (1 / streams,) * len(part.holders))
        rate = float(rates[min(nulls, len(rates) - 1)])
        return 8 * size / rate if rate else 0.0

    def _apart(self, network: Network, jobs: Sequence[Job]) -> float:
        loads = []
        for queue in by_state(network, jobs):
            by_lanes = defaultdict(list)
            for job in queue:
                part = min(job, key=lambda part: len(part.holders))
                shares = self._power_by_streams(network.states_per_subfile + 1, lanes_of(job), jobs)
                by_lanes[lanes_of(job)].append(8 * size_of(job) * costs_of_rates(self._rates(part, shares)))
            runs = map(np.array, by_lanes.values())
            loads.append(sum(max(run.sum(axis=0)[: len(run)].min(), run[:, 0].max()) for run in runs))
        return float(pass_airtime(network, np.array(loads, dtype=float)))

    def _power_by_streams(self, at_once: int, holders: int, jobs: Sequence[Job]) -> tuple[float, ...]:
        """A stream's share of the power, where each state has 1, 2 and up to `holders` streams."""
        if self._snr is None or self._power_shares is None:
            return tuple(1 / (at_once * streams) for streams in range(1, holders + 1))
        if (at_once, holders) not in self._shares:
            sets = sorted({part.holders for job in jobs for part in job if len(part.holders) == holders})
            self._shares[at_once, holders] = tuple(usual_shares(self._snr, sets, at_once, self._power_shares).tolist())
        return self._shares[at_once, holders]

    def _rates(self, part: Part, shares: tuple[float, ...]) -> FloatArray:
        if self._snr is None:
            snr = np.full((1, len(part.holders)), self.link.snr)
            user = 0
            holders = tuple(range(len(part.holders)))
        else:
            snr = self._snr
            user = part.user
            holders = part.holders
        key = (user, holders, shares)
        if key not in self._known:
            self._known[key] = mean_rates(self.link.rate, snr, np.array([user]), holders, np.array(shares), _DRAWS)[0]
        return self._known[key]
