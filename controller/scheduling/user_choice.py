"""How many users of each group are served at once. More streams share the power, and each must be nulled at more."""

from collections.abc import Sequence
from functools import cache, lru_cache
from operator import attrgetter
from typing import TypeAlias

import numpy as np

from controller.delivery import reach
from controller.delivery.link import Link, costs_by_streams
from controller.delivery.power_control import powers_by_price
from controller.scheduling.backlog import Backlog
from controller.scheduling.channel import Channel
from controller.scheduling.link_adaptation import LinkAdaptation
from controller.scheduling.precoders import holding
from protocol import modes
from protocol.array_types import BoolArray, ComplexArray, FloatArray, IntArray

Runs: TypeAlias = list[list[Backlog]]

# About how far the codes are from capacity. Runs are compared on that smooth curve, since the next block differs.
_CODING_GAP_DB = 3.0
# Under a limit on each transmitter, found by trial: what a user's turn is worth for each stream that its nearest
# transmitter already has, and the power of the number of groups by which the others lower a group's amplitude.
_CROWDING = 0.25
_RIVALRY = 0.25
_LOWEST_SNR_DB = -100
_PRICED_DB = np.arange(-30, 80, 0.25)
_HIGHEST_RATE = modes.RATES["5/6"] * 8


def by_formula(groups: Runs, adaptation: LinkAdaptation) -> Runs:
    """A slot's runs, for users who are all alike."""
    snr_db = max(_LOWEST_SNR_DB, adaptation.snr_db - adaptation.caution_db)
    runs = []
    for backlogs in groups:
        backlogs.sort(key=attrgetter("urgency"))
        runs.append(backlogs[: _best_streams(snr_db, adaptation.link.csi_error, len(groups), len(backlogs[0].holders))])
    return runs


@lru_cache(maxsize=1024)
def _best_streams(snr_db: float, csi_error: float, groups: int, holders: int) -> int:
    return len(costs_by_streams(Link(snr_db, csi_error=csi_error, fec=True), groups, holders))


def by_channel(groups: Runs, adaptation: LinkAdaptation, channel: Channel, block: int) -> Runs:
    """A slot's runs, from what these users hear in this block. A user who is too weak for its share of the power waits.

    Each user's bit has a price: the time that it would take in a run of its equals. A run is as long as brings the
    most worth. So a user with many holders, who is cheap to serve later, does not take power from one with few.
    """
    runs = []
    # By transmitter, the streams of this slot that lean on it most.
    leaning = np.zeros(channel.fading.power.shape[1])
    strongest = (-1.0, groups[0][0])
    for backlogs in groups:
        users = [backlog.user for backlog in backlogs]
        estimate = channel.fading.in_block(block, users).estimate
        holds = holding([backlog.holders for backlog in backlogs], len(leaning))
        counts = holds.sum(axis=1)
        share = 1 / (channel.precoder.power_shares if channel.precoder.limits_each else len(groups))
        links_now = np.abs(estimate).astype(float) ** 2 * holds
        power_now = links_now.sum(axis=1)
        mean_power = (channel.fading.power[users] * holds).sum(axis=1)
        if power_now.max() > strongest[0]:
            strongest = (power_now.max(), backlogs[power_now.argmax()])

        prices = _prices(mean_power * share / adaptation.noise, counts)
        # Those who would take longest go first, so that all end together.
        times = [backlog.size for backlog in backlogs] * prices
        can_hear = _rates(power_now * share, 0.0, adaptation) > 0
        order = [row for row in np.lexsort((-times, counts)).tolist() if can_hear[row]]
        if not order:
            continue
        nearest = links_now.argmax(axis=1)
        if channel.precoder.limits_each:
            order = _spread_out(np.array(order), counts, times, nearest, leaning.copy())
        order = order[: counts[order[0]]]
        holders = [backlogs[row].holders for row in order]
        error = mean_power[order] / counts[order] * channel.fading.csi_error
        rates_by_trial = _tried_rates(
            channel, adaptation, estimate[order], holders, error=error, prices=prices[order], groups=len(groups)
        )
        run = order[: 1 + int((rates_by_trial @ prices[order]).argmax())]
        for row in run:
            backlogs[row].price = prices.item(row)
            leaning[nearest[row]] += 1
        runs.append([backlogs[row] for row in run])
    return runs or [[strongest[1]]]


