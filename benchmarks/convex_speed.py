"""What a compiled CVXPY update costs against rebuilding it, a fused step, and the paper's demand case."""

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from support.common import arguments, hardware, print_table, require

from aggregator.demand.fusion import Fusion, FusionSettings
from aggregator.studies.demand import run_demand
from formulations.convex.fixed_share import FixedShare, WeightRule
from formulations.convex.kalman import KalmanCorrection
from formulations.convex.mirror_descent import MirrorDescent

X, C, P, R = (
    np.array([0.6, 0.4]),
    np.array([[0.0, 25.0]]),
    np.array([[2e-4, -1e-4], [-1e-4, 2e-4]]),
    np.eye(1),
)
S = C @ P @ C.T + R


# The baselines are the plain problems with numbers in them, at the solver's looser default tolerances.
def rebuilt_kalman(y: np.ndarray) -> None:
    x, v = cp.Variable(2), cp.Variable(1)
    goal = cp.quad_form(v, np.linalg.inv(R)) + cp.quad_form(x - X, np.linalg.inv(P))
    cp.Problem(cp.Minimize(goal), [C @ x + v == y]).solve("CLARABEL")


def rebuilt_descent(y: np.ndarray) -> None:
    x = cp.Variable(2)
    slope = C.T @ np.linalg.solve(S, C @ X - y)
    cp.Problem(cp.Minimize(slope @ x + cp.quad_form(x - X, np.linalg.inv(P)) / 2)).solve("CLARABEL")


def rebuilt_weights(cost: np.ndarray) -> None:
    w = cp.Variable(3)
    cp.Problem(cp.Minimize(cost @ w - cp.sum(cp.entr(w))), [cp.sum(w) == 1]).solve("CLARABEL")


def mean_ms(update: Callable[[np.ndarray], object], inputs: np.ndarray) -> float:
    update(inputs[0])
    began = time.perf_counter()
    for value in inputs:
        update(value)
    return (time.perf_counter() - began) / len(inputs) * 1e3


def fused_ms(gaps: np.ndarray, closed_form: bool) -> float:
    each = np.ones(gaps.shape[1])
    fusion = Fusion(len(each), FusionSettings(closed_form=closed_form))
    return mean_ms(lambda gap: fusion.update(gap, 40 * each, 5 * each, 0.0), gaps)


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    rng, count = np.random.default_rng(0), 10 if quick else 500
    readings, losses = rng.normal(10, 1, (count, 1)), rng.chisquare(1, (count, 3)) / 2
    kalman, descent, mixer = KalmanCorrection(), MirrorDescent(), FixedShare(3, WeightRule(share=1e-5))
    rows = []
    for name, compiled, rebuilt, inputs in [
        ("Kalman correction", lambda y: kalman.correct(X, C, y, P, R), rebuilt_kalman, readings),
        ("DMD", lambda y: descent.correct(X, C, y, P, S), rebuilt_descent, readings),
        ("Weights", mixer.update, rebuilt_weights, losses),
    ]:
        ours_ms, theirs_ms = mean_ms(compiled, inputs), mean_ms(rebuilt, inputs)
        rows.append([name, ours_ms, theirs_ms, ours_ms / theirs_ms])
    print_table(f"One update; {hardware()}", ["Program", "Compiled (ms)", "Rebuilt (ms)", "Ratio"], rows)
    gaps = {size: rng.normal(0, 7, (count, size)) for size in (2, 20, 5000)}
    rows = [[size, fused_ms(gap, False), fused_ms(gap, True)] for size, gap in gaps.items()]
    print_table("One step of fused feedback", ["Substations", "CVXPY (ms)", "Closed form (ms)"], rows)
    summary = run_demand("demand", {"duration_s": 200, "models.loads": 500} if quick else {})[0]
    print(f"\nThe paper's case, with CVXPY: {summary['wall_s']:.0f} s, {summary['fallbacks']} failed solves.")
    exact = KalmanCorrection(closed_form=True)
    misses = [kalman.correct(X, C, y, P, R) - exact.correct(X, C, y, P, R) for y in readings]
    require("The compiled Kalman correction's distance from its closed form", np.abs(misses).max(), most=1e-6)
    require("The number of failed solves", summary["fallbacks"] + kalman.fallbacks, most=0)


if __name__ == "__main__":
    main()
