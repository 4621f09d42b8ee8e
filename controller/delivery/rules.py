"""The three rules by which a round can be served. Any scheme can name any of them."""

from typing import Literal

from controller.delivery.medium import Medium
from controller.delivery.placement import Placement
from controller.delivery.repeats import quickest, with_cheaper_broadcasts, with_repeats_once
from controller.delivery.requests import Requests
from controller.delivery.served import ServedRounds
from protocol.array_types import IntArray


class Delivery:
    """A rule that gives each request of a round its pass number."""

    name: str
    # What placements are compared by. Where there is no SNR, seconds are airtime.
    objective: Literal["delay", "airtime", "seconds"]
    # Whether a file that several users ask for may be broadcast, though its group is coded.
    sends_repeats_once = True
    # Whether a large round's time follows from how many users ask for each group, whoever they are.
    can_be_counted = True

    def passes(self, placement: Placement) -> IntArray:
        """The usual pass number of each group's requests."""
        return placement.merged_passes()

    def serve(self, requests: Requests, placement: Placement, medium: Medium) -> ServedRounds:
        raise NotImplementedError

    def serve_by_group(self, requests: Requests, placement: Placement) -> ServedRounds:
        return ServedRounds.by_group(requests, placement, self.passes(placement))


class _PaperDelivery(Delivery):
    """A pass for each sub-library."""

    name = "paper"
    objective = "delay"
    sends_repeats_once = False

    def passes(self, placement: Placement) -> IntArray:
        return placement.separate_passes()

    def serve(self, requests: Requests, placement: Placement, medium: Medium) -> ServedRounds:
        return self.serve_by_group(requests, placement)


class _MergedDelivery(Delivery):
    """One pass in all, and a broadcast for each repeated file where that saves airtime."""

    name = "merged"
    objective = "airtime"

    def serve(self, requests: Requests, placement: Placement, medium: Medium) -> ServedRounds:
        return with_repeats_once(self.serve_by_group(requests, placement), medium.may_broadcast)


class _FastestDelivery(Delivery):
    """The quickest with real codes of: broadcasts chosen by seconds, those of `merged`, and none."""

    name = "fastest"
    objective = "seconds"

    def serve(self, requests: Requests, placement: Placement, medium: Medium) -> ServedRounds:
        coded = self.serve_by_group(requests, placement)
        as_merged = with_repeats_once(coded, medium.may_broadcast)
        if medium.link is None:
            return as_merged
        real = medium.with_real_codes
        return quickest([with_cheaper_broadcasts(coded, real), as_merged, coded], real.cost)


PAPER_DELIVERY = _PaperDelivery()
MERGED_DELIVERY = _MergedDelivery()
FASTEST_DELIVERY = _FastestDelivery()
# Each has more to choose from than the one before it.
DELIVERIES = {rule.name: rule for rule in (PAPER_DELIVERY, MERGED_DELIVERY, FASTEST_DELIVERY)}
