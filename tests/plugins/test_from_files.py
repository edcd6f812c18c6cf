"""Plug-ins as users bring them: in files, scripts and installed packages, with real worker processes."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
SHORT = [f"--set={each}" for each in ("duration_s=200", "warmup_s=100", "estimator.kind=predictor")]
MINE = """
from aggregator import Broadcast, register
from aggregator.controllers import Controller
from helper import scaled

print("loading")

@register("mine")
class Mine(Controller):
    class Settings(Controller.Settings):
        reach: float = 0.1

    def decide(self, situation):
        return Broadcast(scaled(self.settings.reach), True)
"""


@pytest.fixture
def mine(tmp_path):
    """Named like a library that workers need, and with a second file beside it."""
    (folder := tmp_path / "ideas").mkdir()
    (folder / "helper.py").write_text("def scaled(reach):\n    return reach\n")
    (folder / "numpy.py").write_text(MINE)
    return ["--plugin", folder / "numpy.py"]


def rmse(done):
    return [entry["rmse_kw"]["mean"] for entry in json.loads(done.stdout)]


@pytest.mark.parametrize(
    ("name", "key", "usual", "figure"),
    [
        ("nudge", "estimator.kind", "predictor", "on_off_mae"),
        ("proportional", "controller.kind", "priority", "rmse_kw"),
        ("catch-up", "frequency.kind", "replay", "rmse_kw"),
        ("radiators", "plant.kind", "model", "soc_mae"),
        ("tolerance", "market.product", "pjm", "score"),
    ],
)
def test_each_example_passes_the_check_and_runs_in_a_comparison(cli, name, key, usual, figure):
    plugin = ["--plugin", EXAMPLES / f"{name.replace('-', '_')}.py"]
    assert [
        (each["name"], each["passed"]) for each in json.loads(cli("check", *plugin, "--json").stdout)
    ] == [(name, True)]
    keys = [*SHORT, "--set=duration_s=400", "--set=controller.fusion.closed_form=true"]
    done = cli("compare", "lfc", *plugin, *keys, f"--vary={key}={usual},{name}", "--seeds=1", "--json")
    ours, theirs = json.loads(done.stdout)
    assert ours["runs"] == theirs["runs"] == 1
    assert ours[figure]["mean"] != theirs[figure]["mean"]


def test_keys_reach_it_in_workers_and_kept_runs_follow_its_source(cli, mine, tmp_path):
    def study(*more):
        vary = ["--vary=controller.kind=priority,mine", "--vary=controller.reach=0.1,0.4"]
        return cli("compare", "lfc", *mine, *SHORT, *vary, "--seeds=1", "--json", *more)

    first = rmse(study("--out=study"))
    assert first[0] == first[1] and first[2] != first[3]
    assert rmse(study("--set=compute.workers=0")) == first
    assert "4 runs were reused" in study("--out=study").stderr
    (tmp_path / "ideas/helper.py").write_text("def scaled(reach):\n    return 0.5 - reach\n")
    done = study("--out=study")
    assert "2 runs were reused" in done.stderr
    assert rmse(done) == pytest.approx([*first[:2], first[3], first[2]])


def test_a_resolved_scenario_needs_a_plug_in_only_if_it_uses_it(cli, mine, tmp_path):
    cli("run", "lfc", *mine, *SHORT, "--out=unused")
    cli("run", "unused/scenario.toml")
    cli("run", "lfc", *mine, *SHORT, "--set=controller.kind=mine", "--out=used")
    assert tomllib.loads((tmp_path / "used/scenario.toml").read_text())["controller"]["reach"] == 0.1
    (tmp_path / "mine.py").write_text("open('imported', 'w')")
    assert "add --plugin FILE" in cli("run", "used/scenario.toml", status=2).stderr
    assert not (tmp_path / "imported").exists()


def test_a_run_resumes_only_with_the_source_that_began_it(cli, tmp_path):
    source = (
        (EXAMPLES / "proportional.py")
        .read_text()
        .replace(
            "        power_kw =",
            "        self.steps += 1\n"
            "        assert self.steps < 9 or not os.path.exists('stop')\n"
            "        power_kw =",
        )
    )
    source = "import os\n" + source.replace(
        "    shortfall_kw = 0.0", "    shortfall_kw, steps, scratch = 0.0, 0, ('steps',)"
    )
    (plugin := tmp_path / "mine.py").write_text(source)
    command = [
        "run",
        "lfc",
        "--plugin",
        plugin,
        *SHORT,
        "--set=controller.kind=proportional",
        "--set=compute.checkpoint_s=0",
    ]
    cli(*command, "--out=whole")
    (tmp_path / "stop").touch()
    assert (
        "'proportional', in decide, raised AssertionError at mine.py"
        in cli(*command, "--out=out", status=2).stderr
    )
    (tmp_path / "stop").unlink()
    assert "with another plug-in" in cli("run", "lfc", *SHORT, "--out=out", status=2).stderr
    plugin.write_text(source + "# edited\n")
    assert "another version of a plug-in" in cli(*command, "--out=out", status=2).stderr
    plugin.write_text(source)
    assert "Resumed from a checkpoint at 80 s" in cli(*command, "--out=out").stderr
    assert pd.read_csv(tmp_path / "out/timeseries.csv").equals(pd.read_csv(tmp_path / "whole/timeseries.csv"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no such Python file"),
        ("x = (", "raised SyntaxError"),
        ("\nimport no_such_library", "raised ModuleNotFoundError at mine.py, line 2"),
        ("x = 1", "registers nothing"),
    ],
)
def test_a_file_that_cannot_be_used_is_one_message(cli, tmp_path, text, message):
    if text:
        (tmp_path / "mine.py").write_text(text)
    (line,) = cli("check", "--plugin", "mine.py", status=2).stderr.splitlines()
    assert message in line


def test_a_class_in_a_plain_script_runs_in_workers(tmp_path):
    keys = dict(each[6:].split("=") for each in SHORT) | {"compute.workers": 1}
    script = (
        MINE.replace("from helper import scaled", "scaled = abs")
        + f"""
