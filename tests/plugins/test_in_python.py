"""Kinds of a user's own, as classes. None is registered for longer than its test."""

import copy
import math
import threading
from collections import deque

import numpy as np
import pytest
from house import Houses, drive, fleet_frame
from pydantic import Field, field_validator

from aggregator import (
    Aggregator,
    Broadcast,
    Fleet,
    InputError,
    PluginError,
    check_kind,
    compare,
    register,
    run_scenario,
)
from aggregator.controllers import Controller, Priority
from aggregator.core import registry
from aggregator.core.fingerprint import code_digest
from aggregator.core.kind import name_of
from aggregator.estimators import Belief, Estimate, Estimator, Mhse, Predictor, Response
from aggregator.markets import Product
from aggregator.plants import ModelPlant, Plant
from aggregator.studies import check

FRAME = fleet_frame(12, 2)
FLEET = Fleet.from_frame(FRAME)
SHORT = {"duration_s": 200, "warmup_s": 100, "compute.workers": 0, "estimator.kind": "predictor"}
KEY = {
    "estimator": "estimator.kind",
    "controller": "controller.kind",
    "plant": "plant.kind",
    "product": "market.product",
}


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))


@pytest.fixture(autouse=True)
def short_trial(monkeypatch):
    """A report still arrives on each side of the checkpoint. The examples' tests run the whole trial."""
    shorter = {"duration_s": 240, "warmup_s": 60, "comms.report_s": 60}
    monkeypatch.setattr(check, "_TRIAL", check._TRIAL | shorter)


class Idle(Controller):
    def decide(self, situation):
        return Broadcast(0.0, True)


class Jitter(Controller):
    class Settings(Controller.Settings):
        gain: float = 0.1

    saved = {"rng": "rng", "reaches": "reaches"}

    def __init__(self, setup, settings):
        super().__init__(setup, settings)
        self.rng, self.reaches = np.random.default_rng(setup.seed), []

    def decide(self, situation):
        self.reaches.append(self.settings.gain * self.rng.random())
        return Broadcast(np.mean(self.reaches), np.True_)


class Stale(Estimator):
    """From nothing: it believes the last report for ever."""

    class Settings(Estimator.Settings):
        gain: float = 1.0

    saved = {"seen_c": "seen_c", "seen_on": "seen_on"}
    seen_c = seen_on = None

    def report(self, report):
        self.seen_c, self.seen_on = report.temperature_c, report.on

    def estimate(self, substation_kw):
        return Estimate(self.seen_c, self.seen_on)

    def advance(self, sent, ambient_c):
        pass


def with_method(base, **methods):
    return type("Mine", (base,), methods)


@pytest.mark.parametrize("kind", check.all_kinds(), ids=name_of)
@pytest.mark.slow
def test_every_built_in_kind_passes_the_check(kind):
    assert check_kind(kind) is None


@pytest.mark.parametrize("kind", [Stale, Jitter, *map(with_method, (Predictor, Belief, Mhse))])
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_sound_kinds_of_ones_own_pass_it(kind):
    assert check_kind(kind) is None


def _counting(self, situation):
    self.count = getattr(self, "count", 0) + 1
    return Broadcast(self.count % 7 / 10, True)


def _scaling(self, situation):
    situation.fleet.rated_kw[:] *= 1.001
    return Broadcast(0.0, True)


def _backwards(self, situation):
    return Broadcast(0.5, situation.setpoint_kw < 1)


