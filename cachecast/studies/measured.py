"""The seconds that plans take with real bytes, each beside uniform placement on the same requests."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from cachecast.fleet.fleet import Fleet
from cachecast.radio.code import UNREACHABLE
from cachecast.radio.report import DeliveryReport
from cachecast.studies.intervals import gain_columns, mean_columns
from cachecast.studies.planning import Conditions
from controller.plan import Plan
from protocol.errors import FleetError, InputError

# All the copies in the fleet that is started for a case.
MAX_DELIVERED_FLEET_BYTES = 2 << 30


@dataclass(frozen=True)
class Measurement:
    """A delivery of so many rounds with real codes. `radio` has more keywords of `deliver`."""

    conditions: Conditions
    rounds: int
    radio: dict[str, Any]

    def columns(self, reference: Plan, plans: Sequence[Plan]) -> dict[str, dict[str, float]]:
        """The figures by scheme. A gain is over the requests that both the plan and the reference serve."""
        with self._fleet_of(reference) as reference_fleet:
            first = self._deliver(reference_fleet)
            found = {reference.scheme: _columns_of(first)}
            for plan in plans:
                with self._fleet_of(plan) as fleet:
                    asked = [user.file for user in first.users]
                    report = self._deliver(fleet, asked)
                    pairs = list(zip(first.users, report.users, strict=True))
                    common = [one.file if one.arrived and other.arrived else None for one, other in pairs]
                    served = len(common) - common.count(None)
                    theirs, ours = (
                        whole if whole.decoded == served or not served else self._deliver(its_fleet, common)
                        for whole, its_fleet in ((first, reference_fleet), (report, fleet))
                    )
                gains = gain_columns("delivered_gain", theirs.round_seconds, ours.round_seconds) if served else {}
                found[plan.scheme] = _columns_of(report) | gains
        return found

    @contextlib.contextmanager
    def _fleet_of(self, plan: Plan) -> Iterator[Fleet]:
        from cachecast.testbed.testbed import Testbed

        conditions = self.conditions
        stored = plan.network.mean_copies * sum(size for _, size in plan.popularity.sized(conditions.file_size))
        if stored > MAX_DELIVERED_FLEET_BYTES:
            raise InputError(
                f"--deliver would fill caches with {stored:,.0f} bytes, over the limit of "
                f"{MAX_DELIVERED_FLEET_BYTES >> 30} GiB. Use a smaller --file-size."
            )
        place: dict[str, Any] = {"topology": conditions.topology, "snr_db": conditions.snr_db}
        with Testbed(plan.network, plan, file_size=conditions.file_size, clock="virtual", **place) as bed:
            yield bed

    def _deliver(self, fleet: Fleet, requests: Sequence[str | None] | None = None) -> DeliveryReport:
        conditions = self.conditions
        report = fleet.deliver(
            requests=requests,
            rounds=self.rounds,
            fec=True,
            snr_db=conditions.snr_db,
            bandwidth=conditions.bandwidth,
            power=conditions.power,
            seed=conditions.seed,
            **self.radio,
        )
        failures = [user.reason for user in report.users if not (user.arrived or user.reason.startswith(UNREACHABLE))]
        if failures or not report.decoded:
            reason = (failures or [report.users[0].reason])[0]
            raise FleetError(f"Only {report.decoded:,} of {report.requests:,} files arrived: {reason}.")
        return report


def _columns_of(report: DeliveryReport) -> dict[str, float]:
    return mean_columns("delivered_seconds", report.round_seconds) | {
        "delivered_ideal_seconds": report.ideal_seconds or 0.0,
        "delivered_unreachable": report.file_error_rate,
    }
