"""German aFRR against the published figures and its own rule written out, and continental FCR."""

import numpy as np
import pandas as pd
import pytest

from aggregator import InputError, run_scenario
from aggregator.markets import Afrr, Delivery, Energy, Event, Fcr, Pjm
from aggregator.markets.afrr import channel
from aggregator.markets.interface import Setup
from aggregator.markets.settlement import Tariff, score_of, settled
from aggregator.simulation.case import load_case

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
        owed_mws = 0.95 * channel(10 * CALL)[0].sum()
        assert (found["composite"], found["in_channel"]) == pytest.approx(
            (1 - charged * 5 / owed_mws, 1 - seconds / 1500)
        )
        assert found["shortfall_kwh"] == pytest.approx(charged * 5000 / 3600)
        assert scored(Afrr, -CALL, -response) == found


def test_containment_is_half_due_in_15_seconds_and_all_in_30():
    def ramp(seconds):
        return np.convolve(CALL, np.ones(seconds) / seconds)[: len(CALL)]

    assert scored(Fcr, CALL, CALL)["composite"] == scored(Fcr, CALL, ramp(30))["composite"] == 1
    assert scored(Fcr, CALL, np.roll(CALL, 14))["composite"] == 1
    assert max(scored(Fcr, CALL, late)["composite"] for late in (ramp(60), np.roll(CALL, 30))) < 0.9


def test_on_real_frequency_a_response_that_is_half_a_minute_late_fails(data):
    keys = {"signal.file": data / "signals/rte-frequency-2016-03.txt", "signal.date_order": "dmy"}
    asked = np.repeat(load_case("lfc", keys | {"market.product": "fcr"}).signal, 10)
    none, half, late = (
        scored(Fcr, asked, given)["composite"] for given in (0 * asked, asked / 2, np.roll(asked, 30))
    )
    assert none == 0 and max(half, late) < Fcr.pass_mark


@pytest.mark.parametrize("kind", [Pjm, Afrr, Fcr, Event, Energy])
def test_every_product_passes_what_was_asked_and_fails_less(kind):
    asked = np.ones(3600) if kind is Event else np.repeat(np.random.default_rng(0).uniform(-1, 1, 12), 300)
    whole, half, none, opposite = (
        scored(kind, asked, share * asked)["composite"] for share in (1, 0.5, 0, -1)
    )
    assert whole == pytest.approx(1) and none <= 0.25 and opposite < kind.pass_mark
    if kind is Pjm:  # whose composite is two thirds timing
        half = kind(Setup(1.0, 3600), kind.Settings(precision_only=True)).score(
            Delivery(asked, asked / 2, asked)
        )["composite"]
    assert half < kind.pass_mark


def test_the_channel_runs_on_through_the_hour():
    asked = 1.0 * (np.arange(7200) >= 3590)
    given = np.clip((np.arange(7200) - 3620) / 260, 0, 1)
    rows = pd.DataFrame(
        {
            "signal": asked,
            "baseline_kw": 2e4,
            "power_kw": 2e4 - 1e4 * given,
            "period": np.arange(7200) // 3600,
        }
    )
    rows = rows.assign(capacity_kw=1e4, shed_kw=1e4, add_kw=1e4)
    product = Afrr(Setup(1.0, 7200), Afrr.Settings())
    found = settled(product, rows, Tariff({"capacity": np.array([7.0, 9.0])}, np.full(2, 0.5), None))
    assert found.to_numpy().tolist() == [[1, 70], [1, 90]]
    assert score_of(product, rows[3600:])["composite"] < 0.98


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
