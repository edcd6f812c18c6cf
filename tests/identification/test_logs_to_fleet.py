"""From a folder of logs, with what lies beside them, to a fleet."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.fridges import FRIDGES, logs, simulate
from support.samples import heater_logs

from aggregator import InputError
from aggregator.core.progress import silent
from aggregator.identification.device import checks
from aggregator.identification.device.checks import checked
from aggregator.identification.device.fit import fit_device
from aggregator.io.formats.thermostat_log import read_log
from aggregator.studies.devices import DeviceStudy


@pytest.fixture(scope="module")
def known():
    fleet, (log,) = heater_logs(1, 4, 3)
    return fleet, log


def identified(folder, files, keys={}, **options):  # noqa: B006
    for name, table in files.items():
        pd.DataFrame(table).to_csv(Path(folder, name), index=False)
    study = DeviceStudy(**options)
    return study.run(study.sources([Path(folder)], keys=keys), silent)


def beside(log):
    bare, hourly = log.drop(columns="power_kw"), log.set_index("time").resample("h")
    noise = np.random.default_rng(0).uniform(0, 9000, len(log))
    halves = {"file": ["a", "b.csv"], "device": "one", "rated_kw": None}
    return {
        "a power column": {"a.csv": log},
        "power alone": {"a.csv": log.drop(columns="on")},
        "a meter in W": {
            "a.csv": bare,
            "a-meter.csv": {"time": log["time"], "rest": noise, "c2": 1000 * log["power_kw"]},
        },
        "an hourly meter": {
            "a.csv": bare,
            "a_meter.csv": hourly["power_kw"].mean().rename("Energy (kWh)").reset_index(),
        },
        "a meter of intervals that end": {
            "a.csv": bare,
            "a_meter.csv": hourly["power_kw"]
            .mean()
            .shift(freq="h")
            .rename("kWh")
            .rename_axis("Hour ending")
            .reset_index(),
        },
        "weather apart": {
            "a.csv": log.drop(columns="ambient_c"),
            "weather.csv": hourly["ambient_c"].first().reset_index(),
        },
        "two files": {"a.csv": log[600:], "b.csv": log[:550], "devices.csv": halves},
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout",
    [
        "a power column",
        "power alone",
        "a meter in W",
        "an hourly meter",
        "a meter of intervals that end",
        "weather apart",
        "two files",
    ],
)
def test_each_layout_gives_the_true_heater(tmp_path, known, layout):
    true, log = known
    (row,) = identified(tmp_path, beside(log)[layout]).fleet_table().itertuples()
    assert (row.kind, row.cop, row.rated_kw) == ("heating", 2.5, pytest.approx(true.rated_kw[0], rel=0.03))
    baseline_kw = (row.setpoint_c - 4 - row.ambient_offset_c) / row.resistance_c_per_kw / row.cop
    assert baseline_kw == pytest.approx((true.setpoint_c - 4) / true.resistance_c_per_kw / true.cop, rel=0.05)


def test_a_table_gives_ratings_and_places_and_the_rest_are_listed_with_the_reason(tmp_path, known):
    log = known[1]
    bare, shuffled = log.drop(columns="power_kw"), log.assign(power_kw=log["power_kw"].to_numpy()[::-1])
    table = {
        "file": ["a.csv", "b.csv"],
        "rated_kw": [3.0, None],
        "substation": ["north", None],
        "count": [2, None],
    }
    files = {
        "a.csv": log,
        "b.csv": bare,
        "c.csv": shuffled,
        "d.csv": log.drop(columns="ambient_c"),
        "e.csv": {"x": [1]},
    }
    found = identified(tmp_path, files | {"devices.csv": table})
    assert found.fleet_table()[["load", "substation", "rated_kw"]].to_numpy().tolist() == [
        ["a#1", "north", 3],
        ["a#2", "north", 3],
    ]
    assert "but the meter shows" in found.summaries[0]["warnings"][-1]
    reasons = ["no power column", "does not follow its run time", "no ambient", "no column"]
    assert all(why in each["left_out"] for why, each in zip(reasons, found.summaries[1:], strict=True))


def test_the_cure_for_weather_in_fahrenheit_works(tmp_path, known):
    log = known[1]
    files = {
        "a.csv": log.drop(columns="ambient_c"),
        "weather.csv": {"time": log["time"], "temp": 32 + 1.8 * log["ambient_c"]},
    }
    with pytest.raises(InputError, match=r"Set weather\.unit"):
        identified(tmp_path, files)
    (row,) = identified(tmp_path, {}, {"weather.unit": "F"}).fleet_table().itertuples()
    assert row.logged_ambient_c == pytest.approx(log["ambient_c"].mean(), abs=0.05)


def test_a_zone_or_a_unit_that_would_be_a_guess_is_asked_for_and_the_cure_works(tmp_path, known):
    true, log = known
    in_utc = log["time"].dt.tz_localize("America/Chicago").dt.tz_convert("UTC")
    files = {
        "a.csv": log.drop(columns="power_kw"),
        "a-meter.csv": {"time": in_utc, "usage": log["power_kw"] / 12},
    }
    assert "--timezone" in identified(tmp_path, files).summaries[0]["left_out"]
    (summary,) = identified(tmp_path, {}, timezone="America/Chicago").summaries
    assert summary["left_out"] and "--column power_kw=usage:kWh" in str(summary)
    found = identified(tmp_path, {}, timezone="America/Chicago", columns={"power_kw": "usage:kWh"})
    assert found.fleet_table()["rated_kw"][0] == pytest.approx(true.rated_kw[0], rel=0.03)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"file": ["z.csv"], "cop": 3}, "line 2: there is no file 'z.csv'"),
        ({"file": ["a.csv", "b.csv"], "device": ["b", None]}, "line 3: another row's device is also 'b'"),
        ({"file": ["a.csv"], "count": [1.5]}, "line 2: count is 1.5"),
        ({"file": ["a.csv", "a.csv"], "cop": 3}, "line 3: file is empty, or is listed above"),
        ({"file": ["a.csv", "b.csv"], "device": "one", "cop": [2, 3]}, "line 3: 'one' has another cop"),
    ],
)
def test_a_bad_table_of_devices_names_its_line(tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        identified(tmp_path, {"a.csv": {"x": [1]}, "b.csv": {"x": [1]}, "devices.csv": table})


def test_a_model_that_would_run_otherwise_than_its_log_is_not_reliable(tmp_path, known):
    known[1].to_csv(tmp_path / "a.csv")
    fit = fit_device(read_log(tmp_path / "a.csv"))
    assert checked(fit).run_time[1] == pytest.approx(known[1]["on"].mean(), rel=0.03)
    warmer = replace(fit.modes[0], setpoint_c=fit.setpoint_c + 6)
    assert "it would run" in checked(replace(fit, modes=(warmer,))).why_unreliable


@pytest.mark.parametrize("name", FRIDGES)
def test_burgers_fridges_are_found_by_the_command_within_their_stated_intervals(name, cli, tmp_path):
    truth = np.array(FRIDGES[name])
    temperature_c, ambient_c, on = (each[:, 0] for each in simulate(truth, [0], band_c=(2, 6)))
    time = pd.date_range("2026-01-05", periods=len(on), freq="min")
    log = {"time": time, "temperature_c": temperature_c, "ambient_c": ambient_c, "on": on}
    pd.DataFrame(log).to_csv(tmp_path / "fridge.csv", index=False)
    found = json.loads(cli("identify", "fridge.csv", "--json").stdout)
    assert found["reliable"] and "set aside" not in " ".join(found["warnings"])
    assert [1 - found["theta"][0], found["theta"][1]] == pytest.approx([1 - truth[0], truth[1]], rel=0.05)
    assert (np.abs(found["theta"] - truth) < 2 * np.array(found["theta_std"])).all()


@pytest.mark.slow
def test_an_implausible_fit_is_not_replaced_by_one_that_forecasts_worse(monkeypatch):
    monkeypatch.setattr(checks, "_FRIDGE", (*checks._FRIDGE[:2], (-8.0, 20.0)))
    fit = fit_device(logs(FRIDGES["TCL2"], [0], steps=4000, band_c=(2, 6))[0])
    judged = checked(fit)
    assert judged.score == fit.score and "outside the plausible" in judged.why_unreliable
    monkeypatch.setattr(checks, "_AS_WELL", np.inf)
    assert checked(fit).score.forecast_rmse_c > 1.5 * fit.score.forecast_rmse_c
