"""What only a large fleet meets: threads, packed reports, and learning that is spread over steps."""

import copy
import multiprocessing
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from house import Houses, drive, fleet_frame, rms
from threadpoolctl import threadpool_info, threadpool_limits

from aggregator import Aggregator, Broadcast, Fleet
from aggregator.controllers import Controller
from aggregator.core.threads import in_blocks
from aggregator.learning import reader
from aggregator.learning import rows as packing
from aggregator.learning.history import History
from aggregator.runtime import arguments

FRAME = fleet_frame(1500, 75)
TOLD = Fleet.from_frame(FRAME.assign(capacitance_kwh_per_c=7.0, cop=2.5, resistance_c_per_kw=2.0))


@pytest.fixture
def slow_learning(monkeypatch):
    """So that 1,500 loads are learnt as a hundred thousand would be."""
    monkeypatch.setattr(reader, "_WORK_PER_S", 4000)


def every_five_minutes(temperature):
    sampled = np.round(temperature / 0.25) * 0.25
    if sampled.ndim > 1:
        sampled[np.arange(len(sampled)) % 30 != 29] = np.nan
    return sampled


@pytest.fixture(scope="module")
def three_blocks():
    frame = fleet_frame(17_000, 600).assign(zone=np.arange(17_000) % 3)
    return Fleet.from_frame(frame), Houses(frame)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["priority", "zones"])
def test_no_result_depends_on_the_threads(controller, three_blocks):
    (fleet, houses), found = three_blocks, []
    for threads in (1, 3):
        options = {"estimator": "belief", "controller": controller, "meter": "raw", "workers": 0}
        with Aggregator(fleet, loop_threads=threads, **options) as one:
            found.append((drive(one, copy.deepcopy(houses), 8, period=5)[1], one.get_state()))
    assert found[0][0] == found[1][0]
    np.testing.assert_equal(found[0][1], found[1][1])


def _sum_in_blocks():
    both = threading.Barrier(2, timeout=20)  # passed only if two blocks run at once
    assert in_blocks(lambda block: (both.wait(), block.stop)[1], 7, 2, 2) == [2, 4, 6, 7]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_share_the_work_and_do_so_after_a_fork():
    _sum_in_blocks()
    child = multiprocessing.get_context("fork").Process(target=_sum_in_blocks)
    child.start()
    child.join()
    assert child.exitcode == 0


@pytest.mark.parametrize("bad", [0, 3])
def test_an_error_in_any_block_reaches_the_caller(bad):
    with pytest.raises(ZeroDivisionError):
        in_blocks(lambda block: 1 / (block.start - bad), 50, 1, 2)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_packed_report_reads_back_as_it_was_given(order):
    rng, fleet = np.random.default_rng(0), Fleet.from_frame(fleet_frame(9000, 9))
    temperature, on = rng.normal(20, 0.1, (100, 9000)), 1.0 * (rng.random((100, 9000)) < 0.5)
    temperature[rng.random(on.shape) < 0.7], on[rng.random(on.shape) < 0.1] = np.nan, np.nan
    given = (np.asarray(each, order=order) for each in (temperature, on))
    rows = arguments.report(fleet, History(fleet, 10, 0), *given, 0, None, None, 1, 2)
    loads = rng.permutation(9000)[:5000]
    np.testing.assert_equal(rows[20:70].dense(loads), (temperature[20:70, loads], on[20:70, loads]))
    last = pd.DataFrame(on[20:70, loads]).apply(pd.Series.last_valid_index)
    np.testing.assert_equal(rows[20:70].ends(loads), last + 1)


