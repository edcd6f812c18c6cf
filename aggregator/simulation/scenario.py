"""The keys of a closed-loop or open-loop scenario."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from aggregator.core import limits
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError
from aggregator.core.kind import is_built_in
from aggregator.core.registry import Choice, kinds_of, not_among
from aggregator.core.settings import Section
from aggregator.devices import Device
from aggregator.devices.presets import PRESETS
from aggregator.devices.room import Room
from aggregator.grids import Grid
from aggregator.grids.replay import Replay
from aggregator.io.formats.feeder import GridFile
from aggregator.io.formats.other_load import OtherLoadFile
from aggregator.io.formats.settings_file import flatten, load_settings
from aggregator.io.formats.signal import SignalFile
from aggregator.io.formats.weather import WeatherFile
from aggregator.planning.market import MarketKeys
from aggregator.planning.settings import BidKeys, PlanKeys
from aggregator.plants import Plant
from aggregator.runtime.arguments import FORECAST_S
from aggregator.runtime.options import ComputeSettings, ControllerChoice, EstimatorChoice
from aggregator.simulation.faults import FaultKeys
from aggregator.simulation.overloads import LimitKeys
from aggregator.simulation.traces import TraceKeys


def _known_preset(name: str) -> str:
    known = [*PRESETS, *(each for each, kind in kinds_of(Device).items() if kind is not Room)]
    if name.strip().lower() not in known:
        raise not_among(Device, known)
    return name.strip().lower()


Preset = Annotated[str, AfterValidator(_known_preset)]


def _share(description: str, default: float = 0.0) -> Any:
    return Field(default, ge=0, le=1, description=description)


def _chosen_by_default() -> Any:
    return Field({}, validate_default=True)


_Allowance = Annotated[float, Field(ge=0, le=30)]


class FleetKeys(Section):
    """The loads. A preset draws synthetic ones, and a file gives your own."""

    preset: Preset = Field(
        "space-heaters",
        description="The kind of synthetic loads: `space-heaters`, `air-conditioners`, `houses`, `fridges`, "
        "`water-heater`, or the name of a plug-in's device.",
    )
    mix: dict[Preset, float] = Field(
        {},
        description="Shares of several presets in place of `preset`, as in "
        "`{ space-heaters = 2, fridges = 1 }`.",
    )
    file: str | None = Field(None, description="A fleet table, in place of a preset and its sizes.")
    schedules: str | None = Field(
        None,
        description="A table of weekly set-points. The fleet table's column `schedule` names each load's, "
        "and a preset's loads take them in turn.",
    )
    timezone: str | None = Field(
        None, description="The zone of the schedules' times. Default: `weather.timezone`, or the market's."
    )
    comfort_c: _Allowance | Annotated[list[_Allowance], Field(min_length=1)] = Field(
        0.0,
        description="How far beyond each edge of the dead-band customers let the aggregator go, unless the "
        "fleet table says. The loads take the values of a list in turn.",
    )
    switch: Literal["both", "off-only"] = Field(
        "both",
        description="With `off-only`, a broadcast can stop a load but not start it, unless the table says.",
    )
    substations: int = Field(
        2, ge=1, le=limits.LOADS, description="The number of substations, unless `grid.file` gives them."
    )
    loads_per_substation: int = Field(
        20, ge=1, le=limits.LOADS, description="The number of loads at each substation."
    )
    loads_per_zone: int | None = Field(
        None,
        ge=1,
        le=limits.LOADS,
        description="Divide the fleet into zones of this many loads, whatever its file says. Above a "
        "substation's size, a zone is several whole substations.",
    )
    min_on_s: float = Field(
        0.0,
        ge=0,
        le=7200,
        description="Lockout: the least time for which a load stays on. A longer one in the fleet table "
        "stands.",
    )
    min_off_s: float = Field(
        0.0, ge=0, le=7200, description="Lockout: the least time for which a load stays off."
    )
    air_share: float = Field(
        1.0,
        ge=0.01,
        le=1,
        description="The share of a house's heat capacity that is in its air. The rest is a hidden mass. "
        "Loads with a resistance above 20 °C/kW count as appliances, and have none.",
    )
    mass_kw_per_c: float = Field(
        3.0, gt=0, le=1e3, description="The conductance between the air and that mass."
    )

    @property
    def presets(self) -> list[str]:
        """Those from which the loads are drawn."""
        return [] if self.file else list(self.mix) or [self.preset]

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if (loads := self.substations * self.loads_per_substation) > limits.LOADS:
            raise ValueError(
                f"substations × loads_per_substation is {loads:,}, but the limit is {limits.LOADS:,}"
            )
        if self.mix and (min(self.mix.values()) < 0 or not sum(self.mix.values()) > 0):
            raise ValueError("the shares in mix cannot be negative, or all 0")
        return self


class WeatherKeys(WeatherFile):
    """The outdoor temperature. A file takes the place of `ambient_c`."""

    ambient_c: float | None = Field(
        None,
        ge=-90,
        le=60,
        description="A constant outdoor temperature. Default: 5 for heaters, 31 for air conditioners and "
        "20 for fridges.",
    )
    warming_c_per_h: float = Field(
        0.0,
        ge=-20,
        le=20,
        description="Without a file: how fast that temperature rises, once the run begins.",
    )
    indoor_c: float = Field(
        20.0,
        ge=-30,
        le=60,
        description="The room temperature around preset fridges, in a mix or with a weather file.",
    )


class SignalKeys(SignalFile):
    """The grid operator's signal, and how it becomes the fleet's set-point."""

    band: float = Field(
        0.5,
        ge=0,
        le=100,
        description="The regulation range, as a share of the baseline: set-point = baseline × (1 − band × "
        "signal).",
    )
    baseline: Literal["true", "own"] = Field(
        "true",
        description="Whether the baseline comes from the fleet's `true` parameters, or from the "
        "aggregator's `own` model.",
    )
    synthetic: Literal["lively", "slow"] = Field(
        "lively",
        description="The signal without a file: `lively` swings like PJM's RegD, and `slow` stands in for "
        "that of Vrettos et al.",
    )
    invert: bool = Field(False, description="A positive signal asks the fleet to consume more.")
    high_pass_hz: float | None = Field(
        None, gt=0, description="Keep only the part of the signal that lies above this frequency."
    )


class NoiseKeys(Section):
    """The noise of the simulated loads, meters and sensors.

    A substation's whole load is five times its loads' baseline, unless the feeder gives its other load.
    """

    process_c: float = Field(
        5e-3,
        ge=0,
        le=1,
        description="Process noise σw: the standard deviation of a load's random change of temperature in "
        "a step.",
    )
    measurement: float = _share(
        "Meter noise σv: a reading's standard deviation, as a share of the substation's whole load.", 0.02
    )
    correlation: float = Field(
        0.0, ge=0, lt=1, description="The autocorrelation of meter noise from one step to the next."
    )
    bias: float = _share(
        "The standard deviation of each meter's constant bias, as a share of the whole load."
    )
    tail_dof: float | None = Field(
        None,
        gt=2,
        description="Heavy tails: process and meter noise follow Student's t, with these degrees of freedom.",
    )
    sensor_c: float = Field(
        0.0, ge=0, le=5, description="The standard deviation of the noise on each reported temperature."
    )
    sensor_step_c: float = Field(
        0.0, ge=0, le=5, description="Reported temperatures are rounded to this step."
    )

    def needed_keys(self) -> dict[str, object]:
        return dict(self)  # each is off at 0


class CommsKeys(Section):
    """What passes between the loads, the meters and the aggregator, and how it fails."""

    report_s: float = Field(900.0, gt=0, le=3600, description="The time between a load's reports.")
    sample_s: float | None = Field(
        None,
        gt=0,
        le=3600,
        description="The time between the temperature samples in a report. Default: every step.",
    )
    run_time_only: bool = Field(
        False,
        description="A report gives each load's run time between samples, and not its mode at each step.",
    )
    report_delay_s: float = Field(0.0, ge=0, le=1800, description="How late every report arrives.")
    report_loss: float = _share("The chance that a load's report is lost.")
    reading_loss: float = _share("The chance that a meter's reading is lost.")
    reading_late: float = _share("The chance that a reading is a step old, and not marked so.")
    broadcast_loss: float = _share("The chance that a load misses a broadcast.")
    broadcast_late: float = _share("The chance that a load acts on the broadcast of the step before.")
    broadcast_delay_s: float = Field(
        0.0,
        ge=0,
        le=300,
        description="How late every broadcast reaches the loads. It is rounded up to whole steps.",
    )
    reading_delay_s: float = Field(0.0, ge=0, le=200, description="Likewise, every reading of a meter.")
    delay_told: bool = Field(True, description="The aggregator is told of those two delays.")
    silent_substations: int = Field(
        0, ge=0, description="This many substations, counted from the first, send no readings or reports."
    )
    silent_from_s: float = Field(0.0, ge=0, description="When those substations fall silent.")
    silent_for_s: float | None = Field(
        None, gt=0, description="For how long they are silent. Default: to the end."
    )
    outage_from_s: float = Field(0.0, ge=0, description="When the aggregator itself stops.")
    outage_for_s: float = Field(
        0.0, ge=0, description="For how long the aggregator then gets nothing, and sends nothing."
    )
    outage_told: bool = Field(True, description="The aggregator is told afterwards how many steps it missed.")

    def needed_keys(self) -> dict[str, object]:
        return dict(self) | {  # each fault is off at 0
            "delay_told": self.broadcast_delay_s or self.reading_delay_s,
            "silent_from_s": self.silent_substations,
            "outage_from_s": self.outage_for_s,
            "outage_told": self.outage_for_s,
        }


class OccupantKeys(Section):
    """What occupants do to their thermostats. The aggregator hears of it in the next report."""

    setpoint_changes_per_day: float = Field(
        0.0, ge=0, le=1000, description="How often each occupant moves the thermostat's set-point."
    )
    setpoint_change_c: float = Field(
        1.0, ge=0, le=10, description="The furthest that it is moved from its usual value."
    )
    opt_outs_per_day: float = Field(
        0.0, ge=0, le=1000, description="How often each load stops following broadcasts."
    )
    opt_out_s: float = Field(3600.0, gt=0, description="How long such an opt-out lasts.")
    draws: str | None = Field(
        None, description="A table of draws of hot water, for the water heaters. Default: synthetic ones."
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Whether 01/02/2024 has the day (dmy) or the month (mdy) first, in `draws`."
    )
    left_alone: bool | None = Field(
        None,
        description="Also simulate the same homes with no control, to compare their comfort. Default: if the "
        "fleet has tanks, a comfort range or schedules, or its occupants act.",
    )

    def needed_keys(self) -> dict[str, object]:
        changes = dict.fromkeys(
            ("setpoint_changes_per_day", "setpoint_change_c"), self.setpoint_changes_per_day
        )
        return changes | dict.fromkeys(("opt_outs_per_day", "opt_out_s"), self.opt_outs_per_day)


class EstimatorKeys(EstimatorChoice):
    """How the aggregator follows each load between reports, and what it knows at the start.

    Class averages keep each load's rating and thermostat, and take the mean COP, resistance, capacitance and
    offset of its class. They are the true means of the simulated fleet, which flatters the start of learning,
    so `prior_error` can make them wrong.
    """

    parameters: Literal["identified", "true", "nominal", "file"] = Field(
        "identified",
        description="What the aggregator knows of each load. `identified` starts from class averages and "
        "learns from reports, and `nominal` keeps those averages. `file` starts from the fleet table, which "
        "suits one from `aggregator identify`. `true` is a reference that is told the truth.",
    )
    prior_error: float = Field(
        0.0,
        ge=-0.8,
        le=4,
        description="The share by which the class averages of resistance and capacitance are both too "
        "high. A negative share makes them too low.",
    )
    learning: Literal["auto", "adaptive", "off", "single", "joint", "dual", "triple"] = Field(
        "auto",
        description="How parameters are learnt: `adaptive`, or by one of Burger and Moura's four filters. "
        "`auto` is `off` if the parameters are nominal or true, and otherwise `adaptive`.",
    )
    known_noise: bool = Field(
        True, description="Tell the aggregator the levels of process and meter noise, as Vrettos et al. do."
    )

    @model_validator(mode="after")
    def _learns_if_identified(self) -> Self:
        if self.parameters == "identified" and self.learning == "off":
            raise ValueError(
                'parameters = "identified" needs learning. Set parameters to "nominal" or "true"'
            )
        if self.parameters in ("true", "file") and self.prior_error:
            raise ValueError('prior_error needs class averages. Set parameters to "identified" or "nominal"')
        return self


class PlantKeys(Choice):
    """The simulated loads, whose true state the aggregator never sees."""

    role = Plant
    kind: str = Field(
        "model",
        description="`model` follows the papers' equations, and `gridlabd` simulates houses in GridLAB-D. "
        "A plug-in's name works too.",
    )


class FrequencyKeys(Choice):
    """The power system that sends the signal. The feeder is in `[grid]`."""

    role = Grid
    kind: str = Field(
        "replay",
        description="`replay` sends the signal of `[signal]`, whatever the fleet does. `areas` has a "
        "frequency, and AGC that steers the fleet. A plug-in's name works too.",
    )


class ForecastKeys(Section):
    """What a controller is told of the steps ahead. The built-in controllers do not use it."""

    horizon_s: float = Field(FORECAST_S, ge=0, le=DAY_S, description="How far ahead the forecast reaches.")
    foresight: bool = Field(
        False,
        description="A reference: show the controller the future signal, which no real one can know. It "
        "bounds what any forecast of the signal could gain. An `own` baseline is still held at its present "
        "value.",
    )


class ForcingKeys(Section):
    """The random broadcasts of an open-loop study, and how any study's estimation errors are summed."""

    reversal: float = _share(
        "The chance that the broadcast's direction changes in a step (Ps in Vrettos et al.).", 0.5
    )
    soc_step: float = _share("The furthest that the threshold moves in a step (their Rsoc).", 0.025)
    clusters: int = Field(
        5,
        ge=1,
        le=1000,
        description="The number of groups, by rating, over which the errors of estimated SOC and modes "
        "are summed. It acts on those two figures in a closed loop too, and on nothing else.",
    )


