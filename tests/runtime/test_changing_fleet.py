"""Loads join and leave, under each estimator and each controller."""

import copy

import numpy as np
import pandas as pd
import psutil
import pytest
from house import CLOSED_FORM, Houses, drive, fleet_frame, rms

from aggregator import Aggregator, Broadcast, Fleet, InputError
from aggregator.controllers import Controller
from aggregator.estimators import Estimate, Estimator

FRAME = fleet_frame(48, 4).sort_values("substation", kind="stable", ignore_index=True)
# A controller keeps nothing of a load, so `zones` is tried only where it changes what the estimator keeps.
KINDS = [("predictor", "priority"), ("markov", "priority"), ("mhse", "zones"), ("belief", "zones")]


def steering(frame, **options):
    return Aggregator(Fleet.from_frame(frame), measurement_noise_kw=3.0, workers=0, **CLOSED_FORM | options)


def those(houses, frame, before):
    """The houses of `frame`, of which those that were in `before` go on as they were."""
    now, place = Houses(frame, seed=2), pd.Index(before["load"]).get_indexer(frame["load"])

    def kept(old, new):
        return np.where(place >= 0, old[place], new)

    now.temperature, now.on = kept(houses.temperature, now.temperature), kept(houses.on, now.on)
    now.log = [(kept(temperature, np.nan), kept(on, np.nan)) for temperature, on in houses.log]
    return now


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "controller"), KINDS)
def test_a_changed_fleet_tracks_as_well_as_one_that_always_was_so(estimator, controller):
    first, last = FRAME[:30], FRAME[14:]  # one substation goes, one comes, and two change
    options = {"estimator": estimator, "controller": controller}
    with steering(first, **options) as changed, steering(last, **options) as usual:
        houses = Houses(first)
        drive(changed, houses, 40, period=30)
        changed.add(Fleet.from_frame(FRAME[30:]))
        changed.remove(FRAME["load"][:14])
        assert changed.fleet.to_frame().equals(usual.fleet.to_frame())
        houses = those(houses, last, first)
        joining = np.where(last["load"].isin(first["load"]), np.nan, 1)
        changed.report(joining * houses.temperature, joining * houses.on)
        found, broadcasts = drive(changed, houses, 80, period=30)
        expected = drive(usual, Houses(last), 120, period=30)[0][40:]
        assert rms(found) < 1.3 * rms(expected)
        assert {len(sent.bands) for sent in broadcasts} == {3 if controller == "zones" else 1}
        assert (changed.health["warnings"], changed.health["outages"], changed.solves["fallback"]) == (
            [],
            0,
            0,
        )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["predictor", "mhse", "belief"])
def test_those_who_stay_are_estimated_as_if_nothing_had_happened(estimator):
    plant, visitors = Houses(FRAME), fleet_frame(5, 1, seed=3, kind="cooling")
    visitors = Fleet.from_frame(visitors.assign(load=list("abcde"), substation="new", min_on_s=3000))
    with steering(FRAME, estimator=estimator) as one, steering(FRAME, estimator=estimator) as other:
        drive(one, plant, 100)
        other.set_state(copy.deepcopy(one.get_state()))
        one.add(visitors)
        one.remove(visitors.load)
        for _ in range(30):
            readings = plant.readings()
            for each in (one, other):
                each.step_open_loop(Broadcast(0.2, True), 5.0, readings)
            plant.obey(0.2, True)
        pd.testing.assert_frame_equal(one.loads(), other.loads(), atol=1e-4)
        pd.testing.assert_frame_equal(one.meters(), other.meters())


