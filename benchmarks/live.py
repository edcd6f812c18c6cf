"""The service behind a real broker on loopback, with synthetic fleets. All parts take about 45 minutes."""

import json
import sqlite3
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import psutil
from support.common import arguments, hardware, print_table, require

from aggregator import run_scenario
from aggregator.live.broker import free_port, start_broker, stop_process
from aggregator.live.emulator import Emulator
from aggregator.live.payloads import encoded
from aggregator.live.settings import MqttKeys
from aggregator.live.twin import load_twin, service_files


class Site:
    """A broker and a service in a folder, either of which can be killed and started again."""

    def __init__(self, folder: Path, running: ExitStack) -> None:
        self.folder, self.port, self._running = folder, free_port(), running
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.start_broker()

    def start_broker(self) -> None:
        self.broker = start_broker(self.folder, self.port)
        self._running.callback(stop_process, self.broker)

    def start_service(self) -> None:
        self.service = subprocess.Popen(
            [sys.executable, "-m", "aggregator", "serve", self.folder / "service.toml"]
        )
        self._running.callback(stop_process, self.service)

    def settled(self) -> dict:
        command = [sys.executable, "-m", "aggregator", "record", self.folder, "--json"]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    def size_mb(self, pattern: str) -> float:
        return sum(path.stat().st_size for path in (self.folder / "state").glob(pattern)) / 1e6

    def recorded(self) -> pd.DataFrame:
        with closing(sqlite3.connect(self.folder / "state" / "record.sqlite")) as db:
            return pd.read_sql("SELECT number, state, latency_ms FROM steps", db)


@contextmanager
def running(
    name: str, overrides: dict, clock: str = "setpoint", kind: type = Emulator, more: str = ""
) -> Iterator[tuple[Site, Any]]:
    with TemporaryDirectory() as folder, ExitStack() as stack:
        site, case = Site(Path(folder), stack), load_twin(name, overrides)
        for file, text in service_files(case, clock, site.url, 0).items():
            Path(folder, file).write_text(more * (file == "service.toml") + text)
        site.start_service()
        yield site, stack.enter_context(closing(kind(case, MqttKeys(url=site.url), clock == "setpoint")))


def rmse(rows: pd.DataFrame) -> float:
    return float(np.sqrt(((rows["power_kw"] - rows["setpoint_kw"]) ** 2).mean()))


def lockstep(quick: bool) -> None:
    rows = []
    for name in ("lfc", "zones", "field", "houses")[: 1 if quick else None]:
        overrides = {"duration_s": 100, "warmup_s": 900, "estimator.kind": "predictor"} if quick else {}
        with running(name, overrides) as (_, emulator):
            emulator.run()
        served, alone = emulator.summary()["rmse_kw"], run_scenario(name, overrides).summary["rmse_kw"]
        rows.append([name, alone, served, served / alone])
    print_table("RMSE in lockstep (kW)", ["Scenario", "In one process", "Through the broker", "Ratio"], rows)
    require("The largest difference", max(abs(row[3] - 1) for row in rows), most=0.05)


def faults(quick: bool) -> None:
    """The broker is away for steps 100 to 112, and the service for steps 300 to 312."""
    if quick:
        return
    errors = []
    for seed in range(3):
        overrides = {"seed": seed, "estimator.kind": "belief", "fleet.substations": 20, "duration_s": 5000}
        with running("lfc", overrides) as (site, emulator):
            publish, rng = emulator.link.publish, np.random.default_rng(seed)

            def spoil(topic: str, payload: str, publish: Any = publish, rng: Any = rng) -> None:
                if spoilt := rng.random() < 0.01:
                    publish(topic, payload[:-1])
                if not spoilt or topic.endswith("setpoint"):  # which a co-simulation would send again
                    publish(topic, payload)

            emulator.link.publish = spoil
            emulator.begin()
            events = {
                100: site.broker.kill,
                112: site.start_broker,
                300: site.service.kill,
                312: site.start_service,
            }
            for step in range(500):
                events.get(step, lambda: None)()
                emulator.step(wait=not 100 <= step % 200 < 112)
            require("The steps in the record", len(site.recorded()), least=476, most=476)
        runs = emulator.timeseries, run_scenario("lfc", overrides).timeseries
        spans = [
            (back + a, back + b) for back in (112, 312) for a, b in ((-12, 0), (0, 30), (30, 90), (90, 180))
        ]
        errors.append([[rmse(rows[a:b]) ** 2 for a, b in spans] for rows in runs])
    ratios = np.sqrt(np.divide(*np.mean(errors, axis=0))).reshape(2, 4)
    print_table(
        "RMSE over that of a run with no faults, for 400 heaters and three seeds",
        ["Away for two minutes", "Meanwhile", "The next 5 min", "The 10 after", "The 15 after"],
        [[name, *row] for name, row in zip(("The broker", "The service"), ratios, strict=True)],
    )
    require("The error after one report period", ratios[:, 3].max(), most=1.2)


