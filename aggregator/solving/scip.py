"""SCIP, through PySCIPOpt, on compiled matrices. It also takes quadratic terms."""

import contextlib
import io
import math
import time
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from aggregator.core.errors import install_command
from aggregator.solving.backend import AbsentSolver, Answer, Solver, rejected
from aggregator.solving.compiled_model import OBJECTIVE, Compiled, Matrices, compiled
from aggregator.solving.model_terms import QUADRATIC
from formulations.milp import Milp

_STATUS = {"optimal": "optimal", "gaplimit": "optimal", "infeasible": "infeasible"}


class Scip:
    def __init__(self, solver: Solver) -> None:
        try:
            import pyscipopt
        except ImportError:
            raise AbsentSolver("scip", f"Run {install_command('solvers')}.") from None
        self._api = pyscipopt
        self._scip = pyscipopt.Model()
        self._scip.hideOutput()
        self._scip.setParams(
            {"limits/gap": solver.gap, "lp/threads": solver.threads, "misc/catchctrlc": False}
        )
        if solver.small:
            for switch in (self._scip.setHeuristics, self._scip.setSeparating, self._scip.setPresolve):
                switch(pyscipopt.SCIP_PARAMSETTING.OFF)
        for name, value in solver.options:
            try:
                with contextlib.redirect_stderr(io.StringIO()):
                    self._scip.setParam(name, value)
            except (LookupError, ValueError, TypeError):
                raise rejected(solver, f"{name} = {value!r}") from None
        self._own_limit_s = self._scip.getParam("limits/time")

    def prepare(self, milp: Milp) -> Compiled:
        return compiled(milp, "scip", (QUADRATIC,))

    def solve(self, milp: Milp, time_limit_s: float) -> Answer:
        model = self.prepare(milp)
        matrices = model.matrices(milp)
        columns = self._pose(matrices)
        scip = self._scip
        scip.setParam("limits/time", min(time_limit_s, self._own_limit_s))
        began = time.perf_counter()
        scip.optimize()
        solver_s = time.perf_counter() - began
        ended = scip.getStatus()
        status: Any = _STATUS.get(ended) or ("limit" if ended.endswith("limit") else "failed")
        if not scip.getNSols() or status == "failed":
            return Answer(status, solver_s=solver_s)
        solution = [scip.getVal(column) for column in columns]
        effort = {"nodes": scip.getNTotalNodes(), "gap": scip.getGap(), "solver_s": solver_s}
        return model.answer(status, matrices, solution, scip.getObjVal(), **effort)

    def _pose(self, m: Matrices) -> list[Any]:
        """Returns the variables."""
        scip = self._scip
        scip.freeProb()
        scip.createProbBasic("milp")
        columns = [
            scip.addVar(vtype="I" if integer else "C", lb=_finite(lower), ub=_finite(upper), obj=cost)
            for integer, lower, upper, cost in zip(m.integer, m.lower, m.upper, m.cost, strict=True)
        ]
        scip.addObjoffset(m.offset)
        products: dict[int, list[Any]] = {}
        costs: dict[int, list[Any]] = {}
        group = _linked_in_cost(m)
        for row, first, second, factor in m.products:
            terms = costs.setdefault(group[first], []) if row == OBJECTIVE else products.setdefault(row, [])
            terms.append(float(factor) * columns[first] * columns[second])
        # SCIP's objective is linear, so variables stand for the rest. One for all would need far more cuts.
        for terms in costs.values():
            scip.addCons(self._api.quicksum(terms) <= scip.addVar(lb=None, obj=1.0))
        index = m.column.tolist()
        entry = m.entry.tolist()
        for row, (lower, upper) in enumerate(zip(m.row_lower, m.row_upper, strict=True)):
            terms = [entry[k] * columns[index[k]] for k in range(*m.row_start[row : row + 2])]
            body = self._api.quicksum(terms + products.get(row, []))
            if math.isfinite(lower) or math.isfinite(upper):
                scip.addCons(self._api.ExprCons(body, lhs=_finite(lower), rhs=_finite(upper)))
        return columns


def _linked_in_cost(m: Matrices) -> dict[int, int]:
    """A number for each group of variables that the cost's products join."""
    groups = DisjointSet(column for each in m.products for column in (each.first, each.second))
    for each in m.products:
        if each.row == OBJECTIVE:
            groups.merge(each.first, each.second)
    return {column: groups[column] for column in groups}


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
