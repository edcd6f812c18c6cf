"""Fused feedback, on gaps whose truth is known."""

import numpy as np
import pytest
from pydantic import ValidationError

from aggregator.demand.fusion import Fusion, FusionSettings
from formulations.convex.program import Program

FAST = FusionSettings(closed_form=True)


def walk(rng, shape, persistence, spread):
    path = rng.normal(0, spread, shape)
    for k in range(1, len(path)):
        path[k] += persistence * path[k - 1]
    return path


def corrections(fusion, readings, variance=25.0, correlation=0.0, switched=None):
    steps = zip(readings, np.zeros_like(readings) if switched is None else switched, strict=True)
    return np.array([fusion.update(gap, np.full(len(gap), variance), kw, correlation) for gap, kw in steps])


def rms(error):
    return np.sqrt(np.mean(error**2))


def test_one_expert_is_the_scalar_kalman_filter():
    readings = np.random.default_rng(0).normal(0, 8, (30, 1))
    readings[10:13] = np.nan
    mean, variance, expected = 0.0, 0.0, []
    for (reading,) in readings:
        mean, variance = 0.9 * mean, 0.81 * variance + 0.5 * 25
        if not np.isnan(reading):
            gain = variance / (variance + 25)
            mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        expected.append(0.9 * mean)
    fusion = Fusion(1, FusionSettings(experts=[{"persistence": 0.9, "variance": 0.5}], loss="squared"))
    np.testing.assert_allclose(corrections(fusion, readings), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"solver": "scs", "rule": "minimum"},
        {"solver": "osqp", "weight_solver": "clarabel", "rule": "window", "window": 5},
        {"solver": "highs", "weight_solver": "scs"},
    ],
)
@pytest.mark.parametrize("variance", [25.0, 0.0])
def test_every_solver_agrees_with_the_closed_form(keys, variance):
    rng = np.random.default_rng(0)
    readings, switched = walk(rng, (40, 3), 0.9, 5), rng.exponential(5, (40, 3))
    solved, closed = (
        Fusion(3, FusionSettings(**keys, loss="squared", closed_form=fast)) for fast in (False, True)
    )
    one, other = (corrections(fusion, readings, variance, 0.3, switched) for fusion in (solved, closed))
    np.testing.assert_allclose(one, other, atol=1e-3)
    assert solved.fallbacks == 0


@pytest.mark.parametrize("solver", ["osqp", "highs"])
def test_a_solver_without_the_cone_is_refused(solver):
    with pytest.raises(ValidationError, match=f"{solver} has no exponential cone.*Set weight_solver"):
        FusionSettings(solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize(("substations", "spread"), [(2, 1), (2, 3), (2, 8), (500, 3)])
def test_it_beats_trusting_the_estimate_and_trusting_the_meter(substations, spread):
    rng = np.random.default_rng(0)
    gap = walk(rng, (600, substations), 0.95, spread)
    readings = gap + rng.normal(0, 5, gap.shape)
    readings[rng.random(gap.shape) < 0.03] = np.nan
    found, coming = corrections(Fusion(substations, FAST), readings)[:-1], gap.sum(axis=1)[1:]
    assert rms(found - coming) < 0.97 * min(rms(coming), rms(np.nansum(readings, axis=1)[:-1] - coming))


def test_one_wild_reading_moves_the_correction_no_more_than_a_large_one():
    def after(reading_kw, settings):
        return corrections(Fusion(1, settings), np.array([[0.0]] * 5 + [[reading_kw]]))[-1]

    assert 0 < after(1e4, FusionSettings()) == pytest.approx(after(30, FusionSettings()), rel=1e-4)
    assert after(30, FAST) > 1.5 * after(30, FusionSettings())


def test_no_substation_is_corrected_beyond_what_its_loads_can_draw():
    room_kw = np.array([[-4.0, -50.0], [6.0, 50.0]])
    found = []
    for bounds in (True, False):
        fusion = Fusion(2, FusionSettings(experts=[{"persistence": 1}], bounds=bounds))
        found.append(
            [fusion.update(np.full(2, 12.0), np.full(2, 25.0), np.zeros(2), 0, 0, room_kw) for _ in range(20)]
        )
    assert np.array(found)[:, -1] == pytest.approx([6 + 12, 12 + 12], rel=1e-3)


def test_correlated_meter_noise_is_not_taken_for_a_gap():
    noise = walk(np.random.default_rng(0), (600, 2), 0.9, 5 * 0.19**0.5)
    told, untold = (corrections(Fusion(2, FAST), noise, correlation=value) for value in (0.9, 0.0))
    assert rms(told) < 0.6 * rms(untold)


@pytest.mark.slow
def test_a_gap_that_jumps_when_loads_switch_is_followed_better_for_knowing_when():
    rng = np.random.default_rng(0)
    switched = 60.0 * (rng.random((800, 2)) < 0.1)
    gap = walk(rng, switched.shape, 0.95, 0.5 + switched / 5)
    readings, coming = gap + rng.normal(0, 5, gap.shape), 0.95 * gap.sum(axis=1)
    told, untold = (corrections(Fusion(2, FAST), readings, switched=kw) for kw in (switched, None))
    assert rms(told - coming) < 0.9 * rms(untold - coming)


def test_a_report_clears_the_gap_of_its_substation_alone():
    fusion = Fusion(2, FAST)
    before = corrections(fusion, np.tile([100.0, 30.0], (50, 1)))[-1]
    fusion.reset(np.array([1.0, 0.0]))
    assert corrections(fusion, np.array([[9.0, 30.0]]))[0] == pytest.approx(before * 30 / 130, rel=0.02)


def test_it_resumes_exactly_from_its_saved_arrays():
    rng, settings = np.random.default_rng(0), FusionSettings(rule="window", window=7, pools=12)
    readings, switched = rng.exponential(8, (2, 40, 20))
    first, second = Fusion(20, settings), Fusion(20, settings)
    corrections(first, readings[:20], switched=switched[:20])
    first.reset(np.full(20, 0.5))
    second.set_state(first.get_state())
    one, other = (corrections(fusion, readings[20:], switched=switched[20:]) for fusion in (first, second))
    np.testing.assert_array_equal(one, other)


def test_failed_solves_are_counted_and_replaced(monkeypatch):
    monkeypatch.setattr(Program, "solve", lambda *_: False)
    readings, fusion = np.ones((3, 2)), Fusion(2, FusionSettings())
    np.testing.assert_allclose(corrections(fusion, readings), corrections(Fusion(2, FAST), readings))
    assert fusion.fallbacks == 6
