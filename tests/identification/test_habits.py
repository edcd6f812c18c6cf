"""Schedules, modes, lockouts and mass, from the logs of homes whose own are known."""

import json

import numpy as np
import pandas as pd
import pytest
from support.samples import home_logs

from aggregator.devices.customers import scheduled_c
from aggregator.identification.device.thermostat import estimate_lockout_s
from aggregator.io.formats.fleet import read_fleet

pytestmark = pytest.mark.slow
WEEK = pd.date_range("2024-07-01", periods=7 * 96, freq="15min")


def raised_c(count, times, rng):
    """At work on weekdays, cooler every night, constant, and by whim."""
    times = pd.DatetimeIndex(times)
    at_work = (times.day_of_week < 5) & (times.hour >= 9) & (times.hour < 17)
    at_night = (times.hour >= 22) | (times.hour < 7)
    whim = rng.choice([-2, 0, 0, 3], 100)[(times - times[0]) // pd.Timedelta(hours=5)]
    return np.column_stack([3.0 * at_work, -1.5 * at_night, 0 * at_work, whim])


@pytest.fixture(scope="module")
def homes():
    return home_logs(4, 14, 3, raised_c, lockout_s=120)


def test_the_command_learns_schedules_and_mass_and_says_who_has_none(cli, tmp_path, homes):
    true, logs = homes
    (tmp_path / "logs").mkdir()
    for k, log in enumerate(logs):  # on another clock than the customers'
        in_utc = log["time"].dt.tz_localize("America/Chicago").dt.tz_convert("UTC")
        log.assign(time=in_utc).to_csv(tmp_path / f"logs/{k}.csv", index=False)
    done = cli("identify", "logs", "--timezone", "America/Chicago", "--out", "out", "--json")
    assert [each["habit"] for each in json.loads(done.stdout)] == [
        "weekly",
        "weekly",
        "constant",
        "irregular",
    ]
    assert "3.csv: It has no regular schedule" in done.stderr
    fleet = read_fleet(tmp_path / "out/fleet.csv", tmp_path / "out/schedules.csv").take(np.arange(3))
    found_c = np.array([scheduled_c(fleet, time) for time in WEEK])
    true_c = (true.setpoint_c.round(1) + raised_c(4, WEEK, np.random.default_rng(0)))[:, :3]
    assert ((np.abs(found_c - true_c) < 0.35).mean(axis=0) > 0.97).all()
    true = true.take(np.arange(3))
    assert fleet.air_share == pytest.approx(0.25, abs=0.04)
    assert fleet.resistance_c_per_kw * 2.5 == pytest.approx(true.resistance_c_per_kw * true.cop, rel=0.03)
    assert fleet.capacitance_kwh_per_c / 2.5 == pytest.approx(true.capacitance_kwh_per_c / true.cop, rel=0.15)
    assert fleet.deadband_c == pytest.approx(1.1, abs=0.3) and (fleet.min_on_s >= 120).all()


def test_a_log_that_heats_and_then_cools_gives_both_modes(cli, tmp_path):
    hours = np.arange(12 * 720) / 30
    is_summer = hours > 6.5 * 24
    ambient_c = np.where(is_summer, 30, 6) + 4 * np.sin(hours * np.pi / 12)
    rng, air_c, on, rows = np.random.default_rng(0), 20.0, False, []
    for summer, outside_c in zip(is_summer, ambient_c, strict=True):
        lack_c = air_c - 24 if summer else 20 - air_c
        on = lack_c > 0.5 or (on and lack_c > -0.5)
        rows.append((air_c, outside_c, int(on and not summer), int(on and summer), on * (3 if summer else 5)))
        air_c += (outside_c + on * (-24 if summer else 30) - air_c) / 300 + rng.normal(0, 0.003)
    log = pd.DataFrame(rows, columns=["temperature_c", "ambient_c", "on_heat", "on_cool", "power_kw"])
    log["time"] = pd.date_range("2024-04-01", periods=len(log), freq="2min")
    log.to_csv(tmp_path / "pump.csv", index=False)
    done = cli("identify", "pump.csv", "--cop", 3, "--json")
    found = json.loads(done.stdout)
    row = found["fleet_row"]
    assert row["kind"] == "cooling" and "both heats and cools" in done.stderr
    names = ["setpoint_c", "rated_kw", "cop", "other_rated_kw", "other_cop", "resistance_c_per_kw"]
    assert [row[name] for name in names] == pytest.approx([24, 3, 4, 5, 3, 2], rel=0.06)
    assert found["habit"] == "constant"


@pytest.mark.parametrize(("lockout_s", "expected"), [(0, (0, True)), (180, (180, True)), (600, (600, True))])
def test_a_lockout_is_the_least_of_the_runs(lockout_s, expected):
    minutes = np.maximum(np.random.default_rng(0).integers(1, 30, 400), lockout_s // 60)
    assert estimate_lockout_s(np.repeat(np.arange(400) % 2.0, minutes), 60) == expected
    assert estimate_lockout_s(np.repeat(np.arange(400) % 2.0, minutes + 20), 60) == (300, False)
