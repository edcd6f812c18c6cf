import runpy
import subprocess
from pathlib import Path

import pytest
from processes import WARM_PYTHON

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = [pytest.param(path, marks=pytest.mark.benchmark) for path in sorted(FOLDER.glob("[!_]*.py"))]


@pytest.mark.parametrize("found", [0.4, 1.1, float("nan")])
def test_a_figure_beyond_its_bounds_fails_the_script(found):
    require = runpy.run_path(FOLDER / "support" / "common.py")["require"]
    with pytest.raises(SystemExit, match=r"Failed: The ratio is .* at least 0.5 and at most 1"):
        require("The ratio", found, least=0.5, most=1)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_quick_run_prints_a_table_and_meets_its_bounds(script, tmp_path, absent, monkeypatch):
    monkeypatch.setenv("AGGREGATOR_RUNS", str(tmp_path.parent / "shared runs"))
    done = subprocess.run(
        [*WARM_PYTHON, script, "--quick"], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    if done.returncode == 77:
        absent(done.stdout.strip())
    assert done.returncode == 0, done.stderr
    assert "| --- |" in done.stdout
    assert "Checked: " in done.stdout
    assert not list(tmp_path.iterdir())
