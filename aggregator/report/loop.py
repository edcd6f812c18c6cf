"""Which parts of the loop ran in a run, and how often."""

from aggregator.core.errors import counted
from aggregator.report.page import Page
from aggregator.simulation.fallbacks import windows_of
from aggregator.simulation.summary import solves_by_role
from aggregator.studies.run import Run

_LEARNERS = {
    "adaptive": "An unscented filter learnt each load's state and parameters.",
    "off": "An unscented filter followed each load's state. No parameter was learnt.",
}


def add_loop(page: Page, run: Run) -> None:
    summary = run.summary
    health = summary["health"]
    solves = summary["solves"]
    solvers = {role: name for role, name, _ in solves_by_role(solves, run.simulation.case.scenario)}
    learner = f"Burger and Moura's {health['learner']} unscented filter learnt the rooms' parameters."
    convex = counted(solves["convex_calls"], "solve") if solves["convex_calls"] else "Never"
    rows = [
        ("Learning", _LEARNERS.get(health["learner"], learner), counted(health["reports"], "report")),
        ("Estimator", summary["estimator"], counted(health["steps"], "step")),
        ("Its MILPs", *_milps(windows_of(solves), solvers.get("estimator"), "window")),
        ("Its uncertainty", *_particles(run)),
        ("Feedback", _feedback(run), convex),
        ("Controller", summary["controller"], counted(health["decisions"], "broadcast")),
    ]
    if "controller" in solvers:
        rows.append(("Its MILPs", *_milps(solves["dispatch"], solvers["controller"], "problem")))
    page.table("What ran", ["Part of the loop", "What it was", "How often"], rows)


def _milps(solves: dict, solver: str | None, noun: str) -> tuple[str, str]:
    if not solver:
        return "There were none.", "Never"
    return (
        f"Bounds alone settled {solves['skipped']:,}, {solves['solver_calls']:,} went to {solver}, and "
        f"{solves['fallback']:,} fell back.",
        counted(solves["total"], noun),
    )


def _particles(run: Run) -> tuple[str, str]:
    estimate = run.simulation.aggregator.estimate
    if estimate is None or estimate.response is None:
        return "The controller acted on one state of each load.", "Never"
    return "Particles or bins told the controller how uncertain each load was.", "At every step"


def _feedback(run: Run) -> str:
    aggregator = run.simulation.aggregator
    keys = run.simulation.case.scenario.controller
    if run.simulation.case.scenario.estimator.chosen.probabilistic:
        return "None, since the estimator weighs the meters itself."
    if not aggregator.fusion or not run.summary["health"]["decisions"]:
        used = keys.feedback == "meter" and run.summary["health"]["decisions"]
        return "The meters' readings, as they came (Method B)." if used else "None (Method A)."
    fusion = keys.fusion
    method = f"mirror descent {'with' if fusion.bounds else 'without'} bounds, and the {fusion.loss} loss"
    return (
        "Fused: several corrections of the estimated power each move towards the meters' readings "
        f"({'Kalman filters' if fusion.closed_form else method}), and those that have lately been right "
        "count most (Fixed Share). "
        f"Solved {'in closed form' if fusion.closed_form else f'in CVXPY with {fusion.solver}'}."
    )
