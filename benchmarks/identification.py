"""Device identification: Burger and Moura's fridges (synthetic), and measured thermostat logs."""

import numpy as np
from support.common import arguments, data, hardware, print_table, require
from support.fridges import FRIDGES, WEEK, halved, logs

from aggregator.filters.kalman import Gaussian
from aggregator.identification.device.filters import METHODS
from aggregator.identification.device.fit import fit_device
from aggregator.identification.device.log import Windows
from aggregator.identification.device.model import to_rates, to_theta
from aggregator.identification.device.tracking import plan_for, track
from aggregator.identification.record import score
from aggregator.io.formats.thermostat_log import read_log

CHANGE = 8000  # the step at which the paper takes the water out
PAPER = {"TCL1": ("1,500", "–"), "TCL2": ("3,000", "1,000")}
WEEKS = ("2016-01-19", "2016-02-09", "2016-06-21", "2016-07-05")
# Convergence is timed from a guess that suits neither fridge, and not from the batch fit.
GUESS = Gaussian(to_rates(np.array([0.995, -10.0, 0.0])), np.diag([0.01, 0.5, 0.3]) ** 2)


def errors(theta, truth):
    """Relative errors of 1 − θ1 and of θ2."""
    theta = np.asarray(theta)
    return np.abs(np.stack([(1 - theta[..., 0]) / (1 - truth[0]), theta[..., 1] / truth[1]], axis=-1) - 1)


def settles(path, truth, start, end):
    """Steps from `start` until both errors stay within 15% up to `end`; infinite if they never do."""
    within = (path.steps >= start) & (path.steps < end)
    wrong = np.flatnonzero(errors(to_theta(path.rates.mean[within]), truth).max(-1) > 0.15)
    settled = wrong[-1] + 1 if len(wrong) else 0
    return np.append(path.steps[within], np.inf)[settled] - start


def fridges(seeds, methods):
    rows, misses = [], []
    for name, truth in FRIDGES.items():
        weeks = logs(truth, seeds, change_at=CHANGE)
        plans = [plan_for(log, int(0.7 * WEEK)) for log in weeks]
        for method in methods:
            worst = np.max(
                [errors(fit_device(log, method).summary()["theta"], truth) for log in weeks], axis=0
            )
            misses.append(worst.max())
            paths = [track(log, method, plan, GUESS, CHANGE) for log, plan in zip(weeks, plans, strict=True)]
            first = [settles(path, truth, 0, CHANGE) for path in paths]
            again = [settles(path, halved(truth), CHANGE, WEEK) for path in paths]
            first, again = (f"{np.median(steps):,.0f} ({max(steps):,.0f})" for steps in (first, again))
            rows.append(
                [name, method, *(f"{e:.1%}" for e in worst), first, PAPER[name][0], again, PAPER[name][1]]
            )
    headers = [
        "Fridge",
        "Filter",
        "Worst 1−θ1",
        "Worst θ2",
        "Steps to converge",
        "Paper",
        "After the change",
        "Paper",
    ]
    print_table(f"Synthetic weeks, seeds {seeds[0]} to {seeds[-1]}; steps are median (worst)", headers, rows)
    require("The worst relative error of a parameter", max(misses), most=0.15)


def heat_pumps(weeks):
    rows = []
    for week in weeks:
        log = read_log(data(f"thermostats/heat-pump-{week}.csv"))
        fits = [fit_device(log, method) for method in METHODS]
        log, split, result = fits[0].log, fits[0].split, fits[0].score
        one_step_c = Windows(log, log.horizon).forecast_c(Windows(log, 1, slice(split + 1)).fit())
        one_step = score(log.temperature_c, one_step_c, log.horizon, split).ratio
        rows.append(
            [
                week,
                result.persistence_rmse_c,
                result.forecast_rmse_c,
                *(f.score.ratio for f in fits),
                one_step,
            ]
        )
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    headers = ["Week", "No change (°C)", "single (°C)", *METHODS, "One-step fit"]
    print_table('One-hour forecast error; the last five columns are shares of "no change"', headers, rows)
    require("The single filter's mean share of that error", rows[-1][3], most=0.95)


def formats():
    rows = []
    for name in ("heat-pump-2016-07-05", "ecobee-layout", "brewpi-fridge"):
        found = fit_device(read_log(data(f"thermostats/{name}.csv"))).summary()
        model = (
            [found["time_constant_h"], *found["theta"][1:]]
            if found["reliable"]
            else ["not reliable", None, None]
        )
        rows.append([name, found["rows_used"], *model, found["forecast_rmse_c"], found["persistence_rmse_c"]])
    headers = ["File", "Rows", "Time constant (h)", "θ2 (°C)", "θ3 (°C)", "Forecast (°C)", "No change (°C)"]
    print_table("Other formats", headers, rows)


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    fridges(range(1 if quick else 5), METHODS[:1] if quick else METHODS)
    heat_pumps(WEEKS[:1] if quick else WEEKS)
    formats()
