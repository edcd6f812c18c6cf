import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import house
import pandas as pd
import pytest
from house import Houses, drive, fleet_frame, rms
from processes import is_gone, wait_for, workers_of

from aggregator import Aggregator, Fleet, run_scenario
from aggregator.solving.pool import Lost, open_pool

pytestmark = pytest.mark.slow

FRAME = fleet_frame(24, 2)


def mhse(**options):
    return Aggregator(Fleet.from_frame(FRAME), measurement_noise_kw=3.0, feedback="estimate", **options)


def test_the_number_of_workers_changes_nothing():
    settings = {"duration_s": 900, "warmup_s": 900, "fleet.substations": 3}
    settings |= {"noise.measurement": 0.01}  # so that some windows are hard
    none, one, two = (run_scenario("lfc", settings | {"compute.workers": workers}) for workers in (0, 1, 2))
    assert (
        one.summary["solves"]["skipped"] < one.summary["solves"]["optimal"] == one.summary["solves"]["total"]
    )
    pd.testing.assert_frame_equal(one.timeseries, two.timeseries, check_exact=True)
    pd.testing.assert_frame_equal(one.timeseries, none.timeseries, check_exact=True)
    assert not workers_of()


def test_a_small_fleet_starts_one_worker_and_a_large_one_more(monkeypatch):
    monkeypatch.setattr("aggregator.estimators.mhse.cores", lambda: 2)
    for loads, expected in ((400, 1), (4000, 2)):
        with Aggregator(Fleet.from_frame(fleet_frame(loads, loads // 20))):
            assert len(workers_of()) == expected


def test_a_pool_grows_when_its_calls_are_slow():
    with closing(open_pool(1, most=2)) as pool:
        assert len(workers_of()) == 1
        dict(pool.run(time.sleep, [1.0, 1.0]))
        assert len(workers_of()) == 2
        assert dict(pool.run(abs, [-1, -2, -3])) == {0: 1, 1: 2, 2: 3}
    assert not workers_of()


def test_a_pool_reports_errors_deaths_and_overruns_and_carries_on():
    with closing(open_pool(2)) as pool:
        results = dict(pool.run(int, ["1", "x", "3"]))
        assert (results[0], type(results[1]), results[2]) == (1, ValueError, 3)
        assert isinstance(dict(pool.run(os._exit, [1]))[0], Lost)
        assert str(dict(pool.run(time.sleep, [600], within_s=0.3))[0]) == "late"
        assert dict(pool.run(abs, [-1, -2])) == {0: 1, 1: 2}
    assert not workers_of()


@pytest.mark.parametrize(("sent", "reason"), [(signal.SIGKILL, "its worker died"), (signal.SIGSTOP, "late")])
def test_a_run_outlives_a_killed_or_frozen_worker(sent, reason, cold_workers):
    houses = Houses(FRAME)
    with mhse(workers=2, deadline_s=3) as controller:
        drive(controller, houses, 10)
        victim = workers_of()[0]
        victim.send_signal(sent)
        errors, _ = drive(controller, houses, 60)
        assert controller.solves["reasons"] == {reason: 1}
        assert controller.solves["optimal"] == 2 * 69 - 1
    assert rms(errors) < 0.2 * houses.baseline
    assert is_gone(victim)
    assert not workers_of()


def test_a_solver_that_ignores_its_limit_is_killed_at_the_deadline(
    tmp_path, monkeypatch, absent, cold_workers
):
    real = shutil.which("cbc") or absent("cbc is not installed")
    stub, stuck = tmp_path / "cbc", tmp_path / "stuck"
    stub.write_text(
        f"#!/bin/sh\nif mv {tmp_path}/hang {stuck} 2>/dev/null; then echo $$ > {stuck}; exec sleep 600; "
        f'fi\nexec {real} "$@"\n'
    )
    stub.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    houses = Houses(FRAME)
    with mhse(workers=2, solver="cbc", formulation="literal", horizon=2, deadline_s=5) as controller:
        drive(controller, houses, 3)
        (tmp_path / "hang").touch()
        drive(controller, houses, 4)
        assert controller.solves["reasons"] == {"late": 1}
    status = Path(f"/proc/{stuck.read_text().strip()}/stat")
    wait_for(lambda: not status.exists() or status.read_text().split()[2] == "Z", 10)
    assert not workers_of()


def test_with_no_incumbent_the_predictor_stands():
    with mhse(
        workers=2, formulation="literal", horizon=4, solver_options={"time_limit": 0.0, "presolve": "off"}
    ) as controller:
        _, sent = drive(controller, Houses(FRAME), 20)
        assert controller.solves["reasons"] == {"stopped at a limit, with no solution": 38}
    _, predicted = drive(mhse(estimator="predictor"), Houses(FRAME), 20)
    assert [each.soc_threshold for each in sent] == [each.soc_threshold for each in predicted]
    assert not workers_of()


def test_a_script_needs_no_main_guard_and_no_close(tmp_path):
    shutil.copy(house.__file__, tmp_path)
    (tmp_path / "mine.py").write_text(
        "import psutil\nfrom house import *\nfrom aggregator import Aggregator, Fleet\n"
        "controller = Aggregator(Fleet.from_frame(fleet_frame()), workers=1)\n"
        "drive(controller, Houses(fleet_frame()), 5)\n"
        "print(controller.solves['optimal'], *(child.pid for child in psutil.Process().children()))\n"
    )
    optimal, *workers = subprocess.check_output([sys.executable, "mine.py"], cwd=tmp_path, text=True).split()
    assert (optimal, len(workers)) == ("8", 1)
    assert not any(Path(f"/proc/{pid}").exists() for pid in workers)
