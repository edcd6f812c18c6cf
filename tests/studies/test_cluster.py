"""Against a real Dask cluster on loopback, started with the commands in the docs."""

import copy
import json
import signal
import socket
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from house import Houses, drive, fleet_frame, rms
from support.cluster import Cluster

from aggregator import Aggregator, Fleet, InputError, compare, run_scenario
from aggregator.solving.cluster import connect

pytestmark = [pytest.mark.slow, pytest.mark.install]

FRAME = fleet_frame(48, 4)


@pytest.mark.parametrize("controller", ["priority", "zones"])
@pytest.mark.parametrize("kind", ["mhse", "belief"])
def test_a_cluster_gives_the_local_result(cluster, kind, controller):
    settings = {
        "controller.kind": controller,
        "fleet.loads_per_zone": 8,
        "limits.times_baseline": 1.4,
        "estimator.kind": kind,
        "fleet.substations": 3,
        "duration_s": 250,
        "comms.report_s": 100,
        "comms.report_delay_s": 30,
        "warmup_s": 200,
    }
    local = run_scenario("lfc", settings | {"compute.workers": 0})
    remote = run_scenario("lfc", settings | {"compute.scheduler": cluster.with_two_workers()})
    pd.testing.assert_frame_equal(remote.timeseries, local.timeseries, rtol=1e-9)
    assert remote.summary["solves"] == local.summary["solves"]


def test_a_comparison_spreads_over_it(cluster):
    study = ("paper-lfc", {"estimator.kind": ["predictor", "mhse"]}, 2)
    short = {"duration_s": 100, "warmup_s": 100}
    remote = compare(*study, short | {"compute.scheduler": cluster.with_two_workers()})
    local = compare(*study, short | {"compute.workers": 0})
    for theirs, ours in zip(remote.table, local.table, strict=True):
        assert repr(theirs | {"step_ms": None}) == repr(ours | {"step_ms": None})  # which may hold NaN


def test_a_checkpoint_holds_the_workers_state(cluster, tmp_path):
    houses, address = Houses(FRAME), cluster.with_two_workers()
    with Aggregator(Fleet.from_frame(FRAME), scheduler=address) as first:
        drive(first, houses, 15)
        first.save(tmp_path / "state.npz")
        with pytest.raises(InputError, match="resumes only with one"):
            Aggregator.load(tmp_path / "state.npz", workers=0)
        with Aggregator.load(tmp_path / "state.npz", scheduler=address) as second:
            assert repr(drive(second, copy.deepcopy(houses), 8)[1]) == repr(drive(first, houses, 8)[1])


@pytest.mark.parametrize("kind", ["mhse", "belief"])
def test_a_lost_workers_substations_fall_back_and_resume_elsewhere(cluster, kind):
    houses = Houses(FRAME)
    with Aggregator(
        Fleet.from_frame(FRAME),
        estimator=kind,
        measurement_noise_kw=3.0,
        scheduler=cluster.with_two_workers(),
        deadline_s=60,
    ) as controller:
        drive(controller, houses, 10)
        cluster.workers[0].kill()
        cluster.workers[0].wait()
        drive(controller, houses, 3)
        assert controller.solves["reasons"] == {"its worker was lost": 2}
        before = controller.solves["optimal"]
        errors, _ = drive(controller, houses, 30)
        assert controller.solves["fallback"] == 2
        assert controller.solves["optimal"] - before == (4 * 30 if kind == "mhse" else 0)
    assert rms(errors) < 0.12 * houses.baseline


def test_a_stuck_worker_is_late_once_and_gets_no_more_work(cluster):
    houses, options = Houses(FRAME), {"estimator": "belief", "deadline_s": 8}
    with Aggregator(Fleet.from_frame(FRAME), scheduler=cluster.with_two_workers(), **options) as controller:
        drive(controller, houses, 3)
        cluster.workers[0].send_signal(signal.SIGSTOP)
        try:
            errors, _ = drive(controller, houses, 20)
        finally:
            cluster.workers[0].send_signal(signal.SIGCONT)
        assert controller.solves["reasons"] == {"late": 2}
    assert rms(errors) < 0.12 * houses.baseline


