"""What MHSE gains on prediction in `lfc`, both with fused feedback, and which part of it earns that."""

import numpy as np
from support.common import arguments, print_table, require
from support.runs import ESTIMATORS, TRUE, regd, run_all

MHSE = ESTIMATORS["MHSE, fused"]
VARIANTS = {
    "Predictor": ESTIMATORS["Predictor, fused"],
    "MHSE": MHSE,
    "MHSE's one path, with no particles": MHSE | {"estimator.particles": False},
    "The particles, not weighed by MHSE": MHSE | {"estimator.trust": 0},
    "Belief": ESTIMATORS["Belief"],
}
READINGS = 2 * 360  # in a run, and all sound
MOST = {0.005: 0.95, 0.02: 0.95}  # of the predictor's error, by σv. The first is a headline.

if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    hours, noises = regd(6 if quick else 24), list(MOST)
    names = list(VARIANTS)[: 2 if quick else None]
    shared = TRUE if quick else {}
    plan = {
        (name, noise): ("lfc", shared | VARIANTS[name] | {"noise.measurement": noise}, hours)
        for name in names
        for noise in noises
    }
    cells = run_all(plan, quick)

    def shown(name, noise):
        return cells[name, noise], cells[name, noise].ratio(cells["Predictor", noise])

    print_table(
        f"RMSE in kW (switches per load), and its share of the predictor's, {len(hours)} runs",
        ["Estimator", *(part for noise in noises for part in (f"σv = {noise:g}", "Share"))],
        [[name, *(part for noise in noises for part in shown(name, noise))] for name in names],
    )
    withheld = np.concatenate([cell["health.withheld_readings"] for cell in cells.values()])
    doubted = withheld > 0.05 * READINGS
    print(f"The checks withheld over 5% of the readings in {doubted.sum()} of {len(doubted)} runs.")
    require("That share of the runs", doubted.mean(), most=0.03)
    for noise in noises:
        mhse, predictor = cells["MHSE", noise], cells["Predictor", noise]
        require(f"MHSE's share of the error at σv = {noise:g}", mhse.over(predictor), most=MOST[noise])
        require("Its share of the switches", mhse.over(predictor, "switches_per_load"), most=1)
