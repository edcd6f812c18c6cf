"""Record the windows of one run, and replay the same ones through solvers and formulations."""

import math
import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.errors import InputError
from aggregator.core.progress import Progress, silent
from aggregator.estimators.mhse import Mhse
from aggregator.estimators.mhse_settings import MhseSettings, method_of
from aggregator.io.formats.results import Output
from aggregator.simulation.case import Case
from aggregator.simulation.loop import Loop
from aggregator.simulation.scenario import EstimatorKeys
from aggregator.solving.backend import AbsentSolver, Method
from aggregator.solving.batch import Batch
from aggregator.solving.windows import backend, pose, prepare_for, solve_window
from formulations.window.problem import Window

_AGREEMENT = 1e-3
_SHOWN = ("status", "skipped", "reduced", "objective", "nodes", "gap")


@dataclass(frozen=True)
class SolverTrial:
    table: list[dict[str, Any]]  # an entry per solver and formulation
    solves: pd.DataFrame  # a row per solve


def record_windows(case: Case, count: int, progress: Progress = silent) -> list[Window]:
    """`count` windows spread evenly over a run with MHSE, or all if there are fewer."""
    scenario = case.scenario
    # The run itself is always tight, and in this process: it only supplies the windows.
    keys = (
        scenario.estimator.model_dump(include=set(EstimatorKeys.model_fields))
        | _mhse_settings(case).model_dump()
    )
    kind = scenario.estimator.chosen if issubclass(scenario.estimator.chosen, Mhse) else Mhse
    keys |= scenario.estimator.settings_for(kind).model_dump() if kind is not Mhse else {}
    estimator = EstimatorKeys.model_validate(keys | {"kind": kind, "formulation": "tight"})
    scenario = scenario.in_one_process().model_copy(update={"estimator": estimator})
    total = scenario.steps * len(case.fleet.substations)
    # A random place within each equal stretch, lest the sample fall into step with the reports.
    edges = np.linspace(0, total, min(count, total) + 1).astype(int)
    wanted = np.random.default_rng(scenario.seed).integers(edges[:-1], edges[1:]).tolist()[::-1]
    windows: list[Window] = []
    with closing(Loop(replace(case, scenario=scenario))) as loop:

        def keep(batch: Batch) -> None:
            """A step with a fresh report has no windows, so its turn passes to the next."""
            for k in range(len(batch)):
                if wanted and wanted[-1] <= loop.homes.step * len(batch) + k:
                    wanted.pop()
                    windows.append(batch.window(k))

        assert isinstance(loop.aggregator.estimator, Mhse)
        loop.aggregator.estimator.on_batch = keep
        loop.warm_up()
        while loop.homes.step < scenario.steps:
            loop.step()
            progress(loop.homes.step, scenario.steps)
    if not windows:
        raise InputError(
            "This run has no windows, because every step has a report. Lengthen duration_s or comms.report_s."
        )
    return windows


def methods_for(
    case: Case, solvers: Sequence[str], formulations: Sequence[str], settle: bool = True
) -> dict[Method, str]:
    """Each method, with how to install its solver if that is absent.

    Raw options go to the scenario's solver only.
    """
    keys, methods = _mhse_settings(case), {}
    for name in solvers:
        for formulation in formulations:
            options = keys.solver_options if name == keys.solver else {}
            method = method_of(
                keys.model_copy(
                    update={"solver": name, "formulation": formulation, "solver_options": options}
                )
            )
            method = method._replace(time_limit_s=keys.time_limit_s or case.scenario.step_s, settle=settle)
            try:
                backend(method)
                methods[method] = ""
            except AbsentSolver as absent:
                methods[method] = absent.cure
    return methods


def replay(windows: Sequence[Window], methods: dict[Method, str], progress: Progress = silent) -> SolverTrial:
    """Time each window end to end. Methods take turns, so that a busy spell slows all of them alike."""
    present = [method for method, cure in methods.items() if not cure]
    for method in present:
        for window in windows:
            prepare_for(window, method)  # a long-lived worker has built its models already
    rows = []
    for k, window in enumerate(windows):
        for method in present:
            outcome = solve_window(window, method)
            shown = (getattr(outcome, name) for name in _SHOWN)
            rows.append((k, method.solver.name, method.formulation, 1e3 * outcome.seconds, *shown))
        progress(k + 1, len(windows))
    solves = pd.DataFrame(rows, columns=["window", "solver", "formulation", "ms", *_SHOWN])
    best = solves.groupby("window")["objective"].transform("min")
    answered = solves["status"].isin(["optimal", "stopped at a limit"])  # else the objective is a fallback's
    solves["agree"] = answered & (solves["objective"] <= best + _AGREEMENT * best.abs() + 1e-6)
    return SolverTrial([_entry(method, cure, solves) for method, cure in methods.items()], solves)


def export(windows: Sequence[Window], formulations: Sequence[str], kind: str, output: Output) -> None:
    """Write each window as `window-0001-tight.lp`, or `.mps`.

    Names are ours alone: loads appear by position.
    """
    import pyomo.environ  # noqa: F401  (registers the writers)

    options = {"symbolic_solver_labels": True} | ({"skip_objective_sense": True} if kind == "mps" else {})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"window.{kind}")
        for k, window in enumerate(windows):
            for formulation in formulations:
                milp = pose(window, Method(formulation=formulation, settle=False)).milp
                assert milp is not None
                milp.model().write(str(path), io_options=options)
                output.write({f"window-{k:04}-{formulation}.{kind}": path.read_text()})


def _mhse_settings(case: Case) -> MhseSettings:
    return case.scenario.estimator.settings_for(Mhse)


def _entry(method: Method, cure: str, solves: pd.DataFrame) -> dict[str, Any]:
    own = solves[(solves["solver"] == method.solver.name) & (solves["formulation"] == method.formulation)]
    return {
        "solver": method.solver.name,
        "formulation": method.formulation,
        "windows": len(own),
        "optimal": int((own["status"] == "optimal").sum()),
        "skipped": int(own["skipped"].sum()),
        "mean_ms": float(own["ms"].mean()),
        "p99_ms": float(own["ms"].quantile(0.99)) if len(own) else math.nan,
        "called_ms": float(own["ms"][~own["skipped"].astype(bool)].mean()),
        "mean_nodes": float(own["nodes"].mean()),
        "max_gap": float(own["gap"].max()),
        "agree": float(own["agree"].mean()),
        "statuses": own["status"].value_counts().to_dict(),
        "install": cure or None,
    }
