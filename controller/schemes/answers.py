"""Asks a scheme its questions, and checks each answer."""

import contextlib
import dataclasses
import functools
import re
import traceback
from collections.abc import Iterator
from functools import partial
from pathlib import PurePath

import numpy as np

from controller.delivery.medium import Medium
from controller.delivery.placement import Placement
from controller.delivery.requests import NOTHING, Requests
from controller.delivery.rules import DELIVERIES, Delivery
from controller.delivery.served import ServedRounds
from controller.delivery.topology import topology_of
from controller.network import Network
from controller.placement.constraints import trouble_with_caches
from controller.placement.problem import Problem
from controller.popularity.table import Popularity
from controller.schemes.interface import Round, Scheme
from controller.schemes.solved import OPEN_QUESTION, Question, Sites, Task
from protocol.array_types import BoolArray, FloatArray, IntArray
from protocol.errors import InputError
from protocol.messages import agent_name

# Each value that is a fraction needs two passes of its own.
_MOST_FRACTIONAL_LEVELS = 8
_MOST_SHARES = 8
_SLACK = 1e-6
_SUM_ERROR = 1e-12
_WAY_TO_LEAVE_OUT = "Give --min-copies 0 to leave files out"


class SchemeError(InputError):
    pass


def asked_placement(scheme: Scheme, name: str, task: Task) -> Placement:
    """The placement that a scheme's `holders` or `copies`, and its `caches`, describe."""
    problem = task.problem
    ranked = task.ranked()
    popularity = Popularity(ranked.names, ranked.weights / ranked.total, ranked.sizes)
    network = problem.network
    if (problem.most_copies, problem.mean_copies) != (network.transmitters, network.mean_copies):
        tx_cache = min(1.0, problem.mean_copies / problem.most_copies)
        network = dataclasses.replace(network, transmitters=problem.most_copies, tx_cache=tx_cache)
    token = OPEN_QUESTION.set(Question(task, network, popularity))
    try:
        with _blaming(name, "holders"):
            holders = _asked_holders(scheme, task, network, popularity)
        with _blaming(name, "copies"):
            answer = list(map(len, holders)) if holders else scheme.copies(network, popularity)
            copies = _checked_copies(_numbers(answer, problem.files), problem)
        with _blaming(name, "caches"):
            shares = _checked_shares(_numbers(scheme.caches(network, popularity), problem.files), problem)
    finally:
        OPEN_QUESTION.reset(token)
    placement = problem.placement(problem.with_files(copies, shares))
    return placement.with_holders(holders) if holders else placement


def _asked_holders(scheme: Scheme, task: Task, network: Network, popularity: Popularity) -> list[list[int]]:
    """Each file's holders by their numbers, or nothing if the scheme leaves them to the dealer."""
    if type(scheme).holders is Scheme.holders:
        return []
    sites = task.sites or Sites.of(network, None)
    numbers = np.array(list(sites.rooms))
    smallest = min(1.0, *sites.rooms.values())
    if max(sites.rooms.values()) > smallest:
        network = dataclasses.replace(network, tx_cache=smallest)
    topology = topology_of(sites.topology).of_transmitters(numbers) if sites.topology else None
    answer = scheme.holders(network, popularity, topology)
    if answer is None:
        return []
    is_held = _booleans(answer, (task.problem.files, len(numbers)))
    _check_holders(is_held, task.problem, sites)
    return [numbers[row].tolist() for row in is_held]


def _booleans(answer: object, shape: tuple[int, int]) -> BoolArray:
    try:
        matrix = np.array(answer)
    except (TypeError, ValueError):
        matrix = np.array(None)
    if matrix.shape != shape or matrix.dtype.kind not in "biuf":
        what = f"an array of the shape {matrix.shape}" if matrix.ndim else " ".join(f"{answer!r:.60}".split())
        raise _Nonsense(f"returned {what}, and not booleans for {shape[0]:,} files by {shape[1]:,} transmitters")
    if not np.isin(matrix, (0, 1)).all():
        raise _Nonsense("returned other values than true and false")
    return matrix.astype(bool)


def _check_holders(is_held: BoolArray, problem: Problem, sites: Sites) -> None:
    sizes = np.diff(problem.size)
    for column, (tx, room) in enumerate(sites.rooms.items()):
        share = sizes[is_held[:, column]].sum() / sizes.sum()
        if share > room * (1 + _SUM_ERROR):
            raise _Nonsense(
                f"overfills {agent_name(tx)}: it would hold {share:.6g} of the library, and has room for {room:.6g}"
            )
    counts = is_held.sum(axis=1)
    if len(scarce := np.flatnonzero(counts < problem.least_copies)) and not problem.allows_misses:
        raise _Nonsense(
            f"gives the file of rank {scarce[0] + 1} {counts[scarce[0]]} holder(s), under --min-copies "
            f"{problem.least_copies}. {_WAY_TO_LEAVE_OUT}"
        )


