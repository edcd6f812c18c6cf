"""The keys of `[faults]`, against the readings of the same run with none."""

import json

import numpy as np
import pytest

from aggregator import Simulation
from aggregator.simulation.case import load_case

SHORT = {"duration_s": 400, "warmup_s": 100, "fleet.substations": 3, "comms.report_s": 300}
DURING = np.s_[10:30]


def seen(**faults):
    """Left alone, the plant is the same whatever its meters do."""
    keys = {f"faults.{key}": value for key, value in ({"from_s": 100, "for_s": 200} | faults).items()}
    readings_kw, reports = [], []
    with Simulation.of(load_case("lfc", SHORT | keys), controlled=False) as simulation:
        while not simulation.done:
            simulation.step()
            readings_kw.append(simulation.meters.reading_kw)
            reports.append(simulation.meters.report(simulation.homes))
    return np.array(readings_kw), next(filter(None, reports))


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ({"meters": "frozen"}, lambda kw: kw[9]),
        ({"meters": "missing"}, lambda kw: np.nan),
        ({"scale": -2, "offset_kw": 5}, lambda kw: 5 - 2 * kw[DURING]),
        ({"late_s": 30}, lambda kw: kw[7:27]),
    ],
)
def test_a_fault_spoils_only_its_own_meters_and_steps(faults, expected):
    sound_kw = seen()[0]
    wanted_kw = sound_kw.copy()
    wanted_kw[DURING, :2] = expected(sound_kw[:, :2])
    np.testing.assert_allclose(seen(substations=2, **faults)[0], wanted_kw)


def test_misplaced_loads_leave_the_sum_alone_and_solar_power_comes_off_every_meter():
    sound_kw, misplaced_kw, sunny_kw = (
        seen(**keys)[0] for keys in ({}, {"misplaced": 0.5}, {"solar_kw": 40})
    )
    np.testing.assert_allclose(misplaced_kw.sum(axis=1), sound_kw.sum(axis=1))
    assert np.abs(misplaced_kw - sound_kw)[DURING].max() > 5
    solar_kw = (sound_kw - sunny_kw)[DURING]
    assert 8 <= solar_kw.min() < solar_kw.max() <= 40 and np.ptp(solar_kw, axis=1).max() < 1e-9


def test_a_slow_clock_makes_a_report_older_and_a_fast_one_loses_its_last_rows():
    true, slow, fast = (seen(clock_slow_s=seconds)[1] for seconds in (0, 30, -20))
    assert (true["age_steps"], slow["age_steps"], fast["age_steps"]) == (0, 3, 0)
    np.testing.assert_array_equal(slow["on"], true["on"])
    np.testing.assert_array_equal(fast["on"], true["on"][:-2])


def test_a_runs_alarms_reach_its_summary_and_its_page(cli, tmp_path):
    keys = [
        "estimator.kind=belief",
        "duration_s=2000",
        "warmup_s=1800",
        "faults.meters=frozen",
        "faults.for_s=300",
    ]
    done = cli("run", "lfc", *(word for key in keys for word in ("--set", key)), "--out", "out", "--json")
    (alarm,) = json.loads(done.stdout)["health"]["cleared_alarms"]
    assert (alarm["cause"], alarm["subjects"]) == ("meter_frozen", ["1", "2"])
    assert alarm["since"] < 300 < alarm["until"]
    assert "readings were withheld" in done.stderr
    assert "are frozen" in done.stderr and "meter_frozen" in (tmp_path / "out/report.html").read_text()
