"""What each release offered still works. The JSON files and `examples-1` were taken from the releases."""

import json
import subprocess
from pathlib import Path

import pytest
from interface import flags_in, python_names
from processes import WARM_PYTHON

from aggregator import compare, run_scenario
from aggregator.core.settings import keys_of
from aggregator.io.formats.settings_file import flatten, shipped
from aggregator.live.gateway.settings import GatewayKeys
from aggregator.live.service.settings import ServiceKeys
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.scenario import Scenario

RELEASED = Path(__file__).parent
FIRST = json.loads((RELEASED / "interface-1.json").read_text())
SECOND = json.loads((RELEASED / "0.2.0/interface.json").read_text())
each_release = pytest.mark.parametrize("then", [FIRST, SECOND], ids=["0.1.0", "0.2.0"])


@each_release
def test_every_public_name_takes_the_same_calls(then):
    now = python_names()
    for name, parameters in then["python"].items():
        assert name in now
        old, new = parameters or [], now[name] or []
        if name.endswith("Aggregator"):  # the one default that has changed, since "off" failed in silence
            old = [[*each[:2], "'adaptive'"] if each[0] == "learning" else each for each in old]
        assert [each for each in old if each not in new] == [], name
        by_position = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(by_position)] == by_position, name
        assert [each for each in new if each not in old and each[2] is None] == [], name


@pytest.mark.parametrize("command", SECOND["flags"])
def test_every_command_keeps_its_flags(command, cli):
    then = {*FIRST["flags"].get(command, ()), *SECOND["flags"][command]}
    assert "--help" in then and FIRST["flags"].keys() <= SECOND["flags"].keys()
    assert then <= set(flags_in(cli(*command.split(), "--help").stdout))


@pytest.mark.parametrize(
    ("then", "name", "schema", "given"),
    [
        *((then, "scenario", Scenario, {}) for then in (FIRST, SECOND)),
        *((then, "demand", DemandScenario, {}) for then in (FIRST, SECOND)),
        (SECOND, "service", ServiceKeys, {"fleet": "fleet.csv"}),
    ],
)
def test_every_key_keeps_its_default(then, name, schema, given):
    assert set(then[f"{name}_keys"]) <= set(keys_of(schema))
    now = flatten(schema.model_validate(given).model_dump(mode="json"))
    assert {key: now[key] for key in then[name]} == then[name]


def test_the_gateway_keeps_its_keys():
    assert set(SECOND["gateway_keys"]) <= set(keys_of(GatewayKeys))


@each_release
def test_results_keep_their_keys_and_columns(then):
    short = {"duration_s": 100, "warmup_s": 100, "compute.workers": 0}
    summary, series = run_scenario("lfc", short)
    study = compare("lfc", {"estimator.kind": ["predictor"]}, 1, short)
    assert set(then["shipped"]) <= set(shipped())
    assert set(then["summary"]) <= set(flatten(summary))
    assert set(then["compare"]) <= set(flatten(study.table[0]))
    for name, frame in (("timeseries", series), ("runs", study.runs)):
        assert list(frame)[: len(then[name])] == then[name]


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted((RELEASED / "examples-1").iterdir()), ids=lambda path: path.stem)
def test_the_manuals_examples_run(example, tmp_path):
    done = subprocess.run([*WARM_PYTHON, example], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