def _deaf(self, conditions):
    self.temperature_c = self.temperature_c + 0.0


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (
            with_method(Controller, decide=lambda *_: Broadcast(np.random.default_rng().random(), True)),
            "is repeated",
        ),
        (with_method(Controller, decide=_counting), "does not resume exactly.*changed count"),
        (with_method(Idle, lock=threading.Lock()), "cannot be sent to a worker"),
        (with_method(Controller, decide=_backwards), "asks for less power"),
        (with_method(Controller, decide=lambda *_: Broadcast(0.1, False)), "away from a set-point"),
        (with_method(Controller, decide=lambda *_: Broadcast(0.9, True)), "away from a set-point"),
        (with_method(Predictor, report=lambda *_: None), "Take in each report"),
        (with_method(Plant, advance=_deaf), "draws no more when told"),
        (with_method(Product, score=lambda *_: {"composite": 0.5}), "no higher than its opposite"),
    ],
)
@pytest.mark.slow
def test_the_check_finds_each_broken_rule(kind, message):
    with pytest.raises(PluginError, match=message):
        check_kind(kind)


@pytest.mark.slow
def test_the_check_warns_of_unsaved_state_that_made_no_difference_to_its_run():
    def decide(self, situation):
        self.count = getattr(self, "count", 0) + 1
        return Broadcast(0.3 * (self.count > 1000), True)

    with pytest.warns(UserWarning, match="changed count, which the checkpoint leaves out"):
        check_kind(with_method(Controller, decide=decide))


def _estimate(**changes):
    return lambda self, _: Estimate(**{"temperature_c": self.temperature_c, "on": self.on, **changes})


@pytest.mark.parametrize(
    ("base", "method", "body", "message"),
    [
        (Predictor, "estimate", lambda *_: 1 / 0, r"raised ZeroDivisionError at test_in_python.py, line \d+"),
        (Predictor, "estimate", lambda *_: exit(), "raised SystemExit"),
        (Predictor, "estimate", lambda *_: None, "returned NoneType, but must return Estimate"),
        (
            Predictor,
            "estimate",
            _estimate(on=np.ones(3)),
            r"gave on the shape \(3,\), but it must be \(40,\)",
        ),
        (Predictor, "estimate", _estimate(on=np.full(40, 2)), "put 2 in on"),
        (Predictor, "estimate", _estimate(temperature_c=np.full(40, np.nan)), "put nan in temperature_c"),
        (Predictor, "estimate", _estimate(response=Response(0, np.ones(4), np.ones(4))), r"gave a response"),
        (Predictor, "advance", lambda *_: np.ones(40), "returned .* but must return a variance"),
        (Predictor, "report", lambda self: None, "raised TypeError"),
        (Predictor, "__init__", lambda *_: None, "never called super"),
        (Estimator, "__init__", Estimator.__init__, "raised TypeError.*abstract"),
        (Priority, "decide", lambda *_: (0.5, True), "returned tuple, but must return Broadcast"),
        (Priority, "decide", lambda *_: Broadcast(math.nan, True), "gave nan as soc_threshold"),
        (Priority, "decide", lambda *_: Broadcast(0.5, np.ones(2)), "gave .* as increase"),
        (ModelPlant, "advance", lambda self, _: setattr(self, "on", np.ones(2)), "gave on the shape"),
        (ModelPlant, "advance", lambda self, _: setattr(self, "on", self.on / 2), "put a fraction in on"),
        (Product, "score", lambda *_: {"total": 1}, "gave the keys"),
        (Product, "score", lambda *_: {"composite": 80}, "put 80 in composite"),
    ],
)
def test_a_fault_names_the_kind_and_the_method(base, method, body, message):
    register("mine")(with_method(base, **{method: body}))
    with pytest.raises(PluginError, match=f"(?s)^The {base.role} 'mine', in {method}, {message}"):
        run_scenario("lfc", SHORT | {KEY[base.role]: "mine"})


def test_a_subclass_that_changes_nothing_gives_its_parents_result():
    theirs = {KEY[base.role]: with_method(base) for base in (Predictor, Priority, ModelPlant)}
    assert run_scenario("lfc", SHORT | theirs).timeseries.equals(run_scenario("lfc", SHORT).timeseries)


def test_a_controller_needs_only_decide():
    houses = Houses(FRAME, process_c=0)
    with Aggregator(FLEET, estimator="predictor", controller=Idle, feedback="estimate") as steering:
        _, sent = drive(steering, houses, 60)
    assert [each.estimated_kw for each in sent] == pytest.approx([houses.rated @ on for _, on in houses.log])


