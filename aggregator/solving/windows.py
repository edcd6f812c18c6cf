"""From a window to an estimate: pose it, solve it, check it, and say how that went."""

import math
import time
from typing import TYPE_CHECKING

from aggregator.core.errors import InputError
from aggregator.solving.backend import Backend, Method, UnsupportedModel
from aggregator.solving.by_name import backend_of
from aggregator.solving.outcome import Outcome, failure, status_of
from formulations.window.problem import Window

if TYPE_CHECKING:
    from formulations.window.terms import Posed

_TRIAL_S = 0.05  # enough to hand a model over


def backend(method: Method) -> Backend:
    """The back end for a method, kept between solves. Raises `InputError` if it cannot run."""
    return backend_of(method.solver._replace(small=method.formulation == "tight"))


def pose(window: Window, method: Method) -> "Posed":
    from formulations.window import literal, tight  # only now, so that other estimators load no Pyomo

    if method.formulation == "tight":
        return tight.pose_tight(window, method.free_loads, method.settle)
    return literal.pose_literal(window, method.extend)


def prepare_for(window: Window, method: Method) -> None:
    """Do the one-off work that this window needs: load the compiled loops, and build the kept model."""
    if (milp := pose(window, method).milp) and milp.is_reusable:
        backend(method).prepare(milp)


def check_honoured(window: Window, method: Method) -> None:
    """Raise if the solver cannot take a plug-in's model of this window."""
    milp = pose(window, method).milp
    assert milp is not None
    try:
        backend(method).solve(milp, _TRIAL_S)
    except UnsupportedModel as error:
        raise _refusal(method, error) from None
    except InputError:
        raise
    except Exception as error:  # Pyomo's own refusal, for a solver of which nothing is known here
        raise _refusal(method, f"{method.solver.name} cannot take it: {str(error)[:300]}") from None


def _refusal(method: Method, reason: object) -> UnsupportedModel:
    return UnsupportedModel(f"{method.extend or 'The window'} is refused. {reason}")


def solve_window(window: Window, method: Method, seconds_left: float = math.inf) -> Outcome:
    """Never raises for a solver's fault. One window gets at most half the time left, so others get theirs."""
    if seconds_left <= 0:
        return Outcome("late")
    began = time.perf_counter()
    posed = None
    try:
        posed = pose(window, method)
        outcome = _solved(window, posed, backend(method), min(method.time_limit_s, seconds_left / 2))
    except UnsupportedModel as error:
        raise _refusal(method, error) from None
    except InputError:
        raise
    except Exception as error:  # third-party solvers raise what they like
        outcome = failure(error)
    if posed and outcome.status != "optimal" and posed.incumbent and not outcome.objective < posed.objective:
        outcome = outcome._replace(fit=posed.incumbent, objective=posed.objective)
    reduced, called = bool(posed and posed.reduced), bool(posed and posed.milp)
    return outcome._replace(reduced=reduced, called=called, seconds=time.perf_counter() - began)


def _solved(window: Window, posed: "Posed", solver: Backend, time_limit_s: float) -> Outcome:
    from formulations.window.paths import obeys_thermostat

    if posed.milp is None:
        return Outcome("optimal", posed.incumbent, skipped=True, objective=posed.objective, nodes=0, gap=0.0)
    answer = solver.solve(posed.milp, time_limit_s)
    outcome = Outcome(status_of(answer), solver_s=answer.solver_s, maximised=answer.maximised)
    if answer.values is None:
        return outcome
    fit = posed.read(answer.values)
    if not obeys_thermostat(window, fit):
        return outcome._replace(status="broke the thermostat's rule")
    return outcome._replace(fit=fit, objective=answer.objective, nodes=answer.nodes, gap=answer.gap)