@pytest.mark.parametrize("fault", [signal.SIGSTOP, signal.SIGKILL], ids=["stopped", "killed"])
def test_without_its_scheduler_every_step_falls_back(tmp_path, fault):
    houses, options = Houses(FRAME), {"estimator": "predictor", "deadline_s": 3}
    with (
        closing(Cluster(tmp_path)) as own,
        Aggregator(Fleet.from_frame(FRAME), scheduler=own.with_two_workers(), **options) as controller,
    ):
        drive(controller, houses, 3)
        own.scheduler.send_signal(fault)
        errors, _ = drive(controller, houses, 10)
        assert controller.solves["fallback"] == 4 * 10
        own.close()
    assert rms(errors) < 0.15 * houses.baseline


def test_a_lost_workers_zones_are_still_steered(cluster):
    houses = Houses(FRAME)
    options = {"estimator": "belief", "controller": "zones", "workers": 0, "deadline_s": 60}
    with Aggregator(Fleet.from_frame(FRAME), scheduler=cluster.with_two_workers(), **options) as controller:
        drive(controller, houses, 2)
        cluster.workers[0].kill()
        cluster.workers[0].wait()
        sent = controller.step(houses.rated.sum(), 5.0, houses.readings())
        assert controller.solves["reasons"] == {"its worker was lost": 2}
    houses.follow(sent.bands)
    assert sent.bands[:, 0].min() > 0.3
    assert sent.estimated_kw == pytest.approx(houses.rated @ houses.on, abs=houses.rated.max())


def test_no_scheduler_is_one_clear_message(cli):
    with socket.socket() as held:  # ours, and not listening
        held.bind(("127.0.0.1", 0))
        done = cli(
            "run", "lfc", "--set", f"compute.scheduler=tcp://127.0.0.1:{held.getsockname()[1]}", status=2
        )
    assert "no Dask scheduler answers" in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_tls_without_certificates_names_the_cure():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="needs certificates"):
            connect(f"tls://127.0.0.1:{held.getsockname()[1]}")


def test_plug_ins_travel_to_workers_that_lack_their_files(cluster, cli, tmp_path):
    (tmp_path / "mine.py").write_text(source := (Path(__file__).parents[2] / "examples/nudge.py").read_text())
    keys = ["estimator.kind=nudge", "estimator.trigger=0.5", "duration_s=200", "warmup_s=100"]
    local = ["lfc", "--plugin=mine.py", "--json", *(f"--set={key}" for key in keys)]
    remote = [*local, f"--set=compute.scheduler={cluster.with_two_workers()}"]
    expected_kw = json.loads(cli("run", *local).stdout)["rmse_kw"]
    assert json.loads(cli("run", *remote).stdout)["rmse_kw"] == pytest.approx(expected_kw)
    (entry,) = json.loads(cli("compare", *remote, "--seeds=1").stdout)
    assert entry["rmse_kw"]["mean"] == pytest.approx(expected_kw)
    (tmp_path / "mine.py").write_text(source.replace("super().estimate(substation_kw)", "None"))
    assert "'nudge', in estimate, returned NoneType" in cli("run", *remote, status=2).stderr


@pytest.mark.parametrize("kind", ["mhse", "belief"])
def test_loads_join_and_leave_on_a_cluster(cluster, kind):
    houses, address = Houses(FRAME), cluster.with_two_workers()
    visitors = Fleet.from_frame(fleet_frame(5, 1, seed=3).assign(load=list("abcde"), substation="new"))
    with Aggregator(Fleet.from_frame(FRAME), estimator=kind, scheduler=address) as controller:
        drive(controller, houses, 10)
        controller.add(visitors)
        controller.remove(visitors.load)
        errors, _ = drive(controller, houses, 30)
        assert controller.solves["fallback"] == 0
    assert rms(errors) < 0.12 * houses.baseline
