"""What release f5bb26c offered still works. `interface-1.json` and `examples-1` were taken from it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from interface import flags, python_names

from aggregator import compare, run_scenario
from aggregator.core.settings import keys_of
from aggregator.io.formats.settings_file import flatten, shipped
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.scenario import Scenario

RELEASED = Path(__file__).parent
THEN = json.loads((RELEASED / "interface-1.json").read_text())


def test_every_public_name_takes_the_same_calls():
    now = python_names()
    for name, parameters in THEN["python"].items():
        assert name in now
        old, new = parameters or [], now[name] or []
        if name.endswith("Aggregator"):  # the one default that has changed, since "off" failed in silence
            old = [[*each[:2], "'adaptive'"] if each[0] == "learning" else each for each in old]
        assert [each for each in old if each not in new] == [], name
        by_position = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, name
        assert [each for each in new if each not in old and each[2] is None] == [], name


@pytest.mark.parametrize("command", THEN["flags"])
def test_every_command_keeps_its_flags(command):
    assert "--help" in THEN["flags"][command]
    assert set(THEN["flags"][command]) <= set(flags(command))


@pytest.mark.parametrize(("name", "schema"), [("scenario", Scenario), ("demand", DemandScenario)])
def test_every_scenario_key_keeps_its_default(name, schema):
    assert set(THEN[f"{name}_keys"]) <= set(keys_of(schema))
    now = flatten(schema.model_validate({}).model_dump(mode="json"))
    assert {key: now[key] for key in THEN[name]} == THEN[name]


def test_results_keep_their_keys_and_columns():
    short = {"duration_s": 100, "warmup_s": 100, "compute.workers": 0}
    summary, series = run_scenario("lfc", short)
    study = compare("lfc", {"estimator.kind": ["predictor"]}, 1, short)
    assert set(THEN["shipped"]) <= set(shipped())
    assert set(THEN["summary"]) <= set(flatten(summary))
    assert set(THEN["compare"]) <= set(flatten(study.table[0]))
    for name, frame in (("timeseries", series), ("runs", study.runs)):
        assert list(frame)[: len(THEN[name])] == THEN[name]


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((RELEASED / "examples-1").iterdir()), ids=lambda path: path.stem)
def test_the_manuals_examples_run(example, tmp_path):
    done = subprocess.run([sys.executable, example], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
