"""The gateway file: which loads it drives, and the topics and payloads of their relays and sensors."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from aggregator.core.durations import DAY_S
from aggregator.core.settings import Section
from aggregator.live.notices import Bad
from aggregator.live.payloads import decoded, number
from aggregator.live.settings import FleetKeys, MqttKeys

LONGEST_HOLD_S = 366 * DAY_S
_PLACE = re.compile(r"\{(\w+)\}")
_UNIT_KEYS = ("tempunit", "temp_unit", "temperature_unit", "unit", "unit_of_measurement")
_TO_C = {"c": (0.0, 1.0), "f": (32.0, 1.8), "k": (273.15, 1.0)}  # each scale's 0 °C, and its steps in one °C


def filled(template: str, **values: object) -> str:
    """Other braces stay as they are, so that a payload may be JSON."""
    return _PLACE.sub(lambda place: str(values[place[1]]), template)


def _template(*known: str, topic: bool = False) -> Any:
    def check(text: str) -> str:
        if strange := set(_PLACE.findall(text)) - set(known):
            raise ValueError(f"must not have {{{min(strange)}}}. It may have {{{'}, {'.join(known)}}}")
        if topic and ("{id}" not in text or set(text) & set("+#") or not text.isprintable()):
            raise ValueError("must be a topic with {id} in it, and with no + or #")
        return text

    return AfterValidator(check)


_COMMAND = ("id", "mode", "seconds", "milliseconds")


class Command(Section):
    topic: Annotated[str, _template(*_COMMAND, topic=True)] = Field(description="The topic to publish on.")
    payload: Annotated[str, _template(*_COMMAND)] = Field(description="What to publish.")


class Request(Section):
    topic: Annotated[str, _template("id", topic=True)]
    payload: Annotated[str, _template("id")] = ""


class Source(Section):
    topic: Annotated[str, _template("id", topic=True)] = Field(description="The topic to listen on.")
    key: str = Field(
        default="",
        description="The way into a JSON payload, with dots between its levels. Without it, the payload "
        "is the value.",
    )

    def value(self, payload: bytes) -> Any:
        return self._way(payload)[-1]

    def _way(self, payload: bytes) -> list[Any]:
        """Each level of the payload on the way to the value, and then the value."""
        if not self.key:
            return [payload.decode(errors="replace").strip()]
        way = [decoded(payload)]
        for name in self.key.split("."):
            if not isinstance(way[-1], dict) or name not in way[-1]:
                raise Bad("malformed", f"it has no {self.key}")
            way.append(way[-1][name])
        return way


class Sensor(Source):
    unit: Literal["c", "f"] = Field(
        default="c",
        description="The unit of the temperature, unless its payload names one, as in `TempUnit`.",
    )

    def temperature_c(self, payload: bytes) -> float:
        *levels, value = self._way(payload)
        named = [given for level in levels for key, given in level.items() if key.lower() in _UNIT_KEYS]
        units = [str(each).strip("° ").lower()[:1] for each in named]
        unit = next((each for each in units[::-1] if each in _TO_C), self.unit)  # the nearest to the value
        value = decoded(value.encode(errors="replace")) if isinstance(value, str) else value
        zero, degree = _TO_C[unit]
        return (number({"temperature": value}, "temperature", -1e4, 1e4) - zero) / degree


class GatewayKeys(FleetKeys):
    """The settings of `aggregator gateway`.

    In a topic or a payload, `{id}` stands for a device's id.
    """

    safe: Literal["off", "on"] = Field(
        description="The mode that a relay returns to when its timer runs out."
    )
    timer_s: int = Field(
        900, ge=1, le=DAY_S, description="The relay's timer. It must cover the lockout, and ten polls."
    )
    poll_s: float = Field(60.0, ge=0.05, le=3600, description="The time between polls of each device.")
    sample_s: float = Field(
        300.0, ge=0.05, le=3600, description="The time between temperature samples for the service."
    )
    sensor_stale_s: float = Field(
        900.0, gt=0, description="The silence after which a sensor is not believed."
    )
    sensor_stuck_s: float | None = Field(
        None,
        gt=0,
        description="The longest that a load runs with no answer from its sensor. Default: as long as it "
        "needs, by the fleet table, to move a room by 2 °C or a tank by 15, but at most an hour.",
    )
    hold_s: float = Field(
        7200.0,
        gt=0,
        le=LONGEST_HOLD_S,
        description="How long an opt-out, a new set-point or a press of the relay's button holds, unless its "
        "message has a `hold_s` of its own.",
    )
    holds: str | None = Field(
        default=None,
        description="Where those are kept for a restart. Default: `NAME-holds.json` beside `NAME.toml`.",
    )
    words: tuple[str, str] = Field(
        default=("off", "on"), description="What `{mode}` stands for in a command, when off and when on."
    )
    devices: dict[str, str] = Field(
        min_length=1, description="A table of each load that this gateway drives, with the id of its device."
    )
    command: Command = Field(description="The message that puts a relay in the safe mode.")
    timed_command: Command = Field(
        description="The message that puts a relay in the other mode for `{seconds}` or `{milliseconds}`."
    )
    poll: list[Request] = Field(
        min_length=1,
        description="A list of tables, each with a `topic` and a `payload` that ask a device for its "
        "state or its temperature.",
    )
    state: Source = Field(description="Where a relay says whether it is on.")
    sensor: Sensor = Field(description="Where a sensor gives its temperature.")
    mqtt: MqttKeys = Field(default_factory=MqttKeys.model_construct)

    def mode(self, payload: bytes) -> bool:
        word = str(self.state.value(payload)).lower()
        # The file's own words come first, since a relay may be wired the other way round.
        for pair in (self.words, ("off", "on"), ("false", "true"), ("0", "1")):
            if word in (lowered := [each.lower() for each in pair]):
                return bool(lowered.index(word))
        raise Bad("malformed", f"the relay's state is neither {self.words[0]} nor {self.words[1]}")

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        for load, name in self.devices.items():
            if not name or not name.isprintable() or set(name) & set('+#"\\'):
                raise ValueError(
                    f'the id of {load!r:.60} in [devices] is empty, or has +, #, " or \\. Mend it'
                )
        if len(set(self.devices.values())) < len(self.devices):
            raise ValueError("two loads in [devices] have one id. Give each its own")
        timed = self.timed_command.topic + self.timed_command.payload
        if "{seconds}" not in timed and "{milliseconds}" not in timed:
            raise ValueError(
                "timed_command must set the relay's timer. Put {seconds} or {milliseconds} in it"
            )
        if self.timer_s < 10 * self.poll_s:
            raise ValueError(
                "timer_s could run out before a silent relay is noticed. Make it ten times poll_s"
            )
        if (self.sensor_stuck_s or math.inf) < 3 * self.poll_s:
            raise ValueError(
                "sensor_stuck_s would pass before a sensor could answer. Make it three times poll_s"
            )
        if self.sensor_stale_s < 2 * self.poll_s:
            raise ValueError("sensor_stale_s would pass between two polls. Make it at least twice poll_s")
        return self
