import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from processes import WARM_PYTHON, is_gone, start, wait_for, workers_of

from aggregator import InputError, run_scenario
from aggregator.io.formats.settings_file import shipped

QUICK = ["--set", "estimator.kind=predictor", "--set", "duration_s=300", "--set", "warmup_s=0"]
FILES = ["loads.csv", "report.html", "scenario.toml", "summary.json", "timeseries.csv"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_demo_follows_a_real_signal_and_its_scenario_repeats_it(tmp_path, cli, data, open_page):
    regd = data / "signals/pjm-regd-2020-07-16.csv"
    keys = ["--set=signal.start=09:00", "--set=duration_s=1800", "--set=warmup_s=1800"]
    summary = json.loads(cli("run", "lfc", "--signal", regd, *keys, "--out", "out", "--json").stdout)
    assert sorted(contents(tmp_path / "out")) == FILES
    series = pd.read_csv(tmp_path / "out/timeseries.csv")
    assert list(series) == [
        "time_s",
        "signal",
        "setpoint_kw",
        "power_kw",
        "estimated_kw",
        "soc_threshold",
        "increase",
    ]
    assert series["signal"].to_numpy() == pytest.approx(pd.read_csv(regd).iloc[16200:17100:5, 1].to_numpy())
    assert series["setpoint_kw"].to_numpy() == pytest.approx(
        summary["baseline_kw"] * (1 - 0.5 * series["signal"].to_numpy())
    )
    assert summary["rmse_kw"] == pytest.approx(
        np.sqrt(((series["power_kw"] - series["setpoint_kw"]) ** 2).mean())
    )
    assert summary["rmse_kw"] < 0.1 * summary["baseline_kw"]
    assert summary["solves"]["optimal"] == summary["solves"]["total"] == 2 * (180 - 2)

    cli("run", "out/scenario.toml", "--out", "again")
    assert (tmp_path / "again/timeseries.csv").read_text() == (tmp_path / "out/timeseries.csv").read_text()
    page = open_page(tmp_path / "out/report.html", 400)
    assert page.locator(".figure").count() == page.locator(".figure .xtitle").count() == 8
    assert f"by {summary['rmse_kw']:.3g} kW" in page.inner_text(".answer")
    assert "meets the pass mark of 0.75" in page.inner_text(".answer")


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(shipped()) - {"demand"}))
def test_every_shipped_scenario_runs_and_says_that_it_is_synthetic(name):
    overrides = {"duration_s": 300, "step_s": 10, "warmup_s": 900, "compute.workers": 0}
    overrides |= {"market.event_start": "09:00", "plan.horizon_h": 4}
    summary, series = run_scenario(name, overrides)
    assert "synthetic" in summary["weather" if name == "event" else "signal"]
    assert summary["solves"]["fallback"] == 0
    assert len(series) == 30
    assert summary["study"] == "open-loop" or summary["rmse_kw"] < 0.2 * summary["baseline_kw"]


def test_a_printed_scenario_is_one_to_start_from_and_nothing_is_written_unasked(tmp_path, cli):
    assert {"lfc", "field", "demand"} <= {
        entry["name"] for entry in json.loads(cli("scenarios", "--json", cold=True).stdout)
    }
    (tmp_path / "mine.toml").write_text(cli("scenarios", "lfc").stdout, encoding="utf-16", newline="\r\n")
    assert "Tracking RMSE" in cli("run", "mine.toml", *QUICK).stdout
    assert list(contents(tmp_path)) == ["mine.toml"]


