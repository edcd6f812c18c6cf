"""What the convex estimators promise, on the paper's case: equalities, outliers, bounds, long runs.

All seeds go through one batched CVXPY program, and share the models identified on seed 0.
"""

import numpy as np
from support.common import arguments, hardware, print_table, require

from aggregator.demand.experts import Forecasts, follow
from aggregator.io.formats.settings_file import load_settings
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.uncontrolled import identify_models, simulate_demand
from formulations.convex.fixed_share import FixedShare, WeightRule
from formulations.convex.kalman import KalmanCorrection
from formulations.convex.mirror_descent import MirrorDescent

DECAY = WeightRule(rate=1.2, share=1e-5, decay=0.995)
RULES = [WeightRule(), WeightRule(share=1e-5), WeightRule(share=1e-5, window=250), DECAY]


class Seeds:
    """The paper's three experts on each seed's readings."""

    def __init__(self, seeds: int, keys: dict) -> None:
        scenarios = [load_settings(DemandScenario, "demand", {**keys, "seed": seed}) for seed in range(seeds)]
        records = [simulate_demand(scenario) for scenario in scenarios]
        self.true_kw = np.stack([record.true_kw for record in records], axis=1)
        self.reading_kw = np.stack([record.reading_kw for record in records], axis=1).repeat(3, axis=1)
        self.noise_kw = float(np.mean([record.noise_kw for record in records]))
        models = identify_models(scenarios[0], np.array([28.0, 31.0, 34.0]), step_s=4, bins=1)
        self.models = models.resized(1000).blend(np.tile(np.eye(3), (seeds, 1)))
        self.fallbacks = 0

    def follow(self, method: KalmanCorrection | MirrorDescent, scaled: bool = False) -> Forecasts:
        found = follow(lambda k: self.models, self.reading_kw, self.noise_kw, method, scaled)
        self.fallbacks += method.fallbacks
        return found

    def mix(self, found: Forecasts, loss: np.ndarray, rule: WeightRule, closed_form: bool) -> np.ndarray:
        shape = (*self.true_kw.shape, 3)
        mixer = FixedShare(3, [rule] * shape[1], closed_form=closed_form)
        weights = [mixer.weights, *map(mixer.update, loss.reshape(shape)[:-1])]
        self.fallbacks += mixer.fallbacks
        return (weights * found.demand_kw.reshape(shape)).sum(axis=-1)

    def rms_kw(self, descent: MirrorDescent) -> np.ndarray:
        found = self.follow(descent)
        return np.sqrt(((self.mix(found, found.loss, DECAY, True) - self.true_kw) ** 2).mean(axis=0))


def equalities(case: Seeds) -> None:
    exact = case.follow(KalmanCorrection(closed_form=True))
    kalman, descent = case.follow(KalmanCorrection(), scaled=True), case.follow(MirrorDescent(), scaled=True)
    mmkf = case.mix(kalman, kalman.loss + kalman.log_normaliser, WeightRule(), False)
    dfs = case.mix(descent, descent.loss, WeightRule(), False)
    pairs = {
        "Kalman program and its closed form": (kalman.demand_kw, exact.demand_kw),
        "DMD and the Kalman filter": (descent.demand_kw, exact.demand_kw),
        "DFS-S and MMKF-S": (dfs, mmkf),
        "DFS-S and its closed form": (dfs, case.mix(exact, exact.loss, WeightRule(), True)),
    }
    rows = [[name, f"{np.abs(one - other).max():.1e}"] for name, (one, other) in pairs.items()]
    print_table(f"With CVXPY; {case.fallbacks} failed solves", ["Pair", "Largest difference (kW)"], rows)
    require(
        "The largest of those", max(np.abs(one - other).max() for one, other in pairs.values()), most=0.01
    )


def outliers(clean: Seeds, dirty: Seeds) -> None:
    errors = {
        (loss, case): case.rms_kw(MirrorDescent(loss=loss, closed_form=True))
        for loss in ("squared", "mahalanobis", "huber")
        for case in (clean, dirty)
    }
    rows = [
        [
            loss,
            f"{errors[loss, clean].mean():.1f}",
            f"{errors[loss, dirty].mean():.1f}",
            int((errors["huber", dirty] < errors[loss, dirty]).sum()),
        ]
        for loss in ("squared", "mahalanobis", "huber")
    ]
    headers = ["Loss", "Clean (kW)", "With outliers (kW)", "Seeds on which Huber wins"]
    print_table("DFS-E, when 2% of readings have ten times the noise", headers, rows)


def bounds(wild: Seeds) -> None:
    rows = []
    for divergence, feasible, step in [
        ("mahalanobis", "none", 1.0),
        ("mahalanobis", "simplex", 1.0),
        ("euclidean", "simplex", 1e-4),
        ("entropic", "simplex", 2e-4),
    ]:
        descent = MirrorDescent(divergence=divergence, feasible=feasible, step=step)
        share = wild.follow(descent).on_share
        rows.append([divergence, feasible, f"{share.min():.4f}", f"{share.max():.4f}", descent.fallbacks])
    headers = ["Divergence", "Feasible set", "Least share on", "Most", "Failed solves"]
    print_table("With CVXPY, when 0.2% of readings have 1,000 times the noise", headers, rows)


def absurd_expert(seeds: int, steps: int) -> None:
    rows = []
    for closed_form, copies in [(True, seeds), (False, 1)]:
        mixer, rng = FixedShare(3, RULES * copies, closed_form=closed_form), np.random.default_rng(0)
        worst, finite = 0.0, True
        for _ in range(steps):
            finite &= np.isfinite(mixer.update(rng.chisquare(1, (4 * copies, 3)) * [0.5, 0.5, 1e30])).all()
            worst = max(worst, np.abs(np.exp(mixer.log_weights).sum(axis=1) - 1).max())
        finite &= np.isfinite(mixer.log_weights).all()
        name = "closed form" if closed_form else "CVXPY"
        rows.append([name, copies, "yes" if finite else "no", f"{worst:.1e}", mixer.fallbacks])
    headers = ["Update", "Seeds", "Finite", "Largest miss of the sum, before rescaling", "Failed solves"]
    print_table(f"Four weight rules over {steps:,} steps, one expert's loss near 1e30", headers, rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["equalities", "outliers", "bounds", "week"])
    args = parser.parse_args()
    seeds, keys = (2, {"duration_s": 200, "models.loads": 500}) if args.quick else (20, {})
    print(f"Seeds 0 to {seeds - 1}; {hardware()}")
    parts = {
        "equalities": lambda: equalities(Seeds(seeds, keys)),
        "outliers": lambda: outliers(Seeds(seeds, keys), Seeds(seeds, keys | {"noise.outliers": 0.02})),
        "bounds": lambda: bounds(Seeds(seeds, keys | {"noise.outliers": 0.002, "noise.outlier_size": 1000})),
        "week": lambda: absurd_expert(seeds, 100 if args.quick else 7 * 86400 // 4),
    }
    for name in [args.only] if args.only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
