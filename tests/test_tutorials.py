"""Both tutorials, followed to the letter with the built wheel, away from the checkout and its data."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from manual import follow

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.install


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment in which the wheel comes before the checkout."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True
    )
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    environment = os.environ | {"PYTHONPATH": str(folder / "site")}
    where = [sys.executable, "-c", "import aggregator; print(aggregator.__file__)"]
    assert subprocess.check_output(where, cwd=folder, env=environment, text=True).startswith(str(folder))
    return environment


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_researcher_compares_swaps_and_plugs_in(installed, tmp_path):
    follow(ROOT / "docs/tutorial-researcher.md", tmp_path, installed)
    assert [(each["solver"], each["agree"]) for each in summary(tmp_path / "trial")] == [
        ("highs", 1),
        ("scip", 1),
    ]
    theirs, own = summary(tmp_path / "mine")
    assert own["runs"] == 5 and own["rmse_kw"] != theirs["rmse_kw"]


def test_an_engineer_goes_from_logs_to_a_live_fleet(installed, tmp_path, open_page, needs_mosquitto):
    follow(ROOT / "docs/tutorial-engineer.md", tmp_path, installed)
    assert [device["count"] for device in summary(tmp_path / "devices") if device["fleet_row"]] == [15] * 8
    offered, done = summary(tmp_path / "bids"), summary(tmp_path / "back-test")
    assert [hour["start"] for hour in done["hours"]] == [hour["start"] for hour in offered["hours"]]
    assert min(hour["score"] for hour in done["hours"] if hour["capacity_kw"]) >= 0.75
    assert done["earnings"] == pytest.approx(offered["earnings"], rel=0.1)
    for folder, result in (("bids", offered), ("back-test", done)):
        page = open_page(tmp_path / folder / "report.html", 420)
        assert f"{result['net_earnings']:.2f} USD" in page.inner_text(".answer")
        assert page.locator("h2").all_inner_texts()[:4] == ["The plan", "Temperatures", "Scores", "Earnings"]
    assert summary(tmp_path / "scored")["states"]["following"] > 0
    assert "too short" in " ".join(summary(tmp_path / "scored")["warnings"])
