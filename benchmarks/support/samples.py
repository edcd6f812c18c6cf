"""Synthetic thermostat logs of known homes. As a script, it writes the samples that ship in the package."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from aggregator import Fleet
from aggregator.devices import DeviceSet
from aggregator.devices.fleet import inputs_of
from aggregator.devices.presets import draw_fleet
from aggregator.devices.thermostat import next_mode
from aggregator.plants.model import true_devices

IDLE_KW = 0.02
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
    times = pd.date_range("2024-01-10", periods=steps, freq=f"{_STEP_S}s")
    return fleet, _logs(
        fleet, pd.DataFrame({"time": times, "ambient_c": ambient_c}), path, _ROW, rng, sampled
    )


def summer(hours: np.ndarray) -> pd.DataFrame:
    """From Monday 1 July 2024."""
    ambient_c = 28 - 4.5 * np.cos(2 * np.pi * (hours - 3.5) / 24) + 2.5 * np.sin(2 * np.pi * hours / 110)
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2024-07-01") + pd.to_timedelta(np.round(3600 * hours), "s"),
            "ambient_c": ambient_c,
        }
    )


def habits_c(count: int, times: pd.Series, rng: np.random.Generator) -> np.ndarray:
    """(times, homes): by how much each set-point is raised. Two homes in three are empty on weekdays."""
    hour = (times.dt.hour + times.dt.minute / 60).to_numpy()[:, None]
    leaves, returns = rng.integers(14, 20, count) / 2, rng.integers(32, 39, count) / 2
    is_away = (times.dt.day_of_week < 5).to_numpy()[:, None] & (hour >= leaves) & (hour < returns)
    return is_away * rng.integers(4, 9, count) / 2 * (np.arange(count) % 3 < 2)


def home_logs(
    count: int, days: int, seed: int, raised_c: Callable = habits_c, lockout_s: float = 300.0
) -> tuple[Fleet, list[pd.DataFrame]]:
    """Air-conditioned homes with hidden mass and set-backs. Their logs are as those of `heater_logs`."""
    rng, step_s = np.random.default_rng(seed), 30
    fleet = draw_fleet("houses", [1] * count, rng)
    weather = summer(np.arange(days * 86400 // step_s) * step_s / 3600)
    setpoint_c = fleet.setpoint_c.round(1) + raised_c(count, weather["time"], rng)
    devices = true_devices(fleet, step_s, air_share=0.25, mass_kw_per_c=2.0)
    x, _ = devices.steady_state(inputs_of(fleet, weather["ambient_c"][0]))
    on, held_s = np.zeros(count, dtype=bool), np.full(count, np.inf)
    path = np.zeros((2, len(weather), count))
    for k, ambient_c in enumerate(weather["ambient_c"].tolist()):
        wanted = next_mode(0.5 - (x[0] - setpoint_c[k]) / fleet.deadband_c, on)
        switches = (wanted != on) & (held_s >= lockout_s)
        on, held_s = on ^ switches, np.where(switches, 0, held_s) + step_s
        path[:, k] = x[0], on
        x = devices.step(x, on, inputs_of(fleet, ambient_c))
        x[0] += rng.normal(0, 0.004, count)
    return fleet, _logs(fleet, weather, path, 300 // step_s, rng)


def _logs(
    fleet: Fleet,
    weather: pd.DataFrame,
    path: np.ndarray,
    row: int,
    rng: np.random.Generator,
    sampled: bool = False,
) -> list[pd.DataFrame]:
    """With a row for each `row` steps of the temperatures and modes in `path`."""
    ran = path[1].reshape(-1, row, len(fleet)).mean(axis=1)
    columns = {
        "temperature_c": np.round(path[0, ::row] + rng.normal(0, 0.03, ran.shape), 1),
        "on": path[1, ::row].astype(int) if sampled else ran.round(2),
        "power_kw": (IDLE_KW + ran * fleet.rated_kw * rng.normal(1, 0.02, ran.shape)).round(2),
    }
    shared = weather[::row].round({"ambient_c": 1}).reset_index(drop=True)
    return [shared.assign(**{name: each[:, k] for name, each in columns.items()}) for k in range(len(fleet))]


def write_homes(folder: Path) -> None:
    (homes := folder / "homes").mkdir(parents=True, exist_ok=True)
    names = [f"synthetic-home-{k + 1}.csv" for k in range(6)]
    weather = summer(np.arange(17 * 24 + 1)).round({"ambient_c": 1})
    devices = {"file": names, "count": 20, "substation": [f"feeder {k + 1}" for k in range(6)]}
    logs = home_logs(6, 14, 7)[1]
    tables = {homes / name: log.drop(columns="ambient_c") for name, log in zip(names, logs, strict=True)}
    tables |= {
        homes / "devices.csv": pd.DataFrame(devices),
        homes / "weather.csv": weather[: 14 * 24 + 1],
        folder / "synthetic-summer.csv": weather[13 * 24 :],
    }
    for path, table in tables.items():
        table.to_csv(path, index=False, date_format="%Y-%m-%d %H:%M")


def prices(times: pd.Series, peaks: dict[float, float], height: float = 1) -> pd.DataFrame:
    """`peaks` has the hour of each of the day's peaks, and its width."""
    busy = height * sum(np.exp(-(((times.dt.hour - hour) / width) ** 2)) for hour, width in peaks.items())
    columns = {"reg_ccp": 18 + 30 * busy, "reg_pcp": 1 + 1.5 * busy, "energy_price": 32 + 40 * busy}
    return pd.DataFrame({"start": times, **{name: each.round(2) for name, each in columns.items()}})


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
    # The same days under PJM's rules before and after October 2025.
    forecast = pd.concat(
        [weather[4 * 24 :].assign(time=weather["time"] + pd.DateOffset(years=k)) for k in (0, 2)]
    )
    tables |= {
        logs / "devices.csv": pd.DataFrame(
            {"file": names, "count": 15, "substation": [f"feeder {k + 1}" for k in range(8)]}
        ),
        logs / "weather.csv": weather[: 4 * 24 + 1],
        folder / "synthetic-forecast.csv": forecast,
        folder / "synthetic-prices.csv": prices(
            forecast["time"][forecast["time"].dt.day > 14], {8: 2, 18: 2.5}
        ),
        folder / "synthetic-summer-prices.csv": prices(
            pd.Series(pd.date_range("2024-07-01", "2024-08-02", freq="h")), {17.5: 3}, 2
        ),
    }
    for path, table in tables.items():
        table.to_csv(path, index=False, date_format="%Y-%m-%d %H:%M")


if __name__ == "__main__":
    for write in (write_samples, write_homes):
        write(Path(__file__).resolve().parents[2] / "scenarios" / "samples")
