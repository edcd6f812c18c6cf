"""SCIP, through PySCIPOpt, on compiled matrices."""

import contextlib
import io
import math
from typing import Any

from aggregator.core.errors import install_command
from aggregator.solving.backend import AbsentSolver, Answer, Solver, rejected
from aggregator.solving.compiled_model import compiled
from formulations.milp import Milp


class Scip:
    def __init__(self, solver: Solver) -> None:
        try:
            import pyscipopt
        except ImportError:
            raise AbsentSolver("scip", f"Run {install_command('solvers')}.") from None
        self._api, self._scip = pyscipopt, pyscipopt.Model()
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

    prepare = staticmethod(compiled)

    def solve(self, milp: Milp, time_limit_s: float) -> Answer:
        model, scip = compiled(milp), self._scip
        m = model.matrices(milp)
        scip.freeProb()
        scip.createProbBasic("milp")
        columns = [
            scip.addVar(vtype="I" if integer else "C", lb=_finite(lower), ub=_finite(upper), obj=cost)
            for integer, lower, upper, cost in zip(m.integer, m.lower, m.upper, m.cost, strict=True)
        ]
        scip.addObjoffset(m.offset)
        index, entry = m.column.tolist(), m.entry.tolist()
        for row, (lower, upper) in enumerate(zip(m.row_lower, m.row_upper, strict=True)):
            body = self._api.quicksum(
                entry[k] * columns[index[k]] for k in range(*m.row_start[row : row + 2])
            )
            scip.addCons(self._api.ExprCons(body, lhs=_finite(lower), rhs=_finite(upper)))
        scip.setParam("limits/time", min(time_limit_s, self._own_limit_s))
        scip.optimize()
        ended = scip.getStatus()
        status: Any = {"optimal": "optimal", "gaplimit": "optimal", "infeasible": "infeasible"}.get(ended)
        status = status or ("limit" if ended.endswith("limit") else "failed")
        if not scip.getNSols():
            return Answer(status)
        values = model.by_name(m, [scip.getVal(column) for column in columns])
        return Answer(status, values, scip.getObjVal(), scip.getNNodes(), scip.getGap())


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
