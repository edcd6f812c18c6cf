"""How each solve went, and the counts that a run shows."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from aggregator.core.errors import InputError
from aggregator.solving.backend import Answer
from aggregator.solving.pool import Lost


class Outcome(NamedTuple):
    """`status` is "optimal", or why not. A window with no `fit` keeps its prediction."""

    status: str
    fit: Any = None
    skipped: bool = False
    reduced: bool = False
    objective: float = math.nan
    nodes: float = math.nan
    gap: float = math.nan
    seconds: float = math.nan
    called: bool = False  # the problem reached the solver
    maximised: bool = False
    solver_s: float = math.nan  # the part of `seconds` that the solver itself took


def status_of(answer: Answer) -> str:
    if answer.status != "limit":
        return answer.status
    return "stopped at a limit" + ", with no solution" * (answer.values is None)


def failure(error: Exception) -> Outcome:
    return Outcome(f"failed ({type(error).__name__}: {error})"[:120])


def of_task_error(error: Exception) -> Outcome:
    """For what a pool gave in place of a result. Bad input is no reason to fall back, and is raised."""
    if isinstance(error, InputError):
        raise error
    return Outcome(str(error)) if isinstance(error, Lost) else failure(error)


def count(outcomes: Iterable[Outcome]) -> Counter[str]:
    """Totals by kind of outcome, with each reason for a fallback under `fallback: reason`."""
    tally: Counter[str] = Counter()
    for outcome in outcomes:
        kinds = ["optimal"] if outcome.status == "optimal" else ["fallback", f"fallback: {outcome.status}"]
        flags = {"skipped": outcome.skipped, "reduced": outcome.reduced, "solver_calls": outcome.called}
        tally.update(["total", *kinds, *(name for name, flag in flags.items() if flag)])
    return tally


def summarise(tally: Counter[str]) -> dict[str, Any]:
    reasons = {key.removeprefix("fallback: "): n for key, n in tally.items() if key.startswith("fallback: ")}
    counts = {
        key: tally[key] for key in ("total", "optimal", "fallback", "skipped", "reduced", "solver_calls")
    }
    return {**counts, "reasons": reasons}