def _spread_out(
    rows: IntArray, holders: IntArray, times: FloatArray, nearest: IntArray, leaning: FloatArray
) -> list[int]:
    """The first few of these users, with those put back whose nearest transmitter already has a stream to power."""
    chosen = []
    for _ in range(min(len(rows), holders.item(rows[0]))):
        scarcest = rows[holders[rows] == holders[rows[0]]]
        best = scarcest.item((times[scarcest] * _CROWDING ** leaning[nearest[scarcest]]).argmax())
        chosen.append(best)
        leaning[nearest[best]] += 1
        rows = rows[rows != best]
    return chosen


def _prices(snr: FloatArray, holders: IntArray) -> FloatArray:
    """The price of a bit for users with this mean SNR from all their holders together."""
    table = _price_table(int(holders.max()))
    steps = (10 * np.log10(snr.clip(1e-30)) - _PRICED_DB[0]) / (_PRICED_DB[1] - _PRICED_DB[0])
    prices: FloatArray = table[holders - 1, steps.round().clip(0, len(_PRICED_DB) - 1).astype(np.int64)]
    return prices


@cache
def _price_table(most_holders: int) -> FloatArray:
    """The price of a bit by [holders less one, SNR].

    With s streams, each has 1 / s of the power, and m − s + 1 of its m antennas.
    """
    holders = np.arange(1, most_holders + 1)[:, None, None]
    streams = np.arange(1, most_holders + 1)[None, :, None]
    sinr = 10 ** (_PRICED_DB / 10) * (holders - streams + 1).clip(0) / (holders * streams)
    table: FloatArray = 1 / (streams * _carried(sinr)).max(axis=1)
    return table


def _tried_rates(
    channel: Channel,
    adaptation: LinkAdaptation,
    estimate: ComplexArray,
    holders: Sequence[tuple[int, ...]],
    *,
    error: FloatArray,
    prices: FloatArray,
    groups: int,
) -> FloatArray:
    """The rates by [trial, user], for the first user alone, the first two, and so on."""
    if len(holders) == 1:
        return np.ones((1, 1))
    counts, users, avoided = _trials(len(holders))
    beams = channel.precoder.beams(
        estimate,
        holders=[holders[user] for user in users],
        avoided=avoided,
        noise=adaptation.noise * groups * counts.astype(float),
        users=users,
    )
    weights = channel.precoder.with_power(beams, groups * counts.astype(float))
    if channel.precoder.limits_each:
        weights = _within_each_limit(weights, counts - 1, users, prices, power_shares=channel.precoder.power_shares)
        weights = weights * np.float32(groups**-_RIVALRY)
    firsts = np.flatnonzero(users == 0)
    powers = np.abs(weights @ estimate.T).astype(float) ** 2
    signal = powers[np.arange(len(users)), users]
    leaks = np.add.reduceat(powers * avoided, firsts)[counts - 1, users]
    unforeseen = error[users] * (counts - 1) / (groups * counts)
    rates_by_trial = np.zeros((len(holders), len(holders)))
    rates_by_trial[counts - 1, users] = _rates(signal, leaks + unforeseen, adaptation)
    return rates_by_trial


def _within_each_limit(
    weights: ComplexArray, trials: IntArray, users: IntArray, prices: FloatArray, *, power_shares: int
) -> ComplexArray:
    """The weights of each trial, after power control for a limit on each transmitter."""
    most = trials.item(-1) + 1
    usage = np.zeros((most, most, weights.shape[1]))
    usage[trials, users] = np.abs(weights) ** 2
    powers = powers_by_price(usage, np.tri(most) * prices, power_shares)
    limited: ComplexArray = weights * np.sqrt(powers[trials, users]).astype(np.float32)[:, None]
    return limited


@cache
def _trials(most: int) -> tuple[IntArray, IntArray, BoolArray]:
    """For each stream of each trial: the streams in that trial, its user, and the users that it avoids."""
    last, users = np.tril_indices(most)
    everyone = np.arange(most)
    return last + 1, users, (everyone <= last[:, None]) & (everyone != users[:, None])


def _rates(signal: FloatArray, interference: FloatArray | float, adaptation: LinkAdaptation) -> FloatArray:
    """About what the codes carry, in bits a symbol."""
    sinr = adaptation.sinr(signal, interference) / 10 ** (adaptation.caution_db / 10)
    found: FloatArray = _carried(sinr) * (sinr >= 10 ** (reach.LEAST_SINR_DB / 10))
    return found


def _carried(sinr: FloatArray) -> FloatArray:
    carried: FloatArray = np.log2(1 + sinr / 10 ** (_CODING_GAP_DB / 10)).clip(max=_HIGHEST_RATE)
    return carried
