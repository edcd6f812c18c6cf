"""Relays that are written from their makers' descriptions, and a room with one behind a gateway."""

import json
import re
from pathlib import Path

import pytest

from aggregator import read_fleet
from aggregator.live.gateway.relays import Gateway
from aggregator.live.gateway.settings import GatewayKeys
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.settings import read_settings

EXAMPLES = Path(__file__).parents[2] / "examples" / "live"
T0 = 1_700_000_000


class Relay:
    """Room 1's: the dead-band is from 20.5 to 21.5 °C, and the lockout a minute."""

    def __init__(self, say):
        self.say, self.on, self.timer, self.temperature_c, self.switches = say, False, None, 21.0, []
        self.probe = lambda true_c: true_c
        self.unit = "C"

    def switch(self, on, now, timer_s=None):
        if on != self.on:
            self.switches.append((now, on, self.temperature_c))
        self.on, self.timer = on, timer_s and (now + timer_s, not on)
        self.tell_state()

    def run(self, now):
        if self.timer and now >= self.timer[0]:
            self.switch(self.timer[1], now)


class Shelly(Relay):
    def tell_state(self):
        self.say(
            "shellyplus1-room1/status/switch:0", json.dumps({"id": 0, "source": "mqtt", "output": self.on})
        )

    def hear(self, topic, payload, now):
        if (topic, payload) == ("shellyplus1-room1/command", "status_update"):
            whole = {
                "switch:0": {"output": self.on},
                "temperature:100": {"id": 100, "tC": self.probe(self.temperature_c)},
            }
            self.say("shellyplus1-room1/status", json.dumps(whole))
        elif (topic, payload) == ("shellyplus1-room1/command/switch:0", "status_update"):
            self.tell_state()
        elif topic == "shellyplus1-room1/command/switch:0":
            mode, seconds = re.fullmatch(r"(on|off)(?:,(\d+))?", payload).groups()
            self.switch(mode == "on", now, seconds and int(seconds))


class Tasmota(Relay):
    def tell_state(self):
        self.say("stat/tasmota_room1/POWER", "ON" if self.on else "OFF")

    def hear(self, topic, payload, now):
        if topic == "cmnd/tasmota_room1/POWER":
            timer = self.timer  # which a plain command leaves running
            self.switch({"ON": True, "OFF": False, "": self.on}[payload.upper()], now)
            self.timer = timer
        elif topic == "cmnd/tasmota_room1/TimedPower1":
            milliseconds, mode = re.fullmatch(r"(\d+),(ON|OFF)", payload.upper()).groups()
            self.switch(mode == "ON", now, int(milliseconds) / 1000)
        elif (topic, payload) == ("cmnd/tasmota_room1/STATUS", "10"):
            found = {
                "StatusSNS": {
                    "DS18B20": {"Temperature": self.probe(self.temperature_c)},
                    "TempUnit": self.unit,
                }
            }
            self.say("stat/tasmota_room1/STATUS10", json.dumps(found))


class Room:
    """The gateway acts, and messages arrive, every `turn_s`."""

    def __init__(self, make, turn_s=1, **changes):
        keys = read_settings(GatewayKeys, EXAMPLES / f"{make.__name__.lower()}.toml").model_copy(
            update={"holds": None} | changes
        )
        self.now, self.wire, self.reports, self.notices, self.sensor_works = 0, [], [], Notices(), True
        self.relay = make(lambda topic, payload: self.wire.append(Message(topic, payload.encode())))
        self.keys = keys
        self.turn_s = turn_s
        self.gateway = Gateway(keys, read_fleet(keys.fleet), self.notices, self.publish)

    def publish(self, topic, payload):
        if topic.startswith("tcl/"):
            self.reports.append((topic, json.loads(payload)))
        self.relay.hear(topic, payload, self.now)

    def band(self, low, high, life_s=20, ahead_s=0):
        band = {
            "time": T0 + self.now + ahead_s,
            "expires": T0 + self.now + ahead_s + life_s,
            "low": low,
            "high": high,
        }
        self.wire.append(Message("tcl/band/all", json.dumps(band).encode()))

    def run(self, seconds, alive=True, heats=True):
        for _ in range(seconds // self.turn_s):
            self.now += self.turn_s
            self.relay.temperature_c += heats * self.turn_s * (0.001 if self.relay.on else -0.001)
            self.relay.run(self.now)
            arrived, self.wire = self.wire, []
            for message in arrived if alive else ():
                if self.sensor_works or b"emperature" not in message.topic.encode() + message.payload:
                    self.gateway.take(message, T0 + self.now, self.now)
            if alive:
                self.gateway.act(T0 + self.now, self.now)


makes = pytest.mark.parametrize("make", [Shelly, Tasmota])
