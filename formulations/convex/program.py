"""A parametrised CVXPY problem that is compiled once and solved many times."""

import threading
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Literal, TypeVar

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones

from formulations.arrays import Floats

Built = TypeVar("Built")
ConvexSolver = Literal["clarabel", "osqp", "scs", "highs"]

# Weights come out with about the square root of the duality gap as their error, hence the
# tight tolerances. Clarabel's reduced ones make its "almost solved" good enough to accept.
_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {
        **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11),
        **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-7),
    },
    "osqp": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 50_000, "polishing": False},
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "highs": {"threads": 1},
}
_SECOND_TRY: dict[str, dict[str, Any]] = {
    "clarabel": {"max_step_fraction": 0.8},  # it stalls on about one exponential cone problem in 10,000
    "highs": {"threads": 0},  # as many as a MILP has already fixed for this process
}
WITH_EXPONENTIAL_CONE = ("clarabel", "scs")


def check_solver(solver: str, *, entropy_in: str | None = None, key: str = "solver") -> None:
    """Refuse a solver that is unknown, or cannot take the entropy in the part named."""
    if solver not in _OPTIONS:
        raise ValueError(f"unknown convex solver {solver!r}. Choose from {', '.join(_OPTIONS)}.")
    if entropy_in and solver not in WITH_EXPONENTIAL_CONE:
        raise ValueError(
            f"{solver} has no exponential cone, which {entropy_in} needs. "
            f"Set {key} to {' or '.join(WITH_EXPONENTIAL_CONE)}."
        )


