"""How well a folder of logs gives a fleet: for known synthetic heaters, and for a real heat pump."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from support.common import arguments, data, print_table, require
from support.samples import heater_logs

from aggregator import Fleet
from aggregator.core.progress import silent
from aggregator.devices import DeviceSet
from aggregator.devices.fleet import inputs_of
from aggregator.identification.device.checks import replayed
from aggregator.identification.device.rating import rating_of
from aggregator.studies.devices import Devices, DeviceStudy

WEEKS = ("01-19", "02-09", "06-21", "07-05")


def baseline_kw(fleet, ambient_c):
    return DeviceSet.of(fleet, 10).baseline_kw(inputs_of(fleet, ambient_c)).sum()


def identified(paths: list[Path]) -> Devices:
    study = DeviceStudy()
    return study.run(study.sources(paths), silent)


def synthetic(count: int, sampled: bool) -> list[object]:
    true, logs = heater_logs(count, 5, 0, sampled)
    with TemporaryDirectory() as folder:
        for name, log in zip(true.load, logs, strict=True):
            log.to_csv(Path(folder, f"{name}.csv"), index=False)
        found = Fleet.from_frame(identified([Path(folder)]).fleet_table())
    true = true.take(found.load.astype(int) - 1)
    rating = np.abs(found.rated_kw / true.rated_kw - 1).max()
    baselines = [baseline_kw(found, c) / baseline_kw(true, c) - 1 for c in (-5.0, 4.0, 12.0)]
    require("The worst error of a rating", rating, most=0.03)
    require("The worst error of the fleet's baseline", np.abs(baselines).max(), most=0.05)
    require("The share of heaters in the fleet", len(found) / count, least=0.9)
    return [
        "The mode" if sampled else "Run time",
        f"{len(found)} of {count}",
        100 * rating,
        *100 * np.array(baselines),
    ]


def heat_pump() -> None:
    found = identified(
        [data(f"thermostats/heat-pump-2016-{week}{end}.csv") for week in WEEKS for end in ("", "-meter")]
    )
    rows = []
    for k, (week, summary) in enumerate(zip(WEEKS, found.summaries, strict=True)):
        fit, other, theirs = found.fits[k], found.fits[k ^ 1], found.summaries[k ^ 1]
        own = [summary["time_constant_h"], summary["model_kwh"]] if fit.reliable else [None, None]
        ahead_kwh = None
        if other.reliable and (
            rating := rating_of(fit.log)
        ):  # its model, at this week's set-point and weather
            gains = dict(zip(other.log.inputs, other.rates.mean[1:-1], strict=True))
            rates = np.r_[
                other.rates.mean[0], [gains.get(name, 0.0) for name in fit.log.inputs], other.rates.mean[-1]
            ]
            ran = replayed(fit.log, rates, fit.setpoint_c, other.deadband_c)[rating.steps]
            ahead_kwh = theirs["measured_kw"] * ran.sum() * fit.log.step_s / 3600
        rows.append(
            [week, fit.reliable, own[0], summary["measured_kw"], summary["metered_kwh"], own[1], ahead_kwh]
        )
    headers = [
        "Week",
        "Reliable",
        "Time constant (h)",
        "Rating (kW)",
        "Meter (kWh)",
        "Its own model",
        "The season's other week's",
    ]
    print_table("One home's heat pump in 2016", headers, rows)


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print_table(
        "Five days of five-minute logs of synthetic heaters; errors in %",
        ["A row gives", "Heaters in the fleet", "Worst rating", "Baseline at −5 °C", "At 4 °C", "At 12 °C"],
        [synthetic(4 if quick else 40, sampled) for sampled in (False, True)[: 1 if quick else 2]],
    )
    heat_pump()