@pytest.mark.slow
def test_a_long_report_takes_a_fraction_of_its_own_memory(monkeypatch):
    monkeypatch.setattr(packing, "BLOCK", 40_000)  # as small a part of this report as it is of a large one
    frame = fleet_frame(400, 20)
    on = np.arange(3600)[:, None] // 600 % 2 == np.arange(400) % 2
    temperature = np.full(on.shape, np.nan)
    temperature[599::600] = frame["setpoint_c"].to_numpy()
    with Aggregator(Fleet.from_frame(frame), 0.5, estimator="belief") as one:
        tracemalloc.start()
        one.report(temperature, on, ambient_c=5.0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 0.6 * temperature.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("sense", [lambda temperature: temperature, every_five_minutes])
def test_spread_learning_ends_as_learning_at_once_does_and_tracks_as_well(sense, request):
    errors, tables, waited = [], [], []
    for spread in (False, True):
        if spread:
            request.getfixturevalue("slow_learning")
        with Aggregator(TOLD, estimator="belief", measurement_noise_kw=3.0) as one:
            houses = Houses(FRAME)
            for _ in range(90):
                houses.obey(0.0, True)
            one.report(sense(houses.history(90)[0]), houses.history(90)[1], ambient_c=5.0)
            waited.append(one.health["learning"])
            houses.log = houses.log[-1:]
            drive(one, houses, 10, period=1000)
            tables.append(one.loads()[["theta1", "theta2", "theta3"]])
            assert not one.health["learning"]
            errors.append(drive(one, houses, 260, sense=sense)[0][80:])
    assert waited == [False, True]
    assert np.median(np.abs(tables[1] / tables[0] - 1)[["theta1", "theta2"]]) < 1e-9
    assert rms(errors[1]) < 1.15 * rms(errors[0])


@pytest.mark.slow
def test_a_checkpoint_holds_a_report_that_is_half_learnt(slow_learning, tmp_path):
    with Aggregator(TOLD, estimator="belief", meter="raw") as one:
        drive(one, houses := Houses(FRAME), 92)
        assert one.health["learning"]
        one.save(tmp_path / "half.npz")
        with Aggregator.load(tmp_path / "half.npz") as other:
            assert drive(other, copy.deepcopy(houses), 10)[1] == drive(one, houses, 10)[1]
            assert not one.health["learning"]
            np.testing.assert_equal(other.get_state(), one.get_state())


def test_a_report_that_comes_before_the_last_is_learnt_loses_nothing(request):
    tables = []
    for spread in (False, True):
        if spread:
            request.getfixturevalue("slow_learning")
        with Aggregator(Fleet.from_frame(FRAME[:1000]), estimator="predictor", learning="joint") as one:
            houses = Houses(FRAME[:1000])
            for _ in range(3):
                for _ in range(60):
                    houses.obey(0.0, True)
                one.report(*houses.history(60), ambient_c=5.0)
            one.remove("house 999")
            tables.append(one.loads())
    pd.testing.assert_frame_equal(*tables)


def test_misjudged_loads_are_not_taken_for_lost_broadcasts():
    houses = Houses(FRAME)
    for _ in range(90):
        houses.obey(0.0, True)
    with Aggregator(TOLD, estimator="belief", measurement_noise_kw=3.0) as one:
        one.report(every_five_minutes(houses.history(90)[0]), houses.history(90)[1], ambient_c=5.0)
        houses.log = houses.log[-1:]
        errors = drive(one, houses, 175, sense=every_five_minutes)[0]
        assert one.health["miss_rate"] < 0.1
    assert rms(errors) < 0.02 * houses.baseline


def test_threads_are_still_the_solvers_own():
    with Aggregator(TOLD.take(np.arange(5)), threads=2, loop_threads=3, workers=0) as one:
        assert (one.estimator.settings.threads, one.estimator.setup.threads) == (2, 3)


def test_blas_has_one_thread_in_a_step_and_its_own_again_afterwards():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    class Looking(Controller):
        def decide(self, situation):
            return Broadcast(min(counts()) / 10, True)

    with (
        threadpool_limits(2),
        Aggregator(Fleet.from_frame(FRAME[:3]), estimator="predictor", controller=Looking) as one,
    ):
        assert drive(one, Houses(FRAME[:3]), 1)[1][0].soc_threshold == 0.1
        assert 2 in counts()