@pytest.mark.slow
@pytest.mark.parametrize(("learning", "meter"), [("adaptive", "net"), ("joint", "net"), ("adaptive", "raw")])
def test_what_was_learnt_stays_and_newcomers_are_learnt_too(learning, meter, tmp_path):
    # Enough loads for a median to say something, at meters of twelve loads each.
    frame = fleet_frame(192, 16).sort_values("substation", kind="stable", ignore_index=True)
    told, first = frame.assign(capacitance_kwh_per_c=1.5 * frame["capacitance_kwh_per_c"]), frame[:120]
    parameters = ["theta1", "theta2", "theta3", "power_kw"]
    with steering(told[:120], estimator="belief", learning=learning, meter=meter) as one:
        drive(one, houses := Houses(first), 275)
        before = one.loads()[parameters]
        one.add(Fleet.from_frame(told[120:]), process_noise_c=0.006)
        pd.testing.assert_frame_equal(one.loads()[parameters][:120], before)
        one.save(tmp_path / "changed.npz")
        houses = those(houses, frame, first)
        with Aggregator.load(tmp_path / "changed.npz") as other:
            assert drive(other, copy.deepcopy(houses), 90)[1] == drive(one, houses, 90)[1]
        drive(one, houses, 176)
        true_c = (1 - houses.a) * houses.lift
        then, now = (
            (1 - each["theta1"]) * each["theta2"] / true_c[: len(each)] for each in (before, one.loads())
        )
        # Each was told 0.67, and has now had three reports.
        assert np.median(now[120:]) == pytest.approx(np.median(then), abs=0.05)
        assert np.median(then) > 0.85
        assert one.health["silent_loads"] == 0


def test_a_new_order_of_substations_is_said():
    with steering(frame := fleet_frame(6, 2), estimator="predictor") as one:
        with pytest.warns(UserWarning, match="substations now have another order"):
            one.remove("house 0")
        assert one.fleet.substations == list(frame["substation"][1:].unique()) == ["feeder 1", "feeder 2"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda one: one.add(Fleet.from_frame(FRAME[3:5])), "is in the fleet already"),
        (lambda one: one.add(FRAME), "must be a Fleet"),
        (lambda one: one.add(Fleet.from_frame(FRAME[:1].assign(load="a")), sensor_noise_c=1), "is learnt"),
        (lambda one: one.remove(["house 1", "hut"]), "no load 'hut'"),
        (lambda one: one.remove(FRAME["load"]), "would leave no loads"),
        (lambda one: one.remove(3), "a list of names"),
    ],
)
def test_a_bad_change_changes_nothing(change, words):
    with steering(FRAME, estimator="predictor") as one:
        with pytest.raises(InputError, match=words):
            change(one)
        assert len(one.fleet) == 48
        drive(one, Houses(FRAME), 2)


def test_workers_stay_through_a_change():
    with Aggregator(Fleet.from_frame(FRAME), workers=1) as one:
        drive(one, houses := Houses(FRAME), 3)
        workers = set(psutil.Process().children())
        one.remove("house 47")
        drive(one, those(houses, FRAME[FRAME["load"] != "house 47"], FRAME), 3)
        assert set(psutil.Process().children()) == workers
        assert (one.solves["total"], one.solves["fallback"]) == (20, 0)
    assert len(psutil.Process().children()) == len(workers) - 1


class LastSeen(Estimator):
    saved = {"seen": "seen"}

    def __init__(self, setup, settings):
        super().__init__(setup, settings)
        self.seen = np.zeros(len(self.fleet))

    def report(self, report):
        self.seen = np.where(report.age >= 0, report.temperature_c, self.seen)

    def estimate(self, substation_kw):
        return Estimate(self.seen, 0 * self.seen)

    def advance(self, sent, ambient_c):
        pass


class Counting(Controller):
    saved, axes = {"steps": "steps", "ages": "ages"}, {"ages": ("load",)}

    def __init__(self, setup, settings):
        super().__init__(setup, settings)
        self.steps, self.ages = 0, np.zeros(len(setup.fleet))

    def decide(self, situation):
        self.steps, self.ages = self.steps + 1, self.ages + 1
        return Broadcast(0.0, True)


def test_a_plug_in_keeps_what_it_declares_and_is_told_the_states_again():
    with steering(FRAME[:3], estimator=LastSeen, controller=Counting) as one:
        drive(one, houses := Houses(FRAME[:3]), 2)
        with pytest.warns(UserWarning, match="LastSeen's seen starts afresh"):
            one.add(Fleet.from_frame(FRAME[3:5]))
        assert (one.controller.steps, one.controller.ages.tolist()) == (2, [2, 2, 2, 0, 0])
        assert one.estimator.seen == pytest.approx([*houses.temperature, 0, 0], abs=0.05)


@pytest.mark.parametrize("wrong", ["load", ("loads",)])
def test_a_misspelt_axis_is_refused_and_does_not_misalign_the_state(wrong):
    class Misspelt(Counting):
        saved, axes = {"ages": "ages"}, {"ages": wrong}

    with steering(FRAME[:3], controller=Misspelt) as one, pytest.raises(InputError, match="needs a tuple"):
        one.remove(FRAME["load"].iloc[0])