def test_paths_in_a_scenario_start_from_its_folder_and_the_baseline_follows_the_weather(tmp_path):
    fleet_frame(10).to_csv(tmp_path / "fleet.csv", index=False)
    (tmp_path / "weather.csv").write_text("time,ambient_c\n0,10\n600,0\n")
    (tmp_path / "mine.toml").write_text(
        'duration_s = 600\n[fleet]\nfile = "fleet.csv"\n[weather]\nfile = "weather.csv"\n'
    )
    _, series = run_scenario(tmp_path / "mine.toml", {"signal.band": 0, "estimator.kind": "exact"})
    frame = fleet_frame(10)
    expected = [
        ((frame["setpoint_c"] - c) / frame["resistance_c_per_kw"] / frame["cop"]).sum() for c in (10, 5)
    ]
    assert series["setpoint_kw"][[0, 30]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            {"estimator.horizn": 5},
            "lfc.toml, as overridden: unknown key estimator.horizn. Did you mean estimator.horizon?",
        ),
        ({"horizon": 5}, "Did you mean estimator.horizon?"),
        ({"noise.process_c": "-1"}, "noise.process_c is -1, but must be at least 0"),
        ({"noise.process_c": "nan"}, "finite"),
        ({"seed": "true"}, "must be a number"),
        ({"fleet": 3}, "both as a table and as a value"),
        ({"duration_s": 15}, "whole number of steps"),
        ({"duration_s": 1e12}, "the limit is"),
        ({"fleet.substations": 10**6}, "the limit is"),
        ({"estimator.horizon": 10**6}, "at most"),
        ({"signal.high_pass_hz": 0.2}, "below 0.05"),
        ({"weather.ambient_c": 35}, "nothing to regulate"),
        ({"estimator.solver_options.presolve": "perhaps"}, "highs rejects presolve"),
        ({"version": 2}, "version"),
    ],
)
def test_a_bad_key_is_named_with_its_cure(overrides, message):
    with pytest.raises(InputError) as caught:
        run_scenario("lfc", overrides)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lcf"], "Did you mean lfc?"),
        (["absent.toml"], "absent.toml"),
        (["empty.toml"], "empty"),
        (["demand"], "aggregator demand"),
        (["lfc", "--set", "seed"], "key=value"),
        (["lfc", "--signal", "short.csv"], "short.csv"),
        (["lfc", "--out", "short.csv/out"], "cannot write"),
    ],
)
def test_the_command_exits_2_with_one_line(tmp_path, cli, arguments, message):
    (tmp_path / "short.csv").write_text("time,signal\n0,0.1\n10,0.2\n")
    (tmp_path / "empty.toml").touch()
    done = cli("run", *arguments, "--json", status=2)
    assert (done.stdout, len(done.stderr.splitlines())) == ("", 1)
    assert message in done.stderr


def test_a_set_point_out_of_reach_is_reported(cli):
    done = cli("run", "lfc", *QUICK, "--set", "signal.band=50", "--json")
    assert json.loads(done.stdout)["saturated_steps"] > 0
    assert "out of the fleet's reach" in done.stderr


def test_names_from_files_stay_text(tmp_path, cli, open_page):
    names = ["</script><script>alert(1)</script>", "<a href='x'>link</a>", "=1+1", "\x1b[31m%{x}[bold]"]
    fleet_frame(4, load=names, substation=names).to_csv(tmp_path / "<b>\x1b[2J.csv", index=False)
    done = cli("run", "lfc", *QUICK, "--set", "fleet.file=<b>\x1b[2J.csv", "--out", "out")
    assert "\x1b" not in done.stdout + done.stderr
    page = open_page(tmp_path / "out/report.html")
    assert page.locator("b, .figure a[href]").count() == 0
    assert "Load <a href='x'>link</a>" in page.locator(".legendtext").all_text_contents()


@pytest.mark.parametrize(("sent", "cold"), [(signal.SIGINT, True), (signal.SIGTERM, False)])
def test_an_interrupt_gives_one_message_stops_the_workers_and_keeps_the_last_result(
    tmp_path, cli, sent, cold
):
    cli("run", "lfc", *QUICK, "--out", "out")
    before, rows = contents(tmp_path / "out"), tmp_path / "out/checkpoint.rows"
    keys = ["--set=duration_s=864000", "--set=warmup_s=0", "--set=compute.checkpoint_s=1e6"]
    process = start("run", "lfc", *keys, "--out", "out", cwd=tmp_path, cold=cold)
    wait_for(lambda: rows.exists() and rows.stat().st_size)
    workers = workers_of(process.pid)
    process.send_signal(sent)
    _, said = process.communicate(timeout=60)
    assert (process.returncode, said.strip()) == (130, "Stopped: earlier results are unchanged.")
    assert workers or not cold  # a forked command's workers are not its children
    assert all(map(is_gone, workers))
    assert contents(tmp_path / "out") == before


