"""The files beside this one were written by a release, and must open whole in every later one.

Never write them anew.
"""

import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from aggregator import Aggregator
from aggregator.io.formats.settings_file import flatten
from aggregator.simulation.scenario import load_scenario

RELEASED = Path(__file__).parent


def as_version_1(now, then):
    """Today's arrays under the keys, and in the form, that they had then."""
    moved = r"\.(loads\.kinds\.room|loads|metering|feedback|horizon|particles)(?=\.)"
    found = {re.sub(moved, "", key): value for key, value in sorted(now.items(), reverse=True)} | now
    for name in ("setpoint_c", "responsive"):
        found[f"state.knowledge.{name}"] = now[f"state.history.thermostats.{name}"]
    for name in ("on", "held"):
        found[f"state.expected_{name}"] = now[f"state.estimation.{name}"]
    low, high = now["state.history.bands"][:, 0].T
    increase = then["state.history.sent"][:, 1]
    found["state.history.sent"] = np.column_stack([np.where(increase == 1, low, high), increase])
    if "state.estimator.soc" in then:
        found["state.estimator.wait"], found["state.estimator.on"] = np.divmod(
            found["state.estimator.relay"], 2
        )
        found["state.estimator.soc"] = (
            found["state.estimator.offset_c"] / now["fleet.deadband_c"][:, None] + 0.5
        )
        whole = np.zeros_like(then["state.estimator.covariance"])
        rows, columns = np.tril_indices(whole.shape[1])
        whole[:, rows, columns] = whole[:, columns, rows] = now["state.estimator.covariance"][0].T[
            : len(whole)
        ]
        found["state.estimator.covariance"] = whole
    return found


@pytest.mark.parametrize("name", sorted(path.name for path in RELEASED.glob("*.npz")))
def test_a_saved_aggregator_opens_whole(name, tmp_path):
    with Aggregator.load(RELEASED / name, workers=0) as controller:
        controller.save(tmp_path / name)
        assert 0 <= controller.step(7.0, 5.0).soc_threshold <= 1
    with np.load(RELEASED / name) as then, np.load(tmp_path / name) as stored:
        now = as_version_1(dict(stored), then)
        for key in set(then) - {"header"}:
            if key.endswith(("estimator.soc", "estimator.covariance")):  # now in other units, or fewer bits
                np.testing.assert_allclose(now[key], then[key], rtol=1e-6, atol=1e-6, err_msg=key)
            else:
                np.testing.assert_array_equal(now[key], then[key], err_msg=key)


def test_a_resolved_scenario_keeps_every_value():
    path = RELEASED / "run-1/scenario.toml"
    written, read = (
        flatten(tomllib.loads(path.read_text())),
        flatten(load_scenario(path).model_dump(mode="json")),
    )
    assert {key: read[key] for key in written} == written


def test_an_unfinished_run_resumes(tmp_path, cli):
    shutil.copytree(RELEASED / "run-1", tmp_path / "out")
    summary = json.loads(cli("run", "out/scenario.toml", "--out", "out", "--json").stdout)
    assert "Resumed from a checkpoint at 50 s." in summary["warnings"]
    assert len((tmp_path / "out/timeseries.csv").read_text().splitlines()) == 21


def test_an_unfinished_run_on_a_feeder_ends_as_it_would_have(tmp_path, cli):
    shutil.copytree(RELEASED / "feeder-run-1", tmp_path / "out")
    as_then = '--set=controller={ min_band = 0, fusion = { bounds = false, loss = "squared" } }'
    done = cli("run", "out/scenario.toml", as_then, "--out", "out")
    assert "Resumed from a checkpoint at 100 s." in done.stderr
    found, expected = (
        pd.read_csv(tmp_path / "out" / name) for name in ("timeseries.csv", "straight-through.csv")
    )
    pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=0, atol=1e-4)  # Clarabel's accuracy


@pytest.mark.parametrize("estimator", ["predictor", "mhse", "belief"])
def test_an_aggregator_that_had_learnt_carries_on_as_it_would_have(estimator):
    then = json.loads((RELEASED / "learning-1.json").read_text())[estimator]
    with Aggregator.load(RELEASED / f"{estimator}-learning-1.npz", workers=0) as controller:
        assert controller.loads()[["theta1", "theta2", "theta3"]].to_numpy().tolist() == then["theta"]
        for setpoint_kw, readings_kw, *expected in then["steps"]:
            sent = controller.step(setpoint_kw, 5.0, readings_kw)
            assert [sent.soc_threshold, sent.increase, sent.estimated_kw] == pytest.approx(expected, abs=1e-3)
