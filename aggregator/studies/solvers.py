"""Replay the same problems through solvers and formulations, and see whether they agree."""

import math
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core import limits
from aggregator.core.errors import InputError, suggest
from aggregator.core.progress import Progress, silent
from aggregator.io.formats.results import Output
from aggregator.io.formats.settings_file import input_files
from aggregator.simulation.case import load_case
from aggregator.simulation.scenario import Scenario
from aggregator.solving.model_terms import objective_of
from aggregator.studies.problems import KINDS, Contender, Problems

SHIFT_MS = 1.0  # the usual 10 s would hide every difference between such small problems
_AGREEMENT = 1e-3
_SHOWN = ("status", "skipped", "reduced", "objective", "nodes", "gap", "called")
_LEAST_LIMIT_S = 1.0


@dataclass(frozen=True)
class SolverTrial:
    """What `compare_solvers` found. Only `table`, `solves` and `warnings` are a public interface."""

    table: list[dict[str, Any]]  # an entry per rival and formulation
    solves: pd.DataFrame  # a row per solve
    warnings: list[str]
    noun: str  # what the problems are called
    shift_ms: float
    time_limit_s: float
    scenario: Scenario
    signal: str
    variants: Sequence[Scenario] = ()  # as it was changed to pose the problems


def compare_solvers(
    name_or_path: str | Path,
    solvers: Sequence[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    rivals: Mapping[str, Mapping[str, Any]] | None = None,
    problem: str = "window",
    formulations: Sequence[str] | None = None,
    count: int = 30,
    budget_s: float = math.inf,
    screen: bool = False,
    shift_ms: float = SHIFT_MS,
    export: str | Path | None = None,
    export_format: str = "mps",
    progress: Progress = silent,
) -> SolverTrial:
    """Time solvers, or sets of one solver's options, on the same problems from one run.

    Args:
        name_or_path: A shipped scenario's name, or a TOML file.
        solvers: Those that take part with their usual options. The default is four, or none with `rivals`.
        overrides: Scenario keys and their values.
        rivals: Named sets of options, such as `{"no presolve": {"solver": "highs", "presolve": "off"}}`.
            Without the key `solver`, a set is for the scenario's own.
        problem: "window" for MHSE's MILP, "hard-window" for only those that need branching, "dispatch" for
            the MILP of zones, "plan" for the planner's, or "fusion" for the convex programs.
        formulations: The forms of the problem, among which may be a plug-in's name. The default is the
            built-in ones, or else the plug-in that the scenario names.
        count: How many problems to sample.
        budget_s: Seconds for all solves, after which the slowest rivals are cut short.
        screen: Let bounds settle a MILP where they can, as in a run.
        shift_ms: The shift of the geometric mean.
        export: A folder to which each MILP is written.
        export_format: "mps" or "lp".
        progress: Called with the work done and its total, first while recording and then while solving.

    Returns:
        An object with `table`, `solves` and `warnings`. `solves` is a DataFrame with a row for each solve.
        `table` has an entry for each rival and formulation, and is what `aggregator solvers --json` prints.

    Keys of each entry:
        name, solver, options, formulation: What ran.
        windows, optimal, solver_calls, not_tried: The problems that it tried, solved, sent to the solver, and
            had no time for.
        agree: The share of its answers within 0.1% of the best that any found for the same model.
        mean_ms, p99_ms: The time for a problem, from posing it to reading the answer.
        shifted_ms: The shifted geometric mean of those times. A problem that was not solved, or solved
            wrongly, counts as the time limit.
        solver_ms, interface_ms: The mean time within the solver, and around it. They are NaN if Pyomo's
            interface does not tell. A solver that is a program of its own counts from its start.
        mean_nodes, max_gap, statuses: The search, and how each solve ended.
        install, refused: Why it did not run: how to install the solver, or the term that it cannot take.
    """
    _check(problem, count, budget_s, shift_ms, export_format)
    case = load_case(name_or_path, overrides)
    kind = KINDS[problem](case, screen)
    if solvers is None:
        solvers = () if rivals else kind.solvers
    forms = _listed(formulations or kind.usual_formulations)
    contenders = kind.contenders(_listed(solvers), forms, rivals or {})
    output = Output(Path(export), input_files(name_or_path, case.scenario)) if export else None
    recorded = kind.record(count, progress)
    if output:
        _export(kind, recorded, forms, export_format, output)
    trial = replay(kind, recorded, contenders, budget_s, progress, shift_ms)
    warnings = [*case.inputs.notes, *trial.warnings]
    return replace(trial, warnings=warnings, scenario=case.scenario, variants=[trial.scenario])


def replay(
    kind: Problems,
    problems: Sequence[Any],
    contenders: Sequence[Contender],
    budget_s: float = math.inf,
    progress: Progress = silent,
    shift_ms: float = SHIFT_MS,
) -> SolverTrial:
    """Time each problem end to end. Contenders take turns, so that a busy spell slows all of them alike.

    One that has spent its equal share of the budget waits, and goes on only with time that the others leave.
    Each tries at least one problem.
    """
    present = [each for each in contenders if each.solve]
    rows = []
    done = np.zeros(len(present), dtype=int)
    spent_s = np.zeros(len(present))
    share_s = budget_s / max(len(present), 1)
    while len(waiting := np.flatnonzero((done < len(problems)) & ((done == 0) | (spent_s.sum() < budget_s)))):
        k = min(waiting, key=lambda k: (max(spent_s[k], share_s), done[k]))
        contender = present[k]
        problem = problems[done[k]]
        began = time.perf_counter()
        contender.prepare(problem)
        left_s = (budget_s - spent_s.sum()) / np.sum(done < len(problems))
        assert contender.solve
        outcome = contender.solve(problem, min(kind.time_limit_s, max(left_s, _LEAST_LIMIT_S)))
        rival = contender.rival
        solver_ms = 1e3 * outcome.solver_s if outcome.called else 0.0
        row = {"window": done[k], "solver": rival.solver, "formulation": contender.formulation}
        row |= {"ms": 1e3 * outcome.seconds, **{name: getattr(outcome, name) for name in _SHOWN}}
        row |= {"name": rival.name, "solver_ms": solver_ms, "maximised": outcome.maximised}
        rows.append(row | {"model": kind.model_of(contender.formulation)})
        done[k] += 1
        spent_s[k] += time.perf_counter() - began
        progress(int(done.sum()), len(problems) * len(present))
    columns = ["window", "solver", "formulation", "ms", *_SHOWN, "name", "solver_ms", "model", "maximised"]
    solves = pd.DataFrame(rows, columns=columns).sort_values("window", kind="stable", ignore_index=True)
    solves.insert(columns.index("called"), "agree", _agrees(solves))
    solves = solves.drop(columns=["model", "maximised"])
    table = [_entry(each, solves, len(problems), shift_ms, kind.time_limit_s) for each in contenders]
    case = kind.case
    notes = _notes(table, kind.noun)
    return SolverTrial(
        table, solves, notes, kind.noun, shift_ms, kind.time_limit_s, case.scenario, case.signal_label
    )


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check(problem: str, count: int, budget_s: float, shift_ms: float, export_format: str) -> None:
    for name, value, known in (("problem", problem, KINDS), ("export_format", export_format, ("mps", "lp"))):
        if value not in known:
            raise InputError(f"{name} is {value!r}, which is unknown. {suggest(str(value), known)}")
    if not isinstance(count, Integral) or not 1 <= int(count) <= limits.RUNS:
        raise InputError(f"count is {count!r}, but must be a whole number from 1 to {limits.RUNS:,}.")
    if not (isinstance(budget_s, Real) and budget_s > 0):
        raise InputError(f"budget_s is {budget_s!r}, but must be a number above 0.")
    if not (isinstance(shift_ms, Real) and 0 <= shift_ms < math.inf):
        raise InputError(f"shift_ms is {shift_ms!r}, but must be a finite number of at least 0.")


def _export(
    kind: Problems, problems: Sequence[Any], formulations: Sequence[str], suffix: str, output: Output
) -> None:
    """Write each problem as `window-0001-tight.lp`, or `.mps`. Loads appear only by position."""
    import pyomo.environ  # noqa: F401  (registers the writers)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"problem.{suffix}")
        for k, problem in enumerate(problems):
            for formulation in formulations:
                model = kind.milp(problem, formulation).model()
                options = {"symbolic_solver_labels": True}
                if suffix == "mps":  # some readers know no OBJSENSE, and all assume a minimum
                    options["skip_objective_sense"] = objective_of(model).is_minimizing()
                try:
                    model.write(str(path), io_options=options)
                except (ValueError, RuntimeError) as error:
                    raise InputError(
                        f"{formulation} cannot be written as .{suffix}: {str(error)[:200]} "
                        "Leave out --export."
                    ) from None
                form = f"-{formulation}" * (len(kind.formulations) > 1)
                output.write({f"{kind.name}-{k:04}{form}.{suffix}": path.read_text()})


def _agrees(solves: pd.DataFrame) -> pd.Series:
    """With the best objective that any found for that model, or else with its closed form."""
    cost = solves["objective"].astype(float) * np.where(solves["maximised"], -1, 1)
    best = cost.groupby([solves["window"], solves["model"]]).transform("min")
    close = (cost <= best + _AGREEMENT * best.abs() + 1e-6).where(best.notna(), solves["gap"] <= _AGREEMENT)
    is_its_own = solves["status"].isin(["optimal", "stopped at a limit"])  # and not a fallback's
    return is_its_own & close


def _entry(
    contender: Contender, solves: pd.DataFrame, problems: int, shift_ms: float, time_limit_s: float
) -> dict[str, Any]:
    rival = contender.rival
    own = solves[(solves["name"] == rival.name) & (solves["formulation"] == contender.formulation)]
    charged_ms = (
        own["ms"].where((own["status"] == "optimal") & own["agree"], 1e3 * time_limit_s).astype(float)
    )
    solver_ms = float(own["solver_ms"].astype(float).mean(skipna=False))
    return {
        "solver": rival.solver,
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
        "name": rival.name,
        "options": dict(rival.options),
        "shifted_ms": float(np.exp(np.log(charged_ms + shift_ms).mean()) - shift_ms),
        "solver_ms": solver_ms,
        "interface_ms": float(own["ms"].mean()) - solver_ms,
        "refused": contender.refusal or None,
    }


def _notes(table: list[dict[str, Any]], noun: str) -> list[str]:
    notes = [f"{entry['solver']} is not installed. {entry['install']}" for entry in table if entry["install"]]
    notes += [entry["refused"] for entry in table if entry["refused"]]
    if len({entry["name"] for entry in table}) > 1 and any(
        2 * entry["skipped"] > entry["windows"] for entry in table
    ):
        notes.append(
            f"Bounds settled most {noun}, the same way for every solver. Leave out --screen to test the "
            "solvers on all."
        )
    if cut := [entry for entry in table if entry["not_tried"]]:
        tried = "; ".join(f"{each['name']}, {each['formulation']} after {each['windows']}" for each in cut)
        notes.append(
            f"Time ran out, so these were cut short of the {cut[0]['windows'] + cut[0]['not_tried']} "
            f"{noun}: {tried}. Their figures cover only those. Raise --budget-s to try them all."
        )
    return list(dict.fromkeys(notes)) + [
        f"{entry['name']}, {entry['formulation']}: {count} of {entry['windows']} {noun} {status}."
        for entry in table
        for status, count in entry["statuses"].items()
        if status != "optimal"
    ]