def test_a_full_disk_keeps_the_last_result(tmp_path, cli):
    cli("run", "lfc", *QUICK, "--out", "out")
    before = contents(tmp_path / "out")
    (tmp_path / "limited.py").write_text(
        "import resource\nfrom aggregator.cli.app import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))  # less than one page\nmain()\n"
    )
    command = [*WARM_PYTHON, "limited.py", "run", "lfc", *QUICK, "--set", "seed=1", "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "cannot write" in done.stderr
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("kind", ["mhse", "belief"])
def test_a_killed_run_resumes_to_the_same_result(tmp_path, cli, kind):
    faults = [
        "fleet.substations=2",
        "duration_s=1300",
        "warmup_s=300",
        "comms.report_delay_s=60",
        "occupants.opt_outs_per_day=20",
    ]
    run = [
        "run",
        "field",
        *(f"--set={each}" for each in [*faults, f"estimator.kind={kind}"]),
        "--json",
        "--out",
    ]
    process, rows = (
        start(*run, "broken", "--set", "compute.checkpoint_s=0", cwd=tmp_path),
        tmp_path / "broken/checkpoint.rows",
    )
    wait_for(lambda: rows.exists() and rows.stat().st_size > 20_000)
    process.kill()
    process.communicate()
    (tmp_path / "broken/.checkpoint.npz.1.draft").touch()  # as a kill in mid-write leaves
    assert "another seed" in cli(*run, "broken", "--set", "seed=5", status=2).stderr

    resumed, straight = (json.loads(cli(*run, folder).stdout) for folder in ("broken", "whole"))
    assert "Resumed" in resumed["warnings"][-1]
    assert {key for key in straight if straight[key] != resumed[key]} == {"wall_s", "step_ms", "warnings"}
    assert (tmp_path / "broken/timeseries.csv").read_text() == (tmp_path / "whole/timeseries.csv").read_text()
    assert sorted(contents(tmp_path / "broken")) == FILES


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["", "run", "scenarios", "compare", "solvers", "capacity", "demand", "identify", "building"]
)
def test_help_loads_no_solver(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "aggregator", *command.split(), "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage" in done.stdout
    assert "typer" in imported
    assert not imported & {"pyomo", "highspy", "cvxpy", "numba", "scipy", "pandas"}


def test_a_usage_error_is_one_plain_message():
    done = subprocess.run([sys.executable, "-m", "aggregator", "run"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (2, "Error: Missing argument 'SCENARIO'.")


def test_a_result_never_replaces_an_input(tmp_path, cli):
    own = {
        "scenario.toml": b'# mine\n[signal]\nfile = "timeseries.csv"\n',
        "timeseries.csv": b"time,signal\n0,0.1\n200,0.2\n400,0.3\n",
    }
    for name, data in own.items():
        (tmp_path / name).write_bytes(data)
    assert "scenario.result.toml" in cli("run", "scenario.toml", *QUICK, "--out", ".").stderr
    assert own.items() <= contents(tmp_path).items()
    assert len(pd.read_csv(tmp_path / "timeseries.result.csv")) == 30

    (tmp_path / "scenario.result.toml").replace(tmp_path / "scenario.toml")
    cli("run", "scenario.toml", "--set", "seed=7", "--out", ".")
    assert "seed = 7" in (tmp_path / "scenario.toml").read_text()  # a resolved copy loses nothing


def test_a_users_own_file_in_the_folder_is_set_aside(tmp_path, cli):
    (tmp_path / "scenario.toml").write_text("seed = 3  # mine\n")
    assert "scenario.earlier-1.toml" in cli("run", "lfc", *QUICK, "--out", ".").stderr
    assert (tmp_path / "scenario.earlier-1.toml").read_text() == "seed = 3  # mine\n"
    assert "[estimator]" in (tmp_path / "scenario.toml").read_text()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize("arguments", [["scenarios", "lfc"], ["scenarios"], ["--help"]])
def test_a_full_standard_output_is_one_message(arguments):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "aggregator", *arguments]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n"), "No space" in done.stderr) == (2, 1, True)


@pytest.mark.slow
def test_an_interrupt_that_a_library_swallows_still_stops_the_run(tmp_path):
    script = """
import contextlib, signal
from aggregator.cli.app import main
from aggregator.simulation.simulation import Simulation

def deaf(simulation, step=Simulation.step):
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    return step(simulation)

Simulation.step = deaf
main()
"""
    (tmp_path / "deaf.py").write_text(script)
    command = [*WARM_PYTHON, "deaf.py", "run", "lfc", *QUICK, "--out", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), contents(tmp_path / "out")) == (130, 1, {})
