"""Files in `formats` were written by a release, and must open whole in every later one.

Never write them anew.
"""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from aggregator import Aggregator
from aggregator.io.formats.settings_file import flatten
from aggregator.simulation.scenario import load_scenario

FORMATS = Path(__file__).parent / "formats"


@pytest.mark.parametrize("name", ["mhse-1.npz", "belief-1.npz"])
def test_a_saved_aggregator_opens_whole(name, tmp_path):
    with Aggregator.load(FORMATS / name, workers=0) as controller:
        controller.save(tmp_path / name)
        assert 0 <= controller.step(7.0, 5.0, [7.0]).soc_threshold <= 1
    with np.load(FORMATS / name) as then, np.load(tmp_path / name) as now:
        for key in set(then) - {"header"}:
            np.testing.assert_array_equal(now[key], then[key], err_msg=key)


def test_a_resolved_scenario_keeps_every_value():
    path = FORMATS / "run-1/scenario.toml"
    written, read = (
        flatten(tomllib.loads(path.read_text())),
        flatten(load_scenario(path).model_dump(mode="json")),
    )
    assert {key: read[key] for key in written} == written


def test_an_unfinished_run_resumes(tmp_path, cli):
    shutil.copytree(FORMATS / "run-1", tmp_path / "out")
    summary = json.loads(cli("run", "out/scenario.toml", "--out", "out", "--json").stdout)
    assert "Resumed from a checkpoint at 50 s." in summary["warnings"]
    assert len((tmp_path / "out/timeseries.csv").read_text().splitlines()) == 21
