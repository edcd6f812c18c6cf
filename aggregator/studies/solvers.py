"""Replay the same problems through solvers and formulations, and see whether they agree."""

import math
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.progress import Progress, silent
from aggregator.io.formats.results import Output
from aggregator.studies.problems import Contender, Problems

_AGREEMENT = 1e-3
_SHOWN = ("status", "skipped", "reduced", "objective", "nodes", "gap", "called")
_LEAST_LIMIT_S = 1.0


@dataclass(frozen=True)
class SolverTrial:
    table: list[dict[str, Any]]  # an entry per solver and formulation
    solves: pd.DataFrame  # a row per solve
    noun: str  # what the problems are called


def replay(
    kind: Problems,
    problems: Sequence[Any],
    contenders: Sequence[Contender],
    budget_s: float = math.inf,
    progress: Progress = silent,
) -> SolverTrial:
    """Time each problem end to end. Contenders take turns, so that a busy spell slows all of them alike.

    One that has spent its equal share of the budget waits, and goes on only with time that the others leave.
    Each tries at least one problem.
    """
    present, rows = [each for each in contenders if each.solve], []
    done, spent_s = np.zeros(len(present), dtype=int), np.zeros(len(present))
    share_s = budget_s / max(len(present), 1)
    while len(waiting := np.flatnonzero((done < len(problems)) & ((done == 0) | (spent_s.sum() < budget_s)))):
        k = min(waiting, key=lambda k: (max(spent_s[k], share_s), done[k]))
        contender, problem, began = present[k], problems[done[k]], time.perf_counter()
        contender.prepare(problem)
        left_s = (budget_s - spent_s.sum()) / np.sum(done < len(problems))
        assert contender.solve
        outcome = contender.solve(problem, min(kind.time_limit_s, max(left_s, _LEAST_LIMIT_S)))
        shown = (getattr(outcome, name) for name in _SHOWN)
        rows.append((done[k], contender.solver, contender.formulation, 1e3 * outcome.seconds, *shown))
        done[k] += 1
        spent_s[k] += time.perf_counter() - began
        progress(int(done.sum()), len(problems) * len(present))
    solves = pd.DataFrame(rows, columns=["window", "solver", "formulation", "ms", *_SHOWN])
    solves = solves.sort_values("window", kind="stable", ignore_index=True)
    solves.insert(len(solves.columns) - 1, "agree", _agrees(solves))
    return SolverTrial([_entry(each, solves, len(problems)) for each in contenders], solves, kind.noun)


def export(
    kind: Problems, problems: Sequence[Any], formulations: Sequence[str], suffix: str, output: Output
) -> None:
    """Write each problem as `window-0001-tight.lp`, or `.mps`.

    Names are ours alone: loads appear by position.
    """
    import pyomo.environ  # noqa: F401  (registers the writers)

    options = {"symbolic_solver_labels": True} | ({"skip_objective_sense": True} if suffix == "mps" else {})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"problem.{suffix}")
        for k, problem in enumerate(problems):
            for formulation in formulations:
                kind.milp(problem, formulation).model().write(str(path), io_options=options)
                form = f"-{formulation}" * (len(kind.formulations) > 1)
                output.write({f"{kind.name}-{k:04}{form}.{suffix}": path.read_text()})


def _agrees(solves: pd.DataFrame) -> pd.Series:
    """With the best objective that any found, or for a program with a closed form, with that."""
    objective = solves["objective"].astype(float)
    best = objective.groupby(solves["window"]).transform("min")
    close = (objective <= best + _AGREEMENT * best.abs() + 1e-6).where(
        best.notna(), solves["gap"] <= _AGREEMENT
    )
    return (
        solves["status"].isin(["optimal", "stopped at a limit"]) & close
    )  # else the objective is a fallback's


def _entry(contender: Contender, solves: pd.DataFrame, problems: int) -> dict[str, Any]:
    own = solves[(solves["solver"] == contender.solver) & (solves["formulation"] == contender.formulation)]
    return {
        "solver": contender.solver,
        "formulation": contender.formulation,
        "windows": len(own),
        "optimal": int((own["status"] == "optimal").sum()),
        "skipped": int(own["skipped"].sum()),
        "mean_ms": float(own["ms"].mean()),
        "p99_ms": float(own["ms"].quantile(0.99)) if len(own) else math.nan,
        "called_ms": float(own["ms"][own["called"].astype(bool)].mean()),
        "mean_nodes": float(own["nodes"].mean()),
        "max_gap": float(own["gap"].max()),
        "agree": float(own["agree"].mean()),
        "statuses": own["status"].value_counts().to_dict(),
        "install": contender.cure or None,
        "solver_calls": int(own["called"].sum()),
        "not_tried": problems - len(own) if contender.solve else 0,
    }
