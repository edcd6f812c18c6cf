import json

import numpy as np
import pandas as pd
import pytest

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def house():
    """Four synthetic days of a house with R = 2 °C/kW and C = 5 kWh/°C, heated by 6 kW at a COP of 2.5."""
    rng, keep = np.random.default_rng(0), np.exp(-1 / 12 / 10)
    ambient_c = 5 + 5 * np.sin(2 * np.pi * np.arange(1152) / 288)
    inside_c, on = [21.0], [0]
    for outside_c in ambient_c[:-1]:
        inside_c.append(keep * inside_c[-1] + (1 - keep) * (outside_c + 30 * on[-1]) + rng.normal(0, 0.005))
        on.append(int(inside_c[-1] < 20.5 or (on[-1] and inside_c[-1] < 21.5)))
    times = pd.date_range("2024-01-20", periods=1152, freq="5min")
    return pd.DataFrame({"time": times, "temperature_c": inside_c, "ambient_c": ambient_c, "on": on})


def test_identify_prints_the_model_and_writes_nothing(cli, tmp_path, house):
    house.to_csv(tmp_path / "house.csv", index=False)
    found = json.loads(cli("identify", "house.csv", "--method", "joint", "--json", cold=True).stdout)
    assert (found["time_constant_h"], found["theta"][1]) == pytest.approx((10, 30), rel=0.05)
    assert (found["step_s"], found["rows_used"], found["warnings"]) == (300, 1152, [])
    assert found["forecast_rmse_c"] < 0.1 * found["persistence_rmse_c"]
    assert [path.name for path in tmp_path.iterdir()] == ["house.csv"]


def test_a_bad_file_stops_no_other_and_the_fleet_runs(cli, tmp_path, house, open_page):
    house.rename(columns={"on": f"on_x{MARKUP}"}).to_csv(tmp_path / "=a.csv", index=False)
    house.drop(columns="ambient_c").to_csv(tmp_path / "b.csv", index=False)
    (tmp_path / "bad.csv").write_text("nothing here")
    options = ["--rated-kw", 6, "--cop", 2.5, "--out", "out"]
    done = cli("identify", "bad.csv", "=a.csv", "b.csv", "=a.csv", *options, status=2)
    assert "Error: bad.csv" in done.stderr
    assert "No fleet row" in done.stderr
    fleet = pd.read_csv(tmp_path / "out/fleet.csv")
    assert fleet["load"].tolist() == ["'=a", "'=a-2"]
    found = fleet.loc[0, ["resistance_c_per_kw", "capacitance_kwh_per_c", "setpoint_c", "deadband_c"]]
    assert found.tolist() == pytest.approx([2, 5, 21, 1], rel=0.15)
    assert MARKUP in open_page(tmp_path / "out/report.html", 390).text_content("details")
    run = cli("run", "lfc", "--set", "fleet.file=out/fleet.csv", "--set", "duration_s=300", "--json")
    assert json.loads(run.stdout)["baseline_kw"] == pytest.approx(2 * 6 * 16 / 30, rel=0.05)


@pytest.mark.slow
def test_a_sample_home_takes_the_samples_weather_and_shows_its_schedule(cli, tmp_path):
    cli("identify", "sample:homes/synthetic-home-1.csv", "--weather=sample:homes/weather.csv", "--out=out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "°C on a weekly schedule" in page and "<td>Mon-Fri</td>" in page


def test_an_unreliable_number_says_so(cli, tmp_path, house):
    house.drop(columns="ambient_c").to_csv(tmp_path / "house.csv", index=False)
    (tmp_path / "weather.csv").touch()
    done = cli("identify", "house.csv")
    assert "give --weather weather.csv" in done.stderr
    lines = done.stdout.splitlines()
    assert "not reliable" in next(line for line in lines if line.startswith("Time constant"))


def test_building_writes_a_network_that_it_can_read_again(cli, tmp_path, house, open_page):
    house.assign(Ph=15 * house["on"]).to_csv(tmp_path / "house.csv", index=False)
    common = ["building", "house.csv", "--column", "heat_w=Ph:kW", "--out", "out"]
    assert "Heat loss" in cli(*common, "--network", "1r1c", "--method", "offline", cold=True).stdout
    own = (tmp_path / "out/network.toml").read_text(encoding="utf-8")
    own = own.replace('"inside"', f'"{MARKUP}"').replace("rooms.inside", f'rooms."{MARKUP}"')
    (tmp_path / "own.toml").write_text(own, encoding="utf-8")
    found = json.loads(cli(*common, "--network", "own.toml", "--method", "ekf", "--json").stdout)
    assert found["parameters"] == pytest.approx({"R": 0.002, "C": 5 * 3.6e6}, rel=0.05)
    assert found["heat_loss_w_per_k"] == pytest.approx(500, rel=0.05)
    assert len(pd.read_csv(tmp_path / "out/timeseries.csv")) == 1152
    page = open_page(tmp_path / "out/report.html", 390)
    assert page.locator(".textpoint", has_text=MARKUP).count() == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["identify", "--cop", "0"], "--cop is 0"),
        (["identify", "--column", "on"], "role=name"),
        (["building", "--network", "2r3c"], "Did you mean 2r2c"),
    ],
)
def test_a_bad_option_is_refused_before_any_file_is_read(cli, arguments, words):
    assert words in cli(*arguments, "absent.csv", status=2).stderr
