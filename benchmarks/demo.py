"""The `lfc` demo on hours of the RegD day, and what two hours of learning are worth."""

import numpy as np
from support.common import print_table
from support.runs import ESTIMATORS, SHORT, regd, run_all, save, subplots, with_figures

from aggregator import run_scenario

if __name__ == "__main__":
    options = with_figures(__doc__)
    hours = regd(2 if options.quick else 12)
    names = ["Predictor, A", "Predictor, B", "Exact states"]
    plan = {"lfc": ("lfc", {}, hours), **{name: ("lfc", ESTIMATORS[name], hours) for name in names}}
    for kind in ("Predictor, A", "MHSE, A"):
        for parameters in ("nominal", "identified", "true"):
            plan[kind, parameters] = (
                "lfc",
                ESTIMATORS[kind] | {"noise.process_c": 1e-3, "estimator.parameters": parameters},
                hours,
            )
    cells = run_all(plan, options.quick)

    lfc = cells["lfc"]
    columns = [
        lfc["rmse_kw"],
        100 * lfc["rmse_kw"] / lfc["baseline_kw"],
        100 * lfc["solves.optimal"] / lfc["solves.total"],
        lfc["score.composite"],
        lfc["score.precision"],
        *(cells[name]["rmse_kw"] for name in names),
    ]
    rows = sorted(
        [hour["signal.start"], *row] for hour, row in zip(hours, np.transpose(columns), strict=True)
    )
    headers = ["Hour", "RMSE (kW)", "% of baseline", "Optimal (%)", "Composite", "Precision", *names]
    print_table("lfc", headers, [*rows, ["Mean", *np.mean(columns, axis=1)]])
    print(
        "\nRMSE over the better predictor's:",
        lfc.ratio(min((cells[name] for name in names[:2]), key=lambda cell: cell.mean())),
    )

    rows = []
    for kind in ("Predictor, A", "MHSE, A"):
        nominal, identified, true = (
            cells[kind, parameters].mean() for parameters in ("nominal", "identified", "true")
        )
        rows.append(
            [kind, nominal, identified, true, 100 * (nominal - identified) / (nominal - true or np.nan)]
        )
    print_table(
        "RMSE (kW) at σw = 0.001 °C",
        ["Estimator", "Class averages", "Identified", "True", "Gap closed (%)"],
        rows,
    )

    series = run_scenario(
        "lfc", hours[0] | {"compute.workers": 0} | (SHORT if options.quick else {})
    ).timeseries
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
