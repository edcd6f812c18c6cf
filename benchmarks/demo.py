"""`lfc` and the demo on hours of the RegD day, and what two hours of learning are worth."""

import numpy as np
from support.common import print_table, require
from support.runs import ESTIMATORS, SHORT, regd, run_all, save, subplots, with_figures

from aggregator import run_scenario
from aggregator.studies.demo import METHODS


def by_hour(options):
    hours, names = (
        regd(2 if options.quick else 12),
        ["Predictor, fused", "Predictor, A", "Predictor, B", "Exact states"],
    )
    cells = run_all(
        {name: ("lfc", ESTIMATORS.get(name, {}), hours) for name in ["lfc", *names]}, options.quick
    )
    lfc = cells["lfc"]
    columns = [
        lfc["rmse_kw"],
        100 * lfc["rmse_kw"] / lfc["baseline_kw"],
        lfc["score.composite"],
        lfc["score.precision"],
        *(cells[name]["rmse_kw"] for name in names),
    ]
    rows = sorted(
        [hour["signal.start"], *row] for hour, row in zip(hours, np.transpose(columns), strict=True)
    )
    headers = ["Hour", "RMSE (kW)", "% of baseline", "Composite", "Precision", *names]
    print_table("lfc", headers, [*rows, ["Mean", *np.mean(columns, axis=1)]])
    for name in names[:3]:
        print(f"RMSE over that of {name}:", lfc.ratio(cells[name]))
    require("lfc's error over that of the paper's Method B", lfc.over(cells["Predictor, B"]), most=0.85)
    require("The error with exact states, in kW", cells["Exact states"].mean(), most=3)


def demo(options):
    """Bounds settle most of MHSE's windows here, which gives the same optimum sooner."""
    hours, sooner = regd(12), {"estimator.always_solve": False}
    cells = run_all({each.title: ("demo", each.keys | sooner, hours) for each in METHODS.values()}, False)
    rows = [
        [name, own, own.ratio(cells["Prediction"]), own.mean("score.composite")]
        for name, own in cells.items()
    ]
    print_table("The demo", ["Method", "RMSE in kW (switches)", "Over prediction", "Composite"], rows)


def learning(options):
    starts = {
        "Class averages": {"estimator.parameters": "nominal"},
        "Learnt from them": {},
        "Averages 30% wrong": {"estimator.parameters": "nominal", "estimator.prior_error": 0.3},
        "Learnt from those": {"estimator.prior_error": 0.3},
        "True": {"estimator.parameters": "true"},
    }
    names = ("Predictor, A", "MHSE, A", "MHSE, fused", "Belief")
    shared = {"noise.process_c": 1e-3}
    plan = {
        (name, start): ("lfc", shared | ESTIMATORS[name] | own, regd(12))
        for name in names
        for start, own in starts.items()
    }
    cells = run_all(plan, False)
    rows = [[name, *(f"{cells[name, start].mean():.1f}" for start in starts)] for name in names]
    print_table("RMSE (kW) at σw = 0.001 °C", ["Estimator", *starts], rows)


def picture(options):
    settings = regd(1)[0] | {"compute.workers": 0} | (SHORT if options.quick else {})
    series = run_scenario("lfc", settings).timeseries
    figure, axis = subplots(1, 1, 9, 2.8)
    axis.plot(
        series["time_s"] / 60,
        series["setpoint_kw"],
        color="#222222",
        linewidth=1.2,
        label="Set-point (PJM RegD)",
    )
    axis.plot(
        series["time_s"] / 60, series["power_kw"], color="#0072B2", linewidth=1, label="40 simulated heaters"
    )
    axis.set(xlabel="Time (min)", ylabel="Power (kW)", xlim=(0, series["time_s"].max() / 60))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    save(figure, options.figures, "run")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (by_hour, demo, learning, picture)}
    options = with_figures(__doc__, parts=parts)
    for name in ["by_hour", "picture"] if options.quick else options.only:
        parts[name](options)
