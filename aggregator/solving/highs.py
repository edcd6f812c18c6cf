"""HiGHS, through highspy, on compiled matrices."""

import time
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from aggregator.solving.backend import Answer, Solver, rejected
from aggregator.solving.compiled_model import Compiled, Matrices, compiled
from formulations.milp import Milp

_FOR_SMALL = {
    "presolve": "off",
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
_STATUS = highspy.HighsModelStatus


class Highs:
    def __init__(self, solver: Solver) -> None:
        self._highs = highspy.Highs()
        self._small = solver.small
        self._solver_s = 0.0  # of the present problem
        ours = {"output_flag": False, "mip_rel_gap": solver.gap, "threads": solver.threads}
        for name, value in (ours | (_FOR_SMALL if solver.small else {})).items():
            self._highs.setOptionValue(name, value)  # an older HiGHS lacks some, and is only slower for it
        for name, value in solver.options:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            if self._highs.setOptionValue(name, text) != highspy.HighsStatus.kOk:
                raise rejected(solver, f"{name} = {value!r}")
        self._own_limit_s = self._highs.getOptionValue("time_limit")[1]

    def prepare(self, milp: Milp) -> Compiled:
        return compiled(milp, "highs")

    def solve(self, milp: Milp, time_limit_s: float) -> Answer:
        model = self.prepare(milp)
        self._solver_s = 0.0
        answer = self._solve(
            model, model.matrices(milp), time.monotonic() + min(time_limit_s, self._own_limit_s)
        )
        return replace(answer, solver_s=self._solver_s)

    def _solve(self, model: Compiled, matrices: Matrices, until: float) -> Answer:
        if self._small and matrices.integer.any() and (answer := self._by_relaxation(model, matrices, until)):
            return answer
        status = self._run(matrices, until)
        presolve = self._highs.getOptionValue("presolve")[1]
        if status == _STATUS.kInfeasible and presolve != "off":
            # Presolve has been known to call feasible big-M models infeasible.
            self._highs.setOptionValue("presolve", "off")
            status = self._run(matrices, until)
            self._highs.setOptionValue("presolve", presolve)
        if status == _STATUS.kInfeasible:
            return Answer("infeasible")
        stopped = status.name.endswith(("Limit", "Target", "Bound", "Interrupt"))
        if status != _STATUS.kOptimal and not stopped:
            return Answer("failed")
        info = self._highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Answer("limit")
        nodes, gap = (info.mip_node_count, info.mip_gap) if matrices.integer.any() else (0, 0.0)
        solution = self._highs.getSolution().col_value
        least = info.objective_function_value
        return model.answer(
            "limit" if stopped else "optimal", matrices, solution, least, nodes=nodes, gap=gap
        )

    def _by_relaxation(self, model: Compiled, m: Matrices, until: float) -> Answer | None:
        """A tiny MILP's LP often has a whole optimum, and takes less time than setting up a search."""
        if self._run(replace(m, integer=np.zeros_like(m.integer)), until) != _STATUS.kOptimal:
            return None
        solution = np.array(self._highs.getSolution().col_value)
        if np.abs(solution - solution.round())[m.integer].max() > 1e-9:
            return None
        return model.answer("optimal", m, solution, self._highs.getObjectiveValue(), nodes=0, gap=0.0)

    def _run(self, m: Matrices, until: float) -> Any:
        highs = self._highs
        highs.clearModel()
        sizes = len(m.cost), len(m.row_lower), len(m.entry)
        layout = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        index = m.row_start.astype(np.int32), m.column.astype(np.int32)
        bounds = m.lower, m.upper, m.row_lower, m.row_upper
        highs.passModel(
            *sizes, *layout, m.offset, m.cost, *bounds, *index, m.entry, m.integer.astype(np.int32)
        )
        # HiGHS times a MILP from its own start, but an LP from the object's first run.
        spent = 0.0 if m.integer.any() else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + max(until - time.monotonic(), 0.0))
        began = time.perf_counter()
        if highs.run() == highspy.HighsStatus.kError and highs.getModelStatus() == _STATUS.kNotset:
            # An earlier solve in this process fixed another number of threads.
            highspy.Highs.resetGlobalScheduler(True)
            highs.run()
        self._solver_s += time.perf_counter() - began
        return highs.getModelStatus()
