"""The paper's Table II and Figures 1 to 4, computed afresh."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cachecast.files.spreadsheet import write_csv
from cachecast.studies import plots, sweep
from cachecast.studies.paper_plots import PAPER_FIGURES
from cachecast.studies.planning import plan
from cachecast.studies.pools import Pool
from cachecast.studies.published import TABLE_II
from controller.delivery.rules import PAPER_DELIVERY
from controller.evaluation.traffic import Traffic
from controller.network import SCENARIOS
from controller.placement import constraints
from controller.placement.problem import Problem
from controller.placement.solvers import bisection
from controller.popularity.table import zipf
from protocol.errors import InputError

_EXPONENTS = [round(0.2 * step, 1) for step in range(1, 11)]
_ROUNDS = 1000


def reproduce(out: Path, seed: int, pool: Pool | None, progress: sweep.Progress) -> list[Path]:
    """Returns the files written."""
    out.mkdir(parents=True, exist_ok=True)
    cases = [(name, users, a) for name, s in SCENARIOS.items() for users in s.users_in_paper for a in _EXPONENTS]
    rows = sweep.run(partial(_cell, seed), cases, pool, progress)

    def columns(scenario: str | None, names: str) -> list[dict[str, Any]]:
        return [{name: row[name] for name in names.split()} for row in rows if scenario in (None, row["scenario"])]

    gains = "zipf users uniform_delay delay lower_bound algorithm1_delay gain algorithm1_gain gain_bound"
    # The bound is the same for any number of users.
    bounds = {(row["scenario"], row["zipf"]): row for row in columns(None, "scenario files zipf gain_bound")}
    tables = {
        "table2": columns(
            "tv",
            "zipf users published_delay algorithm1_delay delay lower_bound published_boundaries published_copies "
            "published_copies_feasible algorithm1_boundaries boundaries copies",
        ),
        "figure1": list(bounds.values()),
        "figure2": columns("tv", gains),
        "figure3": columns(
            "tv", "zipf users expected_demand_dof dof_mean dof_std published_dof_mean published_dof_std"
        ),
        "figure4": columns("movies", gains),
    }
    written = []
    for name, table in tables.items():
        write_csv(out / f"{name}.csv", table)
        figure = PAPER_FIGURES[name](table)
        written += [out / f"{name}.csv", *(plots.save(figure, out / f"{name}.{kind}") for kind in ("png", "pdf"))]
    return written


def _cell(seed: int, case: tuple[str, int, float]) -> dict[str, Any]:
    name, users, exponent = case
    network = dataclasses.replace(SCENARIOS[name].network, users=users)
    ours = plan(network, zipf(SCENARIOS[name].files, exponent), rounds=0)
    problem = Problem.of(network, ours.popularity.weights)
    theirs = bisection.solve(problem)
    row = {
        "scenario": name,
        "zipf": exponent,
        "users": users,
        **ours.summary(),
        "boundaries": _listed(ours.boundaries),
        "copies": _listed(ours.copies),
        "algorithm1_delay": theirs.delay,
        "algorithm1_gain": ours.uniform_delay / theirs.delay,
        "algorithm1_boundaries": _listed(theirs.boundaries),
    }
    if name != "tv":
        return row
    boundaries, copies = TABLE_II[exponent, users]
    published = problem.solve_copies(boundaries)
    try:
        feasible = bool(constraints.checked_placement(problem, boundaries, copies, has_paper_caps=True))
    except InputError:
        feasible = False
    uncached = users * (1 - network.rx_cache)
    row |= {
        "published_delay": published.delay,
        "published_boundaries": _listed(boundaries),
        "published_copies": _listed(copies),
        "published_copies_feasible": feasible,
        "expected_demand_dof": uncached / ours.delay,
    }
    for prefix, solution in ("", problem.solve_copies(ours.boundaries)), ("published_", published):
        placement = problem.placement(solution)
        batches = Traffic.of_problem(problem).counted(placement, PAPER_DELIVERY.passes(placement), _ROUNDS, seed)
        served_at_once = uncached / np.concatenate([batch.airtime() for batch in batches])
        row |= {f"{prefix}dof_mean": float(served_at_once.mean()), f"{prefix}dof_std": float(served_at_once.std())}
    return row


def _listed(values: Any) -> str:
    return " ".join(f"{value:.4f}" if isinstance(value, float) else str(value) for value in values)
