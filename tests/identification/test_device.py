from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from rooms import theta_of

from aggregator.core.errors import InputError
from aggregator.devices.fleet import Fleet
from aggregator.identification.device.checks import checked
from aggregator.identification.device.filters import METHODS
from aggregator.identification.device.fit import fit_device
from aggregator.identification.device.log import DeviceLog, Windows
from aggregator.io.formats.thermostat_log import read_log

TCL1, TCL2 = (0.998, -50.329, 0.004), (0.987, -36.193, -0.141)


def fridge(theta, steps=10_080, later=None, change=8000, swing_c=3.0, defrost_c=0.0, doors=0.0):
    """A synthetic log at one minute, with a band from 2 to 4 °C, read in sixteenths of a degree."""
    rng = np.random.default_rng(7)
    ambient_c = 22 + swing_c * np.sin(2 * np.pi * np.arange(steps) / 1440)
    shocks_c = rng.normal(0, 0.01, steps) + 0.8 * (rng.random(steps) < doors)
    true_c, on, defrost = np.full(steps, 3.0), np.zeros(steps), np.arange(steps) % 400 < 10
    for k in range(steps - 1):
        keep, lift_c, offset_c = later if later and k >= change else theta
        settles_c = ambient_c[k] + lift_c * on[k] + defrost_c * defrost[k]
        true_c[k + 1] = keep * true_c[k] + (1 - keep) * settles_c + offset_c + shocks_c[k]
        on[k + 1] = true_c[k + 1] > 4 or (on[k] and true_c[k + 1] >= 2)
    count = 2 if defrost_c else 1
    return DeviceLog(
        name="synthetic",
        step_s=60.0,
        temperature_c=np.round(16 * (true_c + rng.normal(0, 0.02, steps))) / 16,
        ambient_c=ambient_c,
        on=np.column_stack([defrost, on])[:, -count:],
        inputs=("defrost", "compressor")[-count:],
        signs=(0,) * count,
    )


def close(found, true, rel=0.15):
    return (1 - found[0], found[1]) == pytest.approx((1 - true[0], true[1]), rel=rel)


@pytest.mark.slow
@pytest.mark.parametrize(("theta", "method"), [*((TCL1, method) for method in METHODS), (TCL2, "single")])
def test_each_filter_recovers_a_fridge_and_follows_its_loss_of_mass(theta, method):
    lighter = (theta[0] ** 2, *theta[1:])
    found = fit_device(fridge(theta, later=lighter), method).summary()
    assert close(found["theta"], theta)
    assert close(found["theta_latest"], lighter)
    assert abs(found["theta"][0] - theta[0]) < 3 * found["theta_std"][0]
    assert "changed" in found["warnings"][-1]


def test_a_clean_log_gives_the_thermostat_and_no_warning():
    found = fit_device(fridge(TCL1)).summary()
    assert (found["setpoint_c"], found["deadband_c"]) == pytest.approx((3, 2), abs=0.1)
    assert found["time_constant_h"] == pytest.approx(-1 / 60 / np.log(TCL1[0]), rel=0.1)
    assert found["rmse300_c"] == pytest.approx(np.sqrt(0.01**2 + 2 * (0.02**2 + 1 / 16**2 / 12)), rel=0.15)
    assert found["reliable"]
    assert not found["warnings"]


@pytest.mark.slow
def test_an_opened_door_does_not_spoil_the_fit():
    assert close(fit_device(fridge(TCL2, 3000, doors=0.005)).summary()["theta"], TCL2)


def test_each_input_has_a_gain_and_theta_is_the_busiest():
    found = fit_device(fridge(TCL2, 4000, defrost_c=15.0)).summary()
    assert found["gains_c"] == pytest.approx({"compressor": TCL2[1], "defrost": 15.0}, rel=0.1)
    assert found["theta"][1] == found["gains_c"]["compressor"]


def test_the_scored_rows_do_not_reach_the_fit():
    log = fridge(TCL2, 3000)
    shifted = replace(log, temperature_c=log.temperature_c + 5.0 * (np.arange(3000) > 2100))
    assert fit_device(shifted).summary()["theta"] == fit_device(log).summary()["theta"]


