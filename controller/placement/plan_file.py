"""Plans on disk, as versioned JSON."""

import os
from pathlib import Path

import msgspec
import numpy as np

from controller.network import Network
from controller.placement import planner
from controller.placement.plan import Plan
from controller.placement.problem import Problem
from controller.placement.rounds import Airtime
from controller.popularity.reading.text import read_document
from controller.popularity.table import Popularity
from protocol.errors import InputError

VERSION = 1
_FORMAT = "cachecast-plan"


class _Stamp(msgspec.Struct):
    format: str
    version: int


class _PlanFile(_Stamp):
    network: Network
    scheme: planner.Scheme
    boundaries: list[int]
    copies: list[float]
    lower_bound: float
    airtime: Airtime | None
    uniform_airtime: Airtime | None
    names: list[str]
    weights: list[float]


def encode_plan(plan: Plan) -> bytes:
    placement = plan.network, plan.scheme, plan.boundaries, plan.copies
    figures = plan.lower_bound, plan.airtime, plan.uniform_airtime
    files = list(plan.popularity.names), plan.popularity.weights.tolist()
    return msgspec.json.format(msgspec.json.encode(_PlanFile(_FORMAT, VERSION, *placement, *figures, *files)))


def save_plan(plan: Plan, path: str | os.PathLike[str]) -> None:
    """Write a plan for `load_plan` and `cachecast up --plan`."""
    Path(path).write_bytes(encode_plan(plan) + b"\n")


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Read a saved plan, and check its constraints again."""
    try:
        text = read_document(path)
        stamp = msgspec.json.decode(text, type=_Stamp)
        if stamp.format != _FORMAT or stamp.version != VERSION:
            raise InputError(f"it is {stamp.format!r} version {stamp.version}, not {VERSION}. Upgrade cachecast.")
        saved = msgspec.json.decode(text, type=_PlanFile)
        popularity = Popularity(saved.names, np.array(saved.weights))
        if (np.diff(popularity.weights) > 0).any():
            raise InputError("its weights are not in falling order. Make it again with `plan --out`.")
        # Uniform placement, which any scheme's file may hold, is exempt from the cap.
        rules: planner.Scheme = "uniform" if saved.boundaries == [0] else saved.scheme
        problem = Problem.of(saved.network, popularity.weights)
        delay = planner.evaluate(problem, rules, saved.boundaries, saved.copies).delay
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a plan ({error}). Make one with `plan --out`.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    figures = delay, saved.lower_bound, saved.airtime, saved.uniform_airtime
    return Plan(saved.network, popularity, saved.scheme, saved.boundaries, saved.copies, *figures)
