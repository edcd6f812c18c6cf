"""Synthetic thermostat logs of known heaters. As a script, it writes the samples that ship in the package."""

from pathlib import Path

import numpy as np
import pandas as pd

from aggregator import Fleet
from aggregator.devices import DeviceSet
from aggregator.devices.fleet import inputs_of
from aggregator.devices.presets import draw_fleet
from aggregator.devices.thermostat import next_mode

_STEP_S, _ROW = 10, 30  # steps in a row of five minutes


def outdoors_c(hours: np.ndarray) -> np.ndarray:
    return 4 - 4 * np.cos(2 * np.pi * (hours - 3) / 24) + 3 * np.sin(2 * np.pi * hours / 85)


def heater_logs(count: int, days: int, seed: int, sampled: bool = False) -> tuple[Fleet, list[pd.DataFrame]]:
    """Sensors have 0.03 °C of noise in steps of 0.1 °C. `on` is the run time, or if `sampled` the mode."""
    rng = np.random.default_rng(seed)
    fleet, steps = draw_fleet("space-heaters", [1] * count, rng), days * 86400 // _STEP_S
    devices = DeviceSet.of(fleet, _STEP_S)
    ambient_c = outdoors_c(np.arange(steps) * _STEP_S / 3600)
    x, _ = devices.steady_state(inputs_of(fleet, ambient_c[0]))
    on = np.zeros(count, dtype=bool)
    path = np.zeros((2, steps, count))
    for k in range(steps):
        on = next_mode(fleet.thermostats.soc(x[0]), on)
        path[:, k] = x[0], on
        x = devices.step(x, on, inputs_of(fleet, ambient_c[k]))
        x[0] += rng.normal(0, 0.002, count)
    ran = path[1].reshape(-1, _ROW, count).mean(axis=1)
    columns = {
        "temperature_c": np.round(path[0, ::_ROW] + rng.normal(0, 0.03, ran.shape), 1),
        "on": path[1, ::_ROW].astype(int) if sampled else ran.round(2),
        "power_kw": (0.02 + ran * fleet.rated_kw * rng.normal(1, 0.02, ran.shape)).round(2),
    }
    shared = {
        "time": pd.date_range("2024-01-10", periods=len(ran), freq="5min"),
        "ambient_c": ambient_c[::_ROW].round(1),
    }
    return fleet, [
        pd.DataFrame(shared | {name: each[:, k] for name, each in columns.items()}) for k in range(count)
    ]


def write_samples(folder: Path) -> None:
    (logs := folder / "logs").mkdir(parents=True, exist_ok=True)
    names, hours = [f"synthetic-house-{k + 1}.csv" for k in range(8)], np.arange(7 * 24 + 1)
    tables = {
        logs / name: log.drop(columns="ambient_c")
        for name, log in zip(names, heater_logs(8, 4, 7)[1], strict=True)
    }
    weather = pd.DataFrame(
        {
            "time": pd.date_range("2024-01-10", periods=len(hours), freq="h"),
            "ambient_c": outdoors_c(hours).round(1),
        }
    )
    busy = np.exp(-(((hours % 24 - 8) / 2) ** 2)) + np.exp(-(((hours % 24 - 18) / 2.5) ** 2))
    prices = {"reg_ccp": 18 + 30 * busy, "reg_pcp": 1 + 1.5 * busy, "energy_price": 32 + 40 * busy}
    tables |= {
        logs / "devices.csv": pd.DataFrame(
            {"file": names, "count": 15, "substation": [f"feeder {k + 1}" for k in range(8)]}
        ),
        logs / "weather.csv": weather[: 4 * 24 + 1],
        folder / "synthetic-forecast.csv": weather[4 * 24 :],
        folder / "synthetic-prices.csv": pd.DataFrame({"start": weather["time"], **prices})[5 * 24 :].round(
            dict.fromkeys(prices, 2)
        ),
    }
    for path, table in tables.items():
        table.to_csv(path, index=False, date_format="%Y-%m-%d %H:%M")


if __name__ == "__main__":
    write_samples(Path(__file__).resolve().parents[2] / "scenarios" / "samples")