def plan(quick: bool) -> None:
    """Homes and tanks, under PJM's blocks and notice."""
    if quick:
        return
    overrides = {
        "step_s": 10,
        "duration_s": 86400,
        "weather.start": "2026-01-15 00:00",
        "comms.report_s": 900,
    }
    overrides |= {"market.block_h": 0.5, "market.notice_s": 2100, "market.minimum_kw": 100}
    with running("neighbourhood", overrides) as (site, emulator):
        emulator.run()
        served = site.settled()
    alone = run_scenario("neighbourhood", overrides).summary
    print_table(
        "A day's rolling plan for 200 homes and tanks (USD)",
        ["", "Earned", "Net of shifted energy"],
        [
            [name, each["earnings"], each["net_earnings"]]
            for name, each in (("In one process", alone), ("The service", served))
        ],
    )
    require("The earnings' ratio", served["earnings"] / alone["earnings"], least=0.97, most=1.03)


def month(quick: bool) -> None:
    """Steps are of two minutes, and the plan is made every hour."""
    if quick:
        return
    overrides = {"step_s": 120, "duration_s": 30 * 86400, "comms.report_s": 1800, "comms.sample_s": 600}
    overrides |= {"fleet.substations": 5, "fleet.comfort_c": 1, "estimator.kind": "belief"}
    overrides |= {"plan.rolling": True, "plan.horizon_h": 4, "market.minimum_kw": 0}
    rows = []
    with running("lfc", overrides, more="checkpoint_s = 3600\n") as (site, emulator):
        emulator.begin()
        for day in range(1, 31):
            for _ in range(720):
                emulator.step()
            rows.append([day, psutil.Process(site.service.pid).memory_info().rss / 1e6, site.size_mb("*")])
        settled = site.settled()
    print_table(
        "100 homes", ["Day", "Memory (MB)", "State folder (MB)"], [rows[k] for k in (0, 4, 9, 19, 29)]
    )
    require("The memory on day 30, over day 10", rows[29][1] / rows[9][1], most=1.03)
    require("The folder on day 30, over day 10", rows[29][2] / rows[9][2], most=1.05)
    require("The hours that are settled", len(settled["blocks"]), least=720, most=720)
    require(
        "The days of a mean home's comfort", settled["comfort"]["minutes_seen"] / 1440, least=29.5, most=30.5
    )


class AllAtOnce(Emulator):
    """Every load reports its relay changes and one sample, in the same step of each five minutes."""

    def begin(self) -> None:
        self._modes = np.zeros((31, len(self.case.fleet)), dtype=bool)
        self._meters.true_report = lambda homes: None
        super().begin()

    def step(self, wait: bool = True) -> None:
        k, plant, sensed_c = self.homes.step, self.homes.plant, self.homes.plant.temperature_c.round(3)
        super().step(wait)
        self._modes = np.vstack([self._modes[1:], plant.on])
        if k % 30:
            return
        times = self._time_of(np.arange(k - 30, k + 1))
        entries = [[] for _ in sensed_c]
        for row, load in np.argwhere(np.diff(self._modes, axis=0) & bool(k)).tolist():
            entries[load].append({"time": times[row + 1], "on": bool(self._modes[row + 1, load])})
        for name, own, on, each_c in zip(
            self.case.fleet.load, entries, plant.on.tolist(), sensed_c.tolist(), strict=True
        ):
            sample = {"time": times[-1], "on": on, "temperature_c": each_c}
            self.link.publish(f"tcl/load/{name}", encoded([*own, sample]))


def scale(quick: bool) -> None:
    if quick:
        return
    overrides = {"fleet.substations": 1000, "fleet.loads_per_substation": 100, "estimator.kind": "belief"}
    overrides |= {"warmup_s": 0, "comms.report_s": 300, "duration_s": 86400, "plan.rolling": True}
    overrides |= {"market.block_h": 0.25, "market.notice_s": 0}
    with running("lfc", overrides, "wall", AllAtOnce) as (site, emulator):
        emulator.begin()
        service, memory_mb, began = psutil.Process(site.service.pid), [], time.monotonic()
        for _ in range(66):
            emulator.step()
            memory_mb.append(service.memory_info().rss / 1e6)
        steps, busy = site.recorded(), sum(service.cpu_times()[:2]) / (time.monotonic() - began)
        disk_mb, saved_mb = site.size_mb("record*"), site.size_mb("*.npz")
    rows, latency_ms = emulator.timeseries, steps["latency_ms"]
    missed = int((steps["number"].diff() - 1).sum())
    print_table(
        "100,000 heaters at 1,000 substations, on the wall clock",
        [
            "Steps missed",
            "Time to broadcast, median (ms)",
            "99th percentile",
            "Worst",
            "Cores busy",
            "Record (MB a day)",
            "Checkpoint (MB)",
        ],
        [[missed, *latency_ms.quantile([0.5, 0.99, 1]), busy, disk_mb * 96, saved_mb]],
    )
    print_table(
        "In each five minutes",
        ["From (min)", "The service's most memory (MB)", "RMSE (% of baseline)"],
        [
            [k // 6, max(memory_mb[k : k + 36]), 100 * rmse(rows[k : k + 36]) / rows["baseline_kw"].mean()]
            for k in (0, 30)
        ],
    )
    require("The steps that were missed", missed, most=0)
    require("The share of steps that followed a plan", (steps["state"] == "following").mean(), least=0.8)


PARTS = {part.__name__: part for part in (lockstep, faults, plan, month, scale)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    print(hardware())
    for name in options.only:
        PARTS[name](options.quick)