class Program:
    """Solve a DPP problem for new parameter values, from a cold start each time.

    CVXPY spends most of a small solve on turning parameters into the solver's matrices. In our
    problems each matrix entry follows at most one parameter entry, so that map is measured once
    and then applied by indexing. Where a check of the map fails, CVXPY fills the matrices itself.
    Its way to Clarabel and back takes several times as long as the solve, so the default solver gets the
    matrices directly.

    Attributes:
        solver_s: The time that the latest solve spent in the call to the solver.
    """

    def __init__(self, problem: cp.Problem, parameters: Sequence[cp.Parameter], solver: str):
        if solver == "scs" and not problem.constraints:  # SCS insists on at least one
            problem = cp.Problem(problem.objective, [cp.Variable() == 0])
        self.problem = problem
        self._parameters = parameters
        self._solver = solver
        self.solver_s = 0.0
        size = sum(parameter.size for parameter in parameters)
        self._data, self._chain, self._inverse = self._compile(np.ones(size))
        self._map = self._measure_map(size)
        self._raw: Any = None  # the latest solution, as the solver gave it
        self._is_direct = solver == "clarabel" and self._map is not None
        if self._is_direct:
            self._prepare_for_clarabel()

    def solve(self, *values: Floats) -> bool:
        """False means that the solve failed."""
        self.solver_s = 0.0
        flat = np.concatenate([value.ravel() for value in values])
        if not np.isfinite(flat).all():
            return False
        if self._map is None:
            self._data = self._compile(flat)[0]
        else:
            for key, (offset, slope, source) in self._map.items():
                _entries(self._data[key])[:] = offset + slope * flat[source]
        options = _OPTIONS[self._solver]
        other = _SECOND_TRY.get(self._solver)
        attempt = self._attempt_directly if self._is_direct else self._attempt
        return attempt(options) or (other is not None and attempt(options | other))

    def value(self, variable: cp.Variable) -> Floats:
        """In the latest solution."""
        if not self._is_direct:
            return np.asarray(variable.value)
        first = self._data[cp.settings.PARAM_PROB].var_id_to_col[variable.id]
        return np.reshape(self._raw.x[first : first + variable.size], variable.shape, order="F")

    def dual(self, constraint: cp.Constraint) -> Floats:
        """In the latest solution."""
        if self._is_direct:
            self.problem.unpack(self._chain.invert(self._raw, self._inverse))
        return np.asarray(constraint.dual_value)

    def _prepare_for_clarabel(self) -> None:
        """It takes only the upper triangle of the quadratic cost."""
        size = len(self._data["c"])
        self._data.setdefault("P", scipy.sparse.csc_array((size, size)))
        places = self._data["P"].copy()
        places.data = 1.0 + np.arange(places.nnz)
        self._upper = scipy.sparse.triu(places).tocsc()
        self._upper_places = self._upper.data.astype(int) - 1

    def _attempt_directly(self, options: dict[str, Any]) -> bool:
        data = self._data
        self._upper.data[:] = data["P"].data[self._upper_places]
        cones = dims_to_solver_cones(data["dims"])
        settings = CLARABEL.parse_solver_opts(False, options)
        began = time.perf_counter()
        solver = clarabel.DefaultSolver(self._upper, data["c"], data["A"], data["b"], cones, settings)
        self._raw = solver.solve()
        self.solver_s += time.perf_counter() - began
        return str(self._raw.status) in ("Solved", "AlmostSolved")

    def _attempt(self, options: dict[str, Any]) -> bool:
        try:
            began = time.perf_counter()
            raw = self._chain.solve_via_data(self.problem, dict(self._data), solver_opts=dict(options))
            self.solver_s += time.perf_counter() - began
            solution = self._chain.invert(raw, self._inverse)
        except cp.SolverError:
            return False
        almost = self._solver == "clarabel" and solution.status == cp.OPTIMAL_INACCURATE
        if solution.status != cp.OPTIMAL and not almost:
            return False
        # HiGHS's QP solver now and then calls a solution optimal that has overflowed.
        if not all(np.abs(value).max() < 1e20 for value in solution.primal_vars.values()):
            return False
        self.problem.unpack(solution)
        return True

    def _compile(self, flat: Floats) -> tuple[dict[str, Any], Any, Any]:
        ends = np.cumsum([parameter.size for parameter in self._parameters])
        for parameter, value in zip(self._parameters, np.split(flat, ends[:-1]), strict=True):
            parameter.value = value.reshape(parameter.shape)
        return self.problem.get_problem_data(
            self._solver.upper(), enforce_dpp=True, solver_opts=dict(_OPTIONS[self._solver])
        )

    def _measure_map(self, size: int) -> dict[str, tuple[Floats, Floats, Any]] | None:
        """For each array that varies, `entry = offset + slope * parameters[source]`."""
        trial = np.random.default_rng(0).uniform(1, 2, size)
        probes = [np.full(size, 2.0), 1.0 + np.arange(size), trial]
        compiled = [self._data, *(self._compile(probe)[0] for probe in probes)]
        found: dict[str, tuple[Floats, Floats, Any]] = {}
        for key, value in self._data.items():
            if not (isinstance(value, np.ndarray) or scipy.sparse.issparse(value)):
                continue
            ones, twos, counted, expected = arrays = [_entries(data[key]) for data in compiled]
            if any(array.shape != ones.shape for array in arrays):
                return None
            if np.array_equal(ones, expected):
                continue
            slope = twos - ones
            position = np.divide(counted - ones, slope, out=np.zeros_like(slope), where=slope != 0)
            source = np.rint(position).astype(int).clip(0, size - 1)
            if not np.allclose(ones - slope + slope * trial[source], expected, rtol=1e-12, atol=0):
                return None
            found[key] = (ones - slope, slope, source)
        return found


def kept(build: Callable[..., Built], *shape: int, solver: str) -> Built:
    """What `build` gives for this shape and solver. Compiling it takes as long as a hundred solves."""
    return _kept(build, shape, solver, threading.get_ident())


@lru_cache(maxsize=64)
def _kept(build: Callable[..., Any], shape: tuple[int, ...], solver: str, thread: int) -> Any:
    """One for each thread, since a program serves one solve at a time."""
    return build(*shape, solver=solver)


def _entries(array: Any) -> Floats:
    entries: Floats = array if isinstance(array, np.ndarray) else array.data
    return entries