class ComputeKeys(ComputeSettings):
    """Where the work is done."""

    checkpoint_s: float = Field(60.0, ge=0, description="The wall time between checkpoints, with `--out`.")


class ControllerKeys(ControllerChoice):
    """How each broadcast is chosen."""

    added_later = frozenset({"comfort_share"})
    comfort_share: float = Field(
        1.0,
        ge=0,
        le=1,
        description="The share of each customer's allowance that is used, unless the bids give one. A plan "
        "uses no more.",
    )


class Scenario(Section):
    """A closed-loop or open-loop study of a simulated fleet."""

    version: Literal[1] = Field(1, description="The version of this format.")
    study: Literal["closed-loop", "open-loop"] = Field(
        "closed-loop",
        description="In `closed-loop` the fleet follows a signal. `open-loop` broadcasts at random, and "
        "measures the estimator alone.",
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Fixes the fleet, the noise and any synthetic signal.")
    duration_s: float = Field(3600.0, gt=0, description="The length of the run.")
    step_s: float = Field(
        10.0, ge=0.5, le=900, description="The time between readings, and between broadcasts."
    )
    warmup_s: float = Field(
        7200.0,
        ge=0,
        le=30 * DAY_S,
        description="The time before the run, in which the loads are left alone and send reports. With "
        "schedules the default is a day, so that the homes' mass has followed them.",
    )
    fleet: FleetKeys = Field(default_factory=FleetKeys.model_construct)
    grid: GridFile = Field(default_factory=GridFile.model_construct)
    limits: LimitKeys = Field(default_factory=LimitKeys.model_construct)
    weather: WeatherKeys = Field(default_factory=WeatherKeys.model_construct)
    signal: SignalKeys = Field(default_factory=SignalKeys.model_construct)
    noise: NoiseKeys = Field(default_factory=NoiseKeys.model_construct)
    other_load: OtherLoadFile = Field(default_factory=OtherLoadFile.model_construct)
    comms: CommsKeys = Field(default_factory=CommsKeys.model_construct)
    faults: FaultKeys = Field(default_factory=FaultKeys.model_construct)
    occupants: OccupantKeys = Field(default_factory=OccupantKeys.model_construct)
    estimator: EstimatorKeys = _chosen_by_default()
    controller: ControllerKeys = _chosen_by_default()
    forecast: ForecastKeys = Field(default_factory=ForecastKeys.model_construct)
    plant: PlantKeys = _chosen_by_default()
    frequency: FrequencyKeys = _chosen_by_default()
    market: MarketKeys = _chosen_by_default()
    bid: BidKeys = Field(default_factory=BidKeys.model_construct)
    plan: PlanKeys = Field(default_factory=PlanKeys.model_construct)
    forcing: ForcingKeys = Field(default_factory=ForcingKeys.model_construct)
    trace: TraceKeys = Field(default_factory=TraceKeys.model_construct)
    compute: ComputeKeys = Field(default_factory=ComputeKeys.model_construct)

    @property
    def choices(self) -> dict[str, Choice]:
        """The tables that name a kind."""
        return {name: table for name, table in self if isinstance(table, Choice)}

    @property
    def kinds_files(self) -> list[str]:
        """The input files that the chosen kinds' own keys name."""
        keys = flatten({name: table.settings_for().model_dump() for name, table in self.choices.items()})
        return [str(value) for key, value in keys.items() if key.endswith(".file") and value]

    def overruled_keys(self) -> list[str]:
        fleet = self.fleet
        overruled_by = {
            "fleet.preset": fleet.file or fleet.mix,
            "fleet.mix": fleet.file,
            "fleet.substations": fleet.file or self.grid.file,
            "fleet.loads_per_substation": fleet.file or self.grid.file,
            "weather.ambient_c": self.weather.file,
            "weather.warming_c_per_h": self.weather.file,
        }
        return [key for key, other in overruled_by.items() if other]

    def needed_keys(self) -> dict[str, object]:
        return self._needed_for_fleet() | self._needed_for_request() | self._needed_for_control()

    def _needed_for_fleet(self) -> dict[str, object]:
        fleet = self.fleet
        stands_indoors = any(PRESETS[name].indoors for name in fleet.presets if name in PRESETS)
        return {
            "fleet.comfort_c": fleet.comfort_c,
            "fleet.switch": fleet.switch != "both",
            "fleet.min_on_s": fleet.min_on_s,
            "fleet.min_off_s": fleet.min_off_s,
            "fleet.air_share": fleet.air_share < 1,
            "fleet.mass_kw_per_c": fleet.air_share < 1 or fleet.file or not is_built_in(self.plant.chosen),
            "grid": self.grid.file,
            "limits.every": self.limits.times_baseline,
            "limits.ratings": self.grid.file,
            "weather.warming_c_per_h": self.weather.warming_c_per_h,
            "weather.indoor_c": stands_indoors and (fleet.mix or self.weather.file),
            "faults": self.faults.model_fields_set,
            "trace": self.trace.model_fields_set,
        }

    def _needed_for_request(self) -> dict[str, object]:
        signal = self.signal
        is_open_loop = self.study == "open-loop"
        has_signal = self.market.has_signal and not is_open_loop
        return {
            "signal.interpolate": signal.file or self.plan.signal_file,
            "signal.synthetic": has_signal and (self.plans or not signal.file),
            "signal.invert": has_signal,
            "forcing.reversal": is_open_loop,
            "forcing.soc_step": is_open_loop,
            "frequency": self.frequency.chosen is not Replay,
            "market": self.settles or self.market.product != MarketKeys.model_fields["product"].default,
            "bid": self.plans,
            "bid.stand_in": False,
            "plan": self.plans,
        }

    def _needed_for_control(self) -> dict[str, object]:
        estimator = self.estimator.chosen
        has_feedback = not (estimator.probabilistic or estimator.reference)
        has_plugin = not is_built_in(self.controller.chosen)
        fleet = self.fleet
        may_have_allowance = fleet.comfort_c or fleet.file or set(fleet.presets) - set(PRESETS)
        return {
            "estimator.prior_error": self.estimator.parameters in ("identified", "nominal"),
            "controller.feedback": has_feedback,
            "controller.fusion": has_feedback and self.controller.feedback == "fused",
            "controller.comfort_share": may_have_allowance or has_plugin,
            "forecast": has_plugin,
            "compute": False,
        }

    def with_keys(self, table: str, **values: Any) -> Self:
        """A copy with other values in one table. They are not checked."""
        return self.model_copy(update={table: getattr(self, table).model_copy(update=values)})

    def check_closed_loop(self) -> None:
        if self.study != "closed-loop":
            raise InputError(
                "study is open-loop, which follows no signal. Choose a closed-loop scenario, such as lfc."
            )

    def in_one_process(self) -> Self:
        """The same run, with no workers or threads of its own."""
        return self.model_copy(
            update={"compute": ComputeKeys.model_validate({"workers": 0, "loop_threads": 1})}
        )

    def steps_in(self, seconds: float) -> int:
        return round(seconds / self.step_s)

    @property
    def steps(self) -> int:
        return self.steps_in(self.duration_s)

    @property
    def plans(self) -> bool:
        """Whether the run makes its own bids as it goes."""
        return not self.market.bids and (self.plan.rolling or not self.market.has_signal)

    @property
    def settles(self) -> bool:
        return bool(self.market.files or self.plans)

    @property
    def delay_steps(self) -> tuple[int, int]:
        """Those of broadcasts, and of readings."""
        broadcasts_s, readings_s = self.comms.broadcast_delay_s, self.comms.reading_delay_s
        return math.ceil(broadcasts_s / self.step_s - 1e-9), math.ceil(readings_s / self.step_s - 1e-9)

    @property
    def behind_steps(self) -> int:
        """An aggregator that knows its readings to be late lives as far in the past."""
        return self.delay_steps[1] * self.comms.delay_told * (not self.estimator.chosen.reference)

    @property
    def report_steps(self) -> int:
        return max(self.steps_in(self.comms.report_s), 1)

    @property
    def sample_steps(self) -> int:
        return max(self.steps_in(self.comms.sample_s or 0), 1)

    @property
    def outage(self) -> range:
        """The steps that the aggregator misses. It always takes the first."""
        first = max(self.steps_in(min(self.comms.outage_from_s, self.duration_s)), 1)
        return range(first, first + self.steps_in(min(self.comms.outage_for_s, self.duration_s)))

    @property
    def lead_steps(self) -> int:
        """The warm-up. There is always one step of it, for the first report to describe."""
        return max(self.steps_in(self.warmup_s), 1)

    @model_validator(mode="before")
    @classmethod
    def _a_day_of_schedules(cls, values: Any) -> Any:
        fleet = values.get("fleet") if isinstance(values, dict) else None
        return {"warmup_s": DAY_S} | values if isinstance(fleet, dict) and fleet.get("schedules") else values

    @model_validator(mode="after")
    def _fits_the_step(self) -> Self:
        steps = self.duration_s / self.step_s
        if steps > limits.STEPS:
            raise ValueError(
                f"duration_s makes {steps:,.0f} steps, but the limit is {limits.STEPS:,}. Shorten the run"
            )
        if steps < 1 or abs(steps - round(steps)) > 1e-6:
            raise ValueError(
                f"duration_s is {self.duration_s:g}, but must be a whole number of steps of {self.step_s:g} s"
            )
        if self.estimator.parameters == "file" and not self.fleet.file:
            raise ValueError('estimator.parameters = "file" needs fleet.file. Name the fleet\'s table there')
        if self.study == "open-loop" and self.settles:
            raise ValueError("an open-loop study follows no signal. Remove [plan], and the keys in [market]")
        if self.plans and self.step_s > 300:
            raise ValueError("a plan needs several steps in each block. Set step_s to 300 or less")
        if self.forecast.foresight and self.frequency.chosen is not Replay:
            raise ValueError(
                'forecast.foresight needs a signal that is known beforehand. Set frequency.kind to "replay"'
            )
        if self.behind_steps >= self.steps:
            raise ValueError("comms.reading_delay_s must be shorter than duration_s")
        if self.report_steps % self.sample_steps:
            raise ValueError("comms.report_s must be a whole number of times comms.sample_s")
        if self.signal.high_pass_hz and self.signal.high_pass_hz >= 0.5 / self.step_s:
            raise ValueError(
                f"signal.high_pass_hz must be below {0.5 / self.step_s:g}, half the rate of steps"
            )
        return self


def load_scenario(name_or_path: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    return load_settings(Scenario, name_or_path, overrides)
