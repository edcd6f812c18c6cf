"""The product in the places where it is really run: read-only images, and beside chatty solvers."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


@pytest.mark.install
def test_it_runs_where_no_compiled_code_can_be_kept(tmp_path):
    """A file stands where each cache folder would go, which stops even root."""
    for name in ("aggregator", "formulations", "scenarios"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(tmp_path.glob("**/__init__.py")):
        (package.parent / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    settings = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    settings |= {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    keys = ["estimator.kind=belief", "estimator.parameters=true", "duration_s=100", "warmup_s=100"]
    command = [sys.executable, "-m", "aggregator", "run", "lfc", "--json", *(f"--set={key}" for key in keys)]
    done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["rmse_kw"] < 20
    assert done.stderr.count("set NUMBA_CACHE_DIR") == 1


def test_highs_solves_both_kinds_of_problem_in_one_process_and_its_log_stays_off_the_json(cli):
    keys = ["threads=2", "always_solve=true", "solver_options.output_flag=true"]
    keys = [f"estimator.{key}" for key in keys] + ["compute.workers=0", "duration_s=100", "warmup_s=100"]
    keys += ["controller.fusion.solver=highs", "controller.fusion.weight_solver=clarabel"]
    done = cli("run", "lfc", "--json", *(f"--set={key}" for key in keys))
    solves = json.loads(done.stdout)["solves"]
    assert "HiGHS" in done.stderr
    assert solves["solver_calls"] > 0 < solves["convex_calls"]
    assert solves["fallback"] == solves["convex_fallback"] == 0