from aggregator import compare
found = compare("lfc", {{"controller.kind": ["priority", "mine"]}}, 2, {keys})
print([entry["runs"] for entry in found.table])
"""
    )
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "loading\n[2, 2]\n", done.stderr


def test_an_installed_package_needs_no_flag_and_a_broken_one_stops_nothing(cli, tmp_path, monkeypatch):
    (info := tmp_path / "site-packages/ideas-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: ideas\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[tcl_aggregator.plugins]\nbroken = ideas.absent\nmine = ideas.mine\n"
    )
    (package := info.parent / "ideas").mkdir()
    (package / "__init__.py").touch()
    (package / "mine.py").write_text(MINE.replace("from helper", "from .helper"))
    (package / "helper.py").write_text("scaled = abs\n")
    monkeypatch.setenv("PYTHONPATH", str(info.parent), prepend=os.pathsep)
    command = ["compare", "lfc", *SHORT, "--set=controller.kind=mine", "--seeds=2", "--out=study", "--json"]
    first = cli(*command)
    assert "broken (ideas.absent) was left out" in first.stderr
    (package / "helper.py").write_text("def scaled(reach):\n    return 3 * reach\n")
    assert rmse(cli(*command)) != rmse(first)


def test_two_plug_ins_cannot_mistake_each_others_helpers(cli, mine, tmp_path):
    (folder := tmp_path / "others").mkdir()
    (folder / "helper.py").write_text("scaled = abs\n")
    (folder / "theirs.py").write_text(MINE.replace('"mine"', '"theirs"'))
    assert "Rename one" in cli("check", *mine, "--plugin", folder / "theirs.py", status=2).stderr


def test_the_check_takes_a_kinds_keys(cli, mine):
    assert "soc_threshold" in cli("check", *mine, "--set=controller.reach=7", status=1, cold=True).stderr
    assert "Did you mean reach" in cli("check", *mine, "--set=rech=7", status=2).stderr
