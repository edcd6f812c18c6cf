"""German aFRR against the published figures and its own rule written out, and continental FCR."""

import numpy as np
import pytest

from aggregator import InputError, run_scenario
from aggregator.markets import Afrr, Delivery, Fcr
from aggregator.markets.afrr import channel
from aggregator.markets.interface import Setup

CALL = np.where((np.arange(1500) >= 400) & (np.arange(1500) < 1000), 1.0, 0.0)
SHORT = {"estimator.kind": "belief", "duration_s": 300, "warmup_s": 300, "market.product": "fcr"}


def scored(kind, request, response, capacity_kw=10_000.0):
    delivery = Delivery(request, response, np.full(len(request), capacity_kw))
    return kind(Setup(1.0, len(request)), kind.Settings()).score(delivery)


def test_the_channel_has_the_published_figures():
    lower, upper = channel(10 * CALL)
    assert lower[[430, 431, 565, 700]] == pytest.approx([0, 0.037, 4.995, 9.99], abs=1e-9)
    assert upper[[1030, 1031, 1165]] == pytest.approx([10, 9.963, 5.005], abs=1e-9)


def test_the_channel_is_the_rule_second_by_second():
    s = np.repeat(np.random.default_rng(0).uniform(-8, 8, 30), 70)
    upper = [s[0]]
    for t in range(1, len(s)):
        high = s[max(t - 31, 0) : t + 1].max()
        fall = round(max(1, abs(s[max(t - 301, 0) : max(t - 31, 0) + 1].max() - high)) / 270, 3)
        upper.append(max(high, upper[-1] - fall))
    np.testing.assert_allclose(channel(s)[1], upper, atol=1e-9)


def test_a_brief_shortfall_is_excused_and_a_long_one_is_charged():
    assert scored(Afrr, CALL, CALL) == {"composite": 1, "in_channel": 1, "shortfall_kwh": 0}
    for seconds, charged in ((15, 0), (40, 25)):
        response = CALL.copy()
        response[800 : 800 + seconds] = 0.45
        found = scored(Afrr, CALL, response)
        assert (found["composite"], found["in_channel"]) == pytest.approx(
            (1 - charged / 1500, 1 - seconds / 1500)
        )
        assert found["shortfall_kwh"] == pytest.approx(charged * 5000 / 3600)
        assert scored(Afrr, -CALL, -response) == found


def test_containment_may_be_thirty_seconds_late_and_no_more():
    assert scored(Fcr, CALL, np.roll(CALL, 30))["composite"] == 1
    assert scored(Fcr, CALL, np.roll(CALL, 45))["composite"] == pytest.approx(1 - 30 / 1500)


@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("frequency", lambda hz: hz),
        ("f (mHz)", lambda hz: 1000 * hz),
        ("deviation_mhz", lambda hz: 1000 * (hz - 50)),
        ("deviation_hz", lambda hz: hz - 50),
    ],
)
def test_a_low_frequency_asks_for_less_power(tmp_path, header, written):
    hz = [50.0, 49.9, 50.05, 49.992, 49.7, 50.02] * 5
    (tmp_path / "f.csv").write_text(
        f"time,{header}\n" + "".join(f"{10 * k},{written(f):.4f}\n" for k, f in enumerate(hz))
    )
    series = run_scenario("lfc", SHORT | {"signal.file": tmp_path / "f.csv"}).timeseries
    assert series["signal"][:6].tolist() == pytest.approx([0, 0.5, -0.25, 0, 1, -0.1])


def test_the_french_grids_file_is_followed_and_other_products_point_to_this_one(data):
    keys = SHORT | {"signal.file": data / "signals/rte-frequency-2016-03.txt", "signal.date_order": "dmy"}
    assert run_scenario("lfc", keys).timeseries["signal"][0] == pytest.approx(-0.0424 / 0.2)
    with pytest.raises(InputError, match=r"Set market\.product=fcr"):
        run_scenario("lfc", keys | {"market.product": "pjm", "signal.scale": 51})


@pytest.mark.parametrize("usual", [0.3, 60.0])
def test_what_is_no_frequency_of_this_grid_is_refused(tmp_path, usual):
    (tmp_path / "f.csv").write_text(
        "time,value\n" + "".join(f"{10 * k},{usual + k / 1000}\n" for k in range(40))
    )
    with pytest.raises(InputError, match="near 50 Hz"):
        run_scenario("lfc", SHORT | {"signal.file": tmp_path / "f.csv"})


def test_a_frequency_with_three_decimals_after_a_comma_is_read(tmp_path):
    rows = "".join(f"19.07.2024;00:{k // 6:02}:{k % 6}0;49,900\n" for k in range(60))
    (tmp_path / "f.csv").write_text(f"Datum;Uhrzeit;Frequenz\n{rows}")
    signal = run_scenario("lfc", SHORT | {"signal.file": tmp_path / "f.csv"}).timeseries["signal"]
    np.testing.assert_allclose(signal, 0.5)
