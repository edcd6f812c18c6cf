import json

import numpy as np
import pytest

from aggregator import capacity, run_scenario
from aggregator.report.capacity import capacity_table, conclusion
from aggregator.simulation.case import build_case, load_case
from aggregator.simulation.scenario import load_scenario
from aggregator.studies.capacity import _stretches

EXACT = {
    "estimator.kind": "exact",
    "estimator.parameters": "true",
    "duration_s": 1200,
    "step_s": 20,
    "warmup_s": 0,
    "signal.file": "signal.csv",
}
SET = [part for key, value in EXACT.items() for part in ("--set", f"{key}={value}")]


@pytest.fixture(autouse=True)
def signal(tmp_path, monkeypatch):
    """Long swings, which drain the fleet at a large band."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "signal.csv").write_text(
        "time,signal\n" + "".join(f"{10 * k},{np.sin(k / 40):.4f}\n" for k in range(240))
    )


def test_the_band_found_passes_in_every_stretch_and_the_next_does_not(tmp_path, cli, open_page):
    flags = ["--hours=2", "--seeds=1", "--part=precision", "--score=0.95", "--max-band=3"]
    found = json.loads(cli("capacity", "lfc", *SET, *flags, "--out=out", "--json").stdout)

    def worst(band):
        runs = [
            run_scenario("lfc", EXACT | {"signal.band": band, "signal.start": start})
            for start in ("0", "1200")
        ]
        return min(run.summary["score"]["precision"] for run in runs)

    above = min(entry["band"] for entry in found["bands"] if entry["band"] > found["band"])
    assert worst(found["band"]) >= 0.95 > worst(above)
    assert above - found["band"] <= 0.06
    assert found["capacity_kw"] == pytest.approx(found["band"] * found["baseline_kw"])
    assert open_page(tmp_path / "out/report.html", 420).locator(".figure").count() == 3


def test_an_unreachable_score_is_no_capacity(cli):
    flags = ["--set=duration_s=400", "--set=compute.workers=0", "--hours=1", "--seeds=1", "--score=1"]
    done = cli("capacity", "lfc", *SET, *flags, "--json", cold=True)
    assert json.loads(done.stdout)["capacity_kw"] == 0
    assert "No regulation range qualifies" in done.stderr


def test_too_few_hours_of_signal_names_the_option(cli):
    assert "--hours 3" in cli("capacity", "lfc", *SET, status=2).stderr


@pytest.mark.slow
def test_it_never_exceeds_the_headroom_and_says_how_often_it_saturates():
    keys = EXACT | {"weather.ambient_c": -5, "compute.workers": 0, "duration_s": 600}
    found = capacity("lfc", keys, hours=1, seeds=1, score=0.3, max_band=2)
    fleet = load_case("lfc", keys).fleet
    assert 0.8 < found["capacity_kw"] / (fleet.rated_kw.sum() - found["baseline_kw"]) <= 1.02
    saturated = run_scenario("lfc", keys | {"signal.band": found["band"]}).summary["saturated_steps"]
    assert found["saturated_share"] == saturated / 30
    assert "no headroom for more" in " ".join(found["warnings"])
    capped = found | {"capacity_kw": 110, "band": 0.63, "baseline_kw": 200}
    assert "offer 110 kW" in conclusion(capped) and "qualified, 126 kW" in conclusion(capped)
    assert capacity_table(found)[1][-1][1] == pytest.approx(found["band"] * found["baseline_kw"])


@pytest.mark.slow
def test_the_score_to_reach_is_the_products_own_pass_mark():
    keys = EXACT | {"market.product": "afrr", "duration_s": 100, "compute.workers": 0}
    assert capacity("lfc", keys, hours=1, seeds=1)["required"]["score"] == 0.95


def test_each_stretch_has_its_own_time_of_day():
    trials = _stretches(load_scenario("lfc", {"market.start": "2024-01-15 06:00"}), hours=3, seeds=1)
    assert [build_case(*trial).clock.at(0).hour for trial in trials] == [6, 7, 8]