def test_an_open_loop_step_is_followed_by_the_estimator():
    houses, rng = Houses(FRAME, process_c=0), np.random.default_rng(0)
    with Aggregator(FLEET, estimator="predictor") as steering:
        steering.report(houses.temperature, houses.on)
        assert steering.estimate is None
        for _ in range(30):
            chosen = Broadcast(rng.random(), rng.random() < 0.5)
            sent = steering.step_open_loop(chosen, 5.0)
            assert steering.estimate.temperature_c == pytest.approx(houses.temperature)
            houses.obey(chosen.soc_threshold, chosen.increase)
            assert (sent.soc_threshold, sent.estimated_kw) == pytest.approx(
                (chosen.soc_threshold, houses.rated @ houses.on)
            )
        with pytest.raises(InputError, match="from 0 to 1"):
            steering.step_open_loop(Broadcast(2.0, True), 5.0)


def test_two_roles_may_have_a_key_of_one_name():
    def gains(**options):
        with Aggregator(FLEET, estimator=Stale, controller=Jitter, **options) as steering:
            return steering.estimator.settings.gain, steering.controller.settings.gain

    assert gains() == (1.0, 0.1)
    assert gains(gain=0.5) == (0.5, 0.5)
    assert gains(gain=0.5, controller_settings={"gain": 0.2}) == (0.5, 0.2)
    with pytest.raises(InputError, match=r"unknown key gian. Did you mean gain"):
        gains(gian=1)
    with pytest.raises(InputError, match="gain is 'high'"):
        gains(gain="high")


def test_a_checkpoint_holds_names_and_state_and_imports_nothing(tmp_path, monkeypatch):
    path, houses = tmp_path / "state.npz", Houses(FRAME)
    kinds = {"estimator": with_method(Stale), "controller": with_method(Jitter)}
    first = Aggregator(FLEET, **kinds, controller_settings={"gain": 0.4})
    drive(first, houses, 20)
    with pytest.raises(PluginError, match="no registered name"):
        first.save(path)
    without = dict(registry._KINDS)
    for kind in kinds.values():
        register("antigravity")(kind)
    first.save(path)
    assert repr(drive(Aggregator.load(path), copy.deepcopy(houses), 20)[1]) == repr(
        drive(first, houses, 20)[1]
    )
    monkeypatch.setattr(registry, "_KINDS", without)
    with pytest.raises(InputError, match=r"estimator is 'antigravity', but must be .* import its module"):
        Aggregator.load(path)
    assert "antigravity" not in __import__("sys").modules


def test_state_that_a_checkpoint_cannot_hold_is_said_at_once(tmp_path):
    steering = Aggregator(
        FLEET, estimator="predictor", controller=register("a")(with_method(Controller, decide=_counting))
    )
    drive(steering, Houses(FRAME), 2)
    with pytest.warns(UserWarning, match="'a' changed count"):
        steering.save(tmp_path / "state.npz")
    odd = register("b")(with_method(Idle, saved={"table": "table"}, table={"a", 1}))
    with pytest.raises(PluginError, match="'b', in get_state, gave table as Python objects"):
        Aggregator(FLEET, estimator="predictor", controller=odd).save(tmp_path / "state.npz")


class Required(Controller.Settings):
    gain: float


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("mhse", Stale, "taken by aggregator.estimators.mhse.Mhse"),
        ("My Kind", Stale, "lower-case"),
        (Stale, Stale, "as in @register"),
        ("mine", dict, "must be a subclass of Estimator"),
        ("mine", with_method(Mhse, Settings=Stale.Settings), "must be a subclass of Mhse.Settings"),
        ("mine", with_method(Idle, Settings=Required), "gain has no default"),
        ("mine", with_method(Idle, saved=("a",)), "saved must be a dict"),
    ],
)
def test_a_bad_registration_is_refused(name, kind, message):
    with pytest.raises(PluginError, match=message):
        register(name)(kind)


