import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

SCRIPTS = sorted((Path(__file__).parents[1] / "benchmarks").glob("[!_]*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_quick_run_prints_a_table(script, tmp_path, absent):
    done = subprocess.run(
        [sys.executable, script, "--quick"], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    if done.returncode == 77:
        absent(done.stdout.strip())
    assert done.returncode == 0, done.stderr
    assert "| --- |" in done.stdout
    assert not list(tmp_path.iterdir())