def test_the_score_matches_a_forecast_worked_step_by_step():
    log = fridge(TCL2, 3000)
    log.ambient_c[2500] = log.temperature_c[2700] = np.nan
    fit = fit_device(log)
    keep, lift_c, offset_c = fit.summary()["theta"]
    starts = np.arange(fit.split, 3000 - 60)
    forecast_c = log.temperature_c[starts]
    for k in starts + np.arange(60)[:, None]:
        forecast_c = keep * forecast_c + (1 - keep) * (log.ambient_c[k] + lift_c * log.on[k, 0]) + offset_c
    error_c = forecast_c - log.temperature_c[starts + 60]
    assert fit.score.windows == np.isfinite(error_c).sum() == len(starts) - 62
    assert fit.score.forecast_rmse_c == pytest.approx(np.sqrt(np.nanmean(error_c**2)))


def test_a_fit_keeps_a_known_sign_against_the_data():
    leak, gain, _ = Windows(replace(fridge(TCL2, 1000), signs=(1,)), 1).fit()
    assert 0 < leak < 1
    assert gain == 0


def test_a_fleet_row_is_the_same_device_at_any_step():
    fit = fit_device(fridge(TCL2, 3000))
    fleet = Fleet.from_frame(pd.DataFrame([fit.fleet_row("kitchen", 0.1, 2.0)]))
    for step_s in (10, 60):
        np.testing.assert_allclose(theta_of(fleet, step_s)[0], fit.summary(step_s)["theta"], rtol=1e-9)
    assert fleet.indoor_c[0] == pytest.approx(22, abs=0.2)


@pytest.mark.parametrize(
    ("change", "words", "reliable"),
    [
        ({"ambient_c": None}, "no ambient", False),
        ({"on": np.zeros((3000, 1))}, "never switches", False),
        ({"on": np.ones((3000, 1))}, "never switches", False),
        ({}, "nearly constant", True),
    ],
)
def test_what_is_missing_is_said(change, words, reliable):
    fit = fit_device(replace(fridge(TCL2, 3000, swing_c=0.0), **change))
    assert any(words in warning for warning in fit.warnings)
    assert fit.reliable == reliable


def test_too_few_rows_say_what_is_still_known():
    with pytest.raises(InputError, match=r"too few rows.*mean temperature"):
        fit_device(fridge(TCL2, 20))


@pytest.fixture(scope="module")
def weeks(data):
    """The fits of a real heat pump, by the month and day on which each week begins."""
    paths = data.glob("thermostats/heat-pump-2016-??-??.csv")
    return {path.stem[-5:]: fit_device(read_log(path)) for path in paths}


def test_the_heat_pump_weeks_beat_no_change(weeks):
    ratios = [fit.score.ratio for fit in weeks.values()]
    assert len(ratios) == 4
    assert np.mean(ratios) <= 0.85
    assert max(ratios) <= 1.05


@pytest.mark.parametrize("week", ["01-19", "06-21", "07-05"])
def test_the_real_heat_pumps_weeks_agree_and_are_plausible(weeks, week):
    found = checked(weeks[week]).summary()
    assert found["reliable"]
    assert 25 < found["time_constant_h"] < 50
    assert abs(found["theta"][2] / (1 - found["theta"][0])) < 12.01


def test_its_mild_week_tells_too_little(weeks):
    found = checked(weeks["02-09"]).summary()
    assert not found["reliable"]
    assert "outside the plausible" in " ".join(found["warnings"])


def test_the_ecobee_layout_gives_its_source_weeks_model(data, weeks):
    ecobee = fit_device(read_log(data / "thermostats/ecobee-layout.csv")).summary()
    source = weeks["07-05"].summary()
    assert close(ecobee["theta"], source["theta"], rel=0.05)
    assert ecobee["rows_used"] == source["rows_used"] - 12


def test_the_brewpi_log_is_not_trusted(data):
    fit = fit_device(read_log(data / "thermostats/brewpi-fridge.csv"))
    assert not fit.reliable
    assert "no ambient" in " ".join(fit.warnings)
    with pytest.raises(InputError, match="not reliable"):
        fit.fleet_row("fridge", 0.1, 2.0)
