"""What each user's request costs under path loss, for the sets of transmitters that hold files."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.delivery import reach
from controller.delivery.rates import mean_rates
from controller.delivery.stream_rate import StreamRate
from protocol.array_types import BoolArray, FloatArray, IntArray

# Pairs of a user and a set of holders that stand for all such pairs, and the draws of fading for all of them.
_PAIRS = 6000
# Where each set was chosen for its users, none can stand for another. So many are then worked out.
_CHOSEN_PAIRS = 500_000
_DRAWS_IN_ALL = 150_000
_FEWEST_DRAWS = 24
_MOST_DRAWS = 400
# Past so many holders, fewer draws will do, since a beam's gain varies little.
_FEW_HOLDERS = 16
_FEWEST_DRAWS_OF_MANY = 8


@dataclass(frozen=True)
class RequestCosts:
    """What requests cost.

    `table[user, choice, s - 1]` is the symbols a bit of a request beside s - 1 others. It is 0 if unreachable.
    """

    table: FloatArray
    is_unreachable: BoolArray
    # By [user, choice], the position of the set of holders that it stands for.
    set_of: IntArray
    sets: int

    @classmethod
    def sample(
        cls,
        rate: StreamRate,
        snr: FloatArray,
        sets: Sequence[tuple[int, ...]],
        shares: FloatArray,
        *,
        power_shares: int,
        limits_each: bool,
        are_chosen: bool = False,
    ) -> "RequestCosts":
        """Samples the costs. `shares[n]` is the power of a stream that is nulled at n other users."""
        users = len(snr)
        choices = min(len(sets), math.ceil((_CHOSEN_PAIRS if are_chosen else _PAIRS) / users))
        fewest = _FEWEST_DRAWS if len(sets[0]) <= _FEW_HOLDERS else _FEWEST_DRAWS_OF_MANY
        draws = min(_MOST_DRAWS, max(fewest, _DRAWS_IN_ALL // (users * choices)))
        set_of = (np.arange(users)[:, None] + np.arange(choices) * len(sets) // choices) % len(sets)
        rates = np.zeros((users, choices, len(shares)))
        for number in np.unique(set_of).tolist():
            user, choice = np.nonzero(set_of == number)
            beamed = reach.beamed_snr(snr[np.ix_(user, sets[number])], power_shares, limits_each=limits_each)
            is_reached = reach.is_reached(beamed, reach.LEAST_SINR_DB)
            rates[user, choice] = mean_rates(rate, snr, user, sets[number], shares, draws) * is_reached[:, None]
        return cls(costs_of_rates(rates), is_unreachable=rates[..., 0] == 0, set_of=set_of, sets=len(sets))

    def choices(self, users: IntArray, turns: IntArray) -> IntArray:
        """The table's column for files that were dealt in these turns.

        It is their very set, where the table has them all.
        """
        found: IntArray = (turns - users) % self.sets
        return found if self.sets == self.table.shape[1] else found % self.table.shape[1]

    @cached_property
    def means(self) -> FloatArray:
        means: FloatArray = self.table.mean(axis=(0, 1))
        return means

    @cached_property
    def among(self) -> FloatArray:
        """The costs in a state with s users, where a scheduler serves each with as many others as suits it best."""
        return np.minimum.accumulate(self.table, axis=-1)

    @cached_property
    def means_among(self) -> FloatArray:
        means: FloatArray = self.among.mean(axis=(0, 1))
        return means


def costs_of_rates(rates: FloatArray) -> FloatArray:
    """1 / (s · R) along the last axis, where a user may always be served alone. It is 0 for one who hears nothing."""
    together = rates * np.arange(1, rates.shape[-1] + 1)
    best = np.maximum(together, together[..., :1])
    costs: FloatArray = np.divide(1, best, out=np.zeros(best.shape), where=best > 0)
    return costs
