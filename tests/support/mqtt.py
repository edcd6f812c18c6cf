"""A real broker, a plain client and a real service, all on loopback."""

import json
import re
import sqlite3
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from contextlib import closing

import paho.mqtt.client as paho
import tomli_w
from house import Houses, fleet_frame
from processes import WARM_PYTHON, wait_for

from aggregator.live.broker import free_port, start_broker, stop_process
from aggregator.live.emulator import Emulator
from aggregator.live.settings import MqttKeys
from aggregator.live.twin import load_twin, service_files

T0 = 1_700_000_000
# For tests of other parts: fewer entries to read, and fused feedback with no solver.
LIGHT = {"warmup_s": 1800, "comms.sample_s": 60, "controller.fusion.closed_form": True}


class Broker:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.folder, self.settings, self.port = folder, settings, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.start()

    def start(self):
        self.process = start_broker(self.folder, self.port, self.settings)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        stop_process(self.process)


class Client:
    """It keeps all that it hears, as (topic, payload, retained)."""

    def __init__(self, port, topics=("tcl/band/#", "tcl/step", "tcl/status"), login=None, tls=None):
        self.heard, self.ready, self.on_message = [], threading.Event(), None
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.paho.on_connect = lambda client, *_: client.subscribe([(topic, 0) for topic in topics])
        self.paho.on_subscribe = lambda *_: self.ready.set()
        self.paho.on_disconnect = lambda *_: self.ready.clear()
        self.paho.on_message = self._hear
        if login:
            self.paho.username_pw_set(*login)
        if tls:
            self.paho.tls_set(**tls)
        self.paho.reconnect_delay_set(1, 1)
        self.paho.connect("127.0.0.1", port)
        self.paho.socket().setsockopt(6, 1, 1)  # TCP_NODELAY
        self.paho.loop_start()
        assert self.ready.wait(60)

    def send(self, topic, value, **options):
        return self.paho.publish(topic, value if isinstance(value, bytes) else json.dumps(value), **options)

    def on(self, topic):
        return [json.loads(payload) for name, payload, _ in list(self.heard) if name == topic]

    def last(self, topic):
        found = next((payload for name, payload, _ in self.heard[::-1] if name == topic), None)
        return found and json.loads(found)

    @property
    def status(self):
        return next((payload for name, payload, _ in self.heard[::-1] if name == "tcl/status"), None)

    def answer(self, time):
        def found():
            steps = (json.loads(payload) for name, payload, _ in self.heard[:-9:-1] if name == "tcl/step")
            return next((step for step in steps if step["time"] == time), None)

        return wait_for(found, 120, every_s=0.002)

    def close(self):
        self.paho.disconnect()

    def _hear(self, client, data, message):
        self.heard.append((message.topic, message.payload, message.retain))
        if self.on_message:
            self.on_message(message.topic, message.payload.decode())


def write_service(folder, url, frame=None, **keys):
    (fleet_frame() if frame is None else frame).to_csv(folder / "fleet.csv", index=False)
    tables = {"version": 1, "fleet": "fleet.csv", "clock": "setpoint", "mqtt": {"url": url}}
    tables |= {"aggregator": {"estimator": "predictor", "feedback": "estimate"}, "http": {"port": 0}}
    (folder / "service.toml").write_text(tomli_w.dumps(tables | keys))


def twin(folder, broker, name, overrides, page=False):
    """A status `page` costs a small service a third of its time."""
    case = load_twin(name, overrides)
    for file, text in service_files(case, "setpoint", broker.url, 0).items():
        (folder / file).write_text(text if page else text.replace("[http]\nport = 0\n", ""))
    return closing(Emulator(case, MqttKeys(url=broker.url), lockstep=True))


class Program:
    """One of our commands. Its log is read through a pipe, so that a full disk leaves it alone."""

    def __init__(self, folder, *arguments, cold=False, **options):
        command = [*([sys.executable] if cold else WARM_PYTHON), "-m", "aggregator", *map(str, arguments)]
        self.folder, self.log = folder, ""
        self.process = subprocess.Popen(
            command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def says(self, pattern):
        def found():
            assert self._reader.is_alive() or re.search(pattern, self.log), self.log
            return re.search(pattern, self.log)

        return wait_for(found)

    @property
    def page(self):
        return self.says(r"http://127\.0\.0\.1:\d+/")[0]

    def get(self, route, **options):
        request = urllib.request.Request(self.page + route, **options)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    @property
    def status(self):
        return json.loads(self.get("status.json")[1])

    def recorded(self, query):
        with closing(sqlite3.connect(self.folder / "state" / "record.sqlite")) as db:
            return db.execute(query).fetchall()

    def ended(self):
        code = self.process.wait(120)
        self._reader.join()
        assert "Traceback" not in self.log
        return code

    def stop(self):
        self.process.terminate()
        assert self.ended() == 0, self.log

    def close(self):
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                self.log += line


class Street:
    """The tests' own houses, sending what the manual says in lockstep."""

    def __init__(self, client, frame=None, topics=None):
        self.client, self.frame = client, fleet_frame() if frame is None else frame
        self.houses, self.time = Houses(self.frame), T0
        self.topics = topics or [f"tcl/load/{name}" for name in self.frame["load"]]
        self.baseline_kw = self.houses.baseline

    def report(self, time=None, loads=None):
        houses, time = self.houses, time or self.time
        self.client.send("tcl/weather", {"time": time, "ambient_c": 5.0})
        for k in range(len(self.frame)) if loads is None else loads:
            sample = {"time": time, "on": bool(houses.on[k]), "temperature_c": houses.temperature[k]}
            self.client.send(self.topics[k], sample)

    def step(self, **asked):
        self.client.send("tcl/setpoint", {"time": self.time, **(asked or {"kw": 1.3 * self.baseline_kw})})
        answer = self.client.answer(self.time)
        self.time += 10
        return answer
