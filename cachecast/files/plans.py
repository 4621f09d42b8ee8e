"""Plans on disk, as versioned JSON."""

import os
from pathlib import Path

import msgspec
import numpy as np

from cachecast.reading.sources.text import read_document
from controller.delivery.link import check_backhaul
from controller.evaluation.timing import Airtime
from controller.network import Network, check_min_copies, fields_of
from controller.placement import constraints
from controller.placement.problem import Problem
from controller.plan import Plan
from controller.popularity.table import Popularity
from controller.schemes.registry import SCHEMES, UNIFORM
from protocol.errors import InputError

# Version 2 adds sizes, which a reader of version 1 would ignore. A plan without them is still saved as version 1.
# Version 3 is for a plan of any scheme but the first three, and adds the receivers' caches.
# Version 4 is for a plan with chosen holders, its own limit on subfiles, or another floor than one copy.
VERSIONS = (1, 2, 3, 4)
_SCHEMES_OF_VERSION_1 = ("paper", "merged", "uniform")
_FORMAT = "cachecast-plan"


class _PlanHeader(msgspec.Struct):
    format: str
    version: int


class _PlanFile(_PlanHeader, omit_defaults=True):
    network: Network
    scheme: str
    boundaries: list[int]
    copies: list[float]
    lower_bound: float
    airtime: Airtime | None
    uniform_airtime: Airtime | None
    names: list[str]
    weights: list[float]
    sizes: list[int] | None = None
    baselines: dict[str, float | None] = {}
    airtime_lower_bound: float | None = None
    seconds: Airtime | None = None
    uniform_seconds: Airtime | None = None
    baseline_seconds: dict[str, float | None] = {}
    holder_gain: float | None = None
    unreachable: float = 0.0
    uniform_unreachable: float = 0.0
    baseline_unreachable: dict[str, float] = {}
    cached: list[float] = []
    power: str = "total"
    delivery: str = ""
    delivery_gains: dict[str, float] = {}
    fec: bool = False
    seconds_gain: float | None = None
    baseline_gains: dict[str, float | None] = {}
    min_copies: int = 1
    backhaul: float | None = None
    hit_ratio: float = 1.0
    backhaul_bytes: float = 0.0
    baseline_hit_ratios: dict[str, float] = {}
    holders: list[tuple[int, ...]] = []


_SAME_IN_BOTH = (
    "network scheme boundaries copies lower_bound airtime uniform_airtime baselines airtime_lower_bound seconds "
    "uniform_seconds baseline_seconds holder_gain unreachable uniform_unreachable baseline_unreachable cached power "
    "delivery delivery_gains fec seconds_gain baseline_gains min_copies backhaul hit_ratio backhaul_bytes "
    "baseline_hit_ratios holders"
)


def encode_plan(plan: Plan) -> bytes:
    files = plan.popularity
    shared = {name: getattr(plan, name) for name in _SAME_IN_BOTH.split()}
    shared["network"] = fields_of(plan.network)
    sizes = None if files.sizes is None else files.sizes.tolist()
    version = 2 if sizes else 1
    if plan.scheme not in _SCHEMES_OF_VERSION_1:
        version = 3
    if plan.holders or plan.network.max_subfiles or plan.min_copies != 1:
        version = 4
    saved = _PlanFile(_FORMAT, version, names=list(files.names), weights=files.weights.tolist(), sizes=sizes, **shared)
    return msgspec.json.format(msgspec.json.encode(saved))


def save_plan(plan: Plan, path: str | os.PathLike[str]) -> None:
    """Write a plan for `load_plan` and `cachecast up --plan`."""
    Path(path).write_bytes(encode_plan(plan) + b"\n")


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Read a saved plan, and check its constraints again."""
    try:
        text = read_document(path)
        stamp = msgspec.json.decode(text, type=_PlanHeader)
        if stamp.format != _FORMAT or stamp.version not in VERSIONS:
            raise InputError(
                f"it is {stamp.format!r} version {stamp.version}, not 1 to {VERSIONS[-1]}. Upgrade cachecast."
            )
        saved = msgspec.json.decode(text, type=_PlanFile)
        popularity = Popularity(
            saved.names, np.array(saved.weights), None if saved.sizes is None else np.array(saved.sizes)
        )
        if (np.diff(popularity.weights) > 0).any():
            raise InputError("its weights are not in falling order. Make it again with `plan --out`.")
        # Uniform placement, which any scheme's file may hold, is exempt from the cap.
        has_caps = saved.boundaries != [0] and SCHEMES.get(saved.scheme, UNIFORM).has_paper_caps
        if saved.scheme not in SCHEMES and not saved.delivery:
            raise InputError(f"its scheme {saved.scheme!r:.80} is unknown. Make it again with `plan --out`.")
        check_min_copies(saved.network, saved.min_copies)
        check_backhaul(saved.backhaul)
        problem = Problem.of_popularity(saved.network, popularity, saved.min_copies)
        placement = constraints.checked_placement(
            problem, saved.boundaries, saved.copies, saved.cached, has_paper_caps=has_caps
        )
        constraints.check_holders(saved.holders, placement.file_copies(), range(saved.network.transmitters))
        delay = problem.delay_of(placement)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a plan ({error}). Make one with `plan --out`.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Plan(popularity=popularity, delay=delay, **{name: getattr(saved, name) for name in _SAME_IN_BOTH.split()})