def test_a_kinds_key_may_not_hide_one_of_its_table():
    class Hiding(Idle):
        class Settings(Idle.Settings):
            feedback: float = 1.0

    with pytest.raises(InputError, match="must not have a key feedback"):
        run_scenario("lfc", SHORT | {"controller.kind": Hiding})


@pytest.mark.slow
def test_a_kinds_own_input_file_tells_runs_apart(tmp_path):
    class Scripted(Controller):
        class Settings(Controller.Settings):
            file: str | None = None

        def decide(self, situation):
            with open(self.settings.file) as file:
                return Broadcast(float(file.read()), True)

    for name, text in (("a", "0.1"), ("b", "0.6")):
        (tmp_path / name).write_text(text)
    files = {"controller.file": [tmp_path / "a", tmp_path / "b"]}
    low, high = compare("lfc", files, 1, SHORT | {"controller.kind": Scripted}).runs["rmse_kw"]
    assert low != high


def test_a_kind_that_writes_into_its_inputs_changes_nothing_else():
    def series(kind):
        keys = {"controller.kind": kind, "estimator.parameters": "true"}
        return run_scenario("lfc", SHORT | keys).timeseries

    assert series(with_method(Controller, decide=_scaling)).equals(series(Idle))


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (1.0, None),
        (None, [1.5, 2.5]),
        ([], [np.arange(2), np.arange(3)]),
        ((), (1, 2.5, "a", None)),
        (deque(), deque([1, 2], 2)),
        ({}, {3: (1.0, 2.0), "b": {"c": np.ones(2)}}),
    ],
)
def test_saved_state_comes_back_in_its_own_form(first, later, tmp_path):
    kind = register("mine")(with_method(Idle, saved={"value": "value"}, value=first))
    steering = Aggregator(FLEET, estimator="predictor", controller=kind)
    steering.controller.value = later
    steering.save(tmp_path / "state.npz")
    assert repr(Aggregator.load(tmp_path / "state.npz").controller.value) == repr(later)


def test_code_that_a_kind_only_reaches_tells_its_runs_apart(monkeypatch):
    def made(reach):
        return with_method(with_method(Controller, decide=lambda *_: Broadcast(reach, SHORT["warmup_s"] > 1)))

    before = code_digest(made(0.1))
    assert before == code_digest(made(0.1)) != code_digest(made(0.2))
    monkeypatch.setitem(SHORT, "warmup_s", 0)
    assert code_digest(made(0.1)) != before


class Converting(Controller.Settings):
    gain: float = 1.0
    _percent = field_validator("gain")(lambda value: value / 100)


class Endless(Controller.Settings):
    gain: float = math.inf


class Aliased(Controller.Settings):
    gain: float = Field(1.0, alias="k")


@pytest.mark.parametrize(("settings", "keys"), [(Converting, {"gain": 5}), (Endless, {}), (Aliased, {})])
def test_keys_that_storing_would_change_are_refused(settings, keys):
    with pytest.raises(InputError, match="gain does not read back"):
        Aggregator(FLEET, estimator="predictor", controller=with_method(Idle, Settings=settings), **keys)


def test_a_kinds_key_is_not_held_to_an_unused_namesakes_limits_or_default():
    class Planner(Idle):
        class Settings(Idle.Settings):
            horizon: float = 0.5
            solver: str = "mine"

    settings = Aggregator(FLEET, estimator="predictor", controller=Planner, horizon=1e6).controller.settings
    assert (settings.horizon, settings.solver) == (1e6, "mine")


def test_a_varied_key_that_no_kind_used_is_said():
    def warned(key, values):
        return any("no effect" in text for text in compare("lfc", {key: values}, 1, SHORT).warnings)

    assert warned("estimator.horizon", [3, 5]) and not warned("controller.min_band", [0, 0.2])