class AskedDelivery(Delivery):
    """The delivery of a scheme that has a `serve`. Its placements are compared as under the delivery that it names."""

    can_be_counted = False

    def __init__(self, scheme: Scheme, name: str) -> None:
        self._scheme = scheme
        self._named = DELIVERIES[scheme.delivery]
        self.name = name
        self.objective = self._named.objective
        self.sends_repeats_once = self._named.sends_repeats_once

    def passes(self, placement: Placement) -> IntArray:
        return self._named.passes(placement)

    def serve(self, requests: Requests, placement: Placement, medium: Medium) -> ServedRounds:
        @functools.cache
        def all_served_under(delivery: str) -> IntArray:
            return DELIVERIES[delivery].serve(requests, placement, medium).pass_numbers.clip(Scheme.BROADCAST)

        def served_under(number: int, delivery: str) -> IntArray:
            chosen: IntArray = all_served_under(delivery)[number].copy()
            return chosen

        def cost_of(number: int, choice: object) -> float:
            alone = dataclasses.replace(requests, files=requests.files[number : number + 1])
            chosen = _checked_pass_numbers(choice, users, verb="asked for the cost of")
            return float(medium.with_real_codes.cost(ServedRounds.of(alone, placement, chosen[None])).item())

        network = requests.network
        users = requests.files.shape[1]
        ranks = np.append(placement.ranks(), NOTHING)[requests.files]
        copies = np.append(placement.file_copies(), 0)[requests.files]
        cached = np.append(placement.file_shares(network), 0)[requests.files]
        pass_numbers = np.empty(ranks.shape, dtype=np.int64)
        for number in range(len(requests)):
            asked = Round(
                network=network,
                ranks=ranks[number],
                copies=copies[number],
                cached=cached[number],
                _as_merged=partial(served_under, number, Scheme.delivery),
                _under_others={name: partial(served_under, number, name) for name in DELIVERIES},
                _cost_of=partial(cost_of, number),
            )
            with _blaming(self.name, "serve"):
                pass_numbers[number] = _checked_pass_numbers(self._scheme.serve(asked), users, verb="returned")
        return ServedRounds.of(requests, placement, pass_numbers)


@contextlib.contextmanager
def _blaming(name: str, method: str) -> Iterator[None]:
    try:
        yield
    except _Nonsense as error:
        raise SchemeError(f"The scheme {name!r} has a `{method}` that {error}.") from None
    except (Exception, SystemExit) as error:
        raise SchemeError(f"The scheme {name!r} failed in `{method}`: {described(error)}.") from error


def described(error: BaseException) -> str:
    """An error in one line, with its place in the user's code."""
    text = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(".")
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [
        frame
        for frame in frames
        if not re.search(r"site-packages|controller.schemes|^<|runpy|contextlib", frame.filename)
    ]
    place = f" ({PurePath(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return f"{text:.300}{place}"


class _Nonsense(Exception):
    """An answer that makes no sense. The message completes "a method that"."""


def _numbers(answer: object, count: int, each: str = "file", verb: str = "returned") -> FloatArray:
    try:
        numbers = np.array(list(answer) if isinstance(answer, Iterator) else answer, dtype=float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or numbers.shape != (count,):
        what = f"{answer!r:.60}" if numbers is None or not numbers.ndim else f"numbers of the shape {numbers.shape}"
        raise _Nonsense(f"{verb} {' '.join(what.split())}, and not {count:,} numbers, one for each {each}")
    if not np.isfinite(numbers).all():
        raise _Nonsense(f"{verb} {numbers[~np.isfinite(numbers)][0]} for a {each}")
    return numbers


def _checked_copies(copies: FloatArray, problem: Problem) -> FloatArray:
    is_left_out = (np.abs(copies) < _SLACK) & problem.allows_misses
    wrong = np.flatnonzero(((copies < 1 - _SLACK) | (copies > problem.most_copies + _SLACK)) & ~is_left_out)
    if len(wrong):
        ending = ", or 0" if problem.allows_misses else f". {_WAY_TO_LEAVE_OUT}" * (copies[wrong[0]] == 0).item()
        raise _Nonsense(
            f"gives the file of rank {wrong[0] + 1} {copies[wrong[0]]:g} copies, where each needs from 1 to "
            f"{problem.most_copies}{ending}"
        )
    sizes = np.diff(problem.size)
    if copies @ sizes > problem.budget * (1 + _SLACK):
        raise _Nonsense(
            f"breaks the budget: it stores {copies @ sizes / sizes.sum():.6g} copies on average, and there is room for "
            f"{problem.mean_copies:.6g}"
        )
    copies = np.where(np.abs(copies - copies.round()) < _SLACK, copies.round(), copies).clip(problem.least_copies)
    copies[is_left_out] = 0
    return copies if len(np.unique(copies)) <= _MOST_FRACTIONAL_LEVELS else _whole(copies, sizes)


def _whole(copies: FloatArray, sizes: FloatArray) -> FloatArray:
    """Whole copies in the same storage, where the largest fractions are the ones that are rounded up."""
    whole = np.floor(copies)
    fractions = copies - whole
    order = np.argsort(-fractions, kind="stable")
    is_paid_for = sizes[order].cumsum() <= fractions @ sizes + _SLACK
    whole[order[is_paid_for & (fractions[order] > 0)]] += 1
    return whole


def _checked_shares(shares: FloatArray, problem: Problem) -> FloatArray:
    distinct, share_of = np.unique(shares, return_inverse=True)
    if len(distinct) > _MOST_SHARES:
        raise _Nonsense(f"returns {len(distinct):,} different shares, over the limit of {_MOST_SHARES}")
    sizes = np.bincount(share_of, np.diff(problem.size)).tolist()
    if trouble := trouble_with_caches(problem.network, distinct.tolist(), sizes):
        raise _Nonsense(f"cannot be followed: {trouble}")
    return shares


def _checked_pass_numbers(answer: object, users: int, *, verb: str) -> IntArray:
    pass_numbers = _numbers(answer, users, each="user", verb=verb)
    if (pass_numbers != pass_numbers.round()).any() or (pass_numbers < Scheme.BROADCAST).any():
        raise _Nonsense("must return 0 for a broadcast, or the whole number of a pass")
    # The numbers only say who shares a pass, so they are closed up.
    return np.unique(np.append(Scheme.BROADCAST, pass_numbers), return_inverse=True)[1][1:]
