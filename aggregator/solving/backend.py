"""What every MILP back end takes and gives."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError

if TYPE_CHECKING:
    from formulations.milp import Milp


class Solver(NamedTuple):
    """A solver by name, with settings that mean the same for each."""

    name: str = "highs"
    gap: float = 1e-4  # relative
    threads: int = 1
    options: tuple[tuple[str, Any], ...] = ()  # the solver's own, applied last
    small: bool = False  # the problems are tiny, so start-up work such as heuristics does not pay


class Method(NamedTuple):
    """How to solve windows."""

    solver: Solver = Solver()
    formulation: str = "tight"
    time_limit_s: float = math.inf
    free_loads: int = 32
    settle: bool = True  # let bounds settle a tight window where they can, with no call to the solver
    extend: Callable[[Any], None] | None = None  # a plug-in's change to the literal model


@dataclass(frozen=True)
class Answer:
    """`values` holds the best solution found, flat and by variable name, whatever the status."""

    status: Literal["optimal", "limit", "infeasible", "failed"]
    values: Mapping[str, Floats] | None = None
    objective: float = float("nan")
    nodes: float = float("nan")
    gap: float = float("nan")
    maximised: bool = False
    solver_s: float = float("nan")  # within the solver itself, if its interface tells


class Backend(Protocol):
    """Built from a `Solver`, which raises `InputError` if it is absent or rejects an option."""

    def prepare(self, milp: "Milp") -> Any:
        """Build and keep what all problems of this shape share. `solve` does so when it must.

        Raises `UnsupportedModel` unless the solver will get all of the model.
        """

    def solve(self, milp: "Milp", time_limit_s: float) -> Answer: ...


class AbsentSolver(InputError):
    def __init__(self, name: str, cure: str) -> None:
        super().__init__(name, cure)
        self.cure = cure

    def __str__(self) -> str:
        return f"The solver {self.args[0]} is not installed. {self.cure}"


class UnsupportedModel(InputError):
    """A model has a term that a back end would not honour."""


def rejected(solver: Solver, option: str) -> InputError:
    return InputError(
        f"solver_options: {solver.name} rejects {option}. Check the name and value in its manual."
    )


@contextmanager
def quiet_pyomo() -> Iterator[None]:
    """Pyomo logs to standard output. Every outcome that it would log is counted and shown anyway."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
