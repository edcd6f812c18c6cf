"""Bids and plans in the service, and their settlement."""

import json
import time
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w
from mqtt import T0, Client, Street, twin, write_service
from processes import wait_for

from aggregator import run_scenario
from aggregator.live.payloads import iso

pytestmark = pytest.mark.slow

HOUR = T0 // 3600 * 3600
SLOW_PRODUCT = """
import pathlib, time
from aggregator import register
from aggregator.markets import Product

@register("slow")
class Slow(Product):
    notice_s = 0.0

    def request(self, signal):
        while pathlib.Path("hold").exists():
            time.sleep(0.05)
        raise RuntimeError("no plan today")

    def score(self, delivery):
        return {"composite": 1.0}
"""


def write_bids(folder, rows):
    frame = pd.DataFrame(rows, columns=["start", "baseline_kw", "capacity_kw"]).assign(duration_s=900)
    frame.assign(start=frame["start"].map(iso)).to_csv(folder / "bids.csv", index=False)


def test_bids_are_followed_and_settled_as_by_hand(keep, broker, client, serve, cli, tmp_path, open_page):
    """Three blocks of 30 steps. The meters give 90% of what is asked, so PJM's precision is 0.9."""
    market = {"block_h": 0.25, "precision_only": True, "prices": "prices.csv", "timezone": "UTC"}
    write_service(tmp_path, broker.url, bids="bids.csv", market=market, step_s=30, retention_days=600 / 86400)
    (tmp_path / "prices.csv").write_text(f"start,capability price,performance price\n{iso(HOUR)},300,20\n")
    street, offers = Street(client), keep(Client(broker.port, ["tcl/offers"]))
    usual_kw = round(street.baseline_kw)
    write_bids(tmp_path, [(HOUR + 900 * k, usual_kw, 20) for k in range(4)])
    service, meters = serve(), street.frame["substation"].unique()
    power_kw = usual_kw
    for k in (*range(60), *range(90, 125)):  # the service hears nothing in the third block
        street.time = HOUR + 30 * k
        if k == 10:  # the first block's row is gone, and the second's has changed
            write_bids(tmp_path, [(HOUR + 900 * k, usual_kw, 10) for k in range(1, 4)])
        if k == 20:
            service.process.kill()
            (tmp_path / "bids.csv").write_text("start,")
            service = serve()
        street.report()
        for name in meters if not 41 <= k <= 46 else ():
            client.send(f"tcl/meter/{name}", {"time": street.time, "kw": power_kw / len(meters)})
        signal = 0.5 + 0.01 * (k % 2)
        is_silent = 100 <= k < 103
        answer = street.step(signal=None if is_silent else signal)
        capacity_kw = 20 if k < 30 else 10
        if k < 120:
            assert answer["setpoint_kw"] == (
                None if is_silent else pytest.approx(usual_kw - capacity_kw * signal)
            )
        if is_silent:
            assert "no_signal" in [alarm["cause"] for alarm in service.status["alarms"]]
        power_kw = usual_kw - 0.9 * capacity_kw * signal
    assert {"no_bid", "bids"} <= {alarm["cause"] for alarm in service.status["alarms"]}
    assert [block["shed_kw"] for block in offers.on("tcl/offers")[1]["blocks"]] == [20, 10, 10, 10]
    assert service.recorded("SELECT count(DISTINCT step) FROM messages") == [(20,)]

    summary = json.loads(cli("record", "service.toml", "--json", "--out", "out").stdout)
    blocks = summary["blocks"][:4]
    steps = np.array([30, 30 - 6 - 1, 0, 30 - 3])  # that were both followed and metered
    by_hand = 0.9 * (300 + 20) * np.array([20, 10, 10, 10]) / 1000 * steps * 30 / 3600
    assert [block["committed_kw"] for block in blocks] == pytest.approx([20, 10, 10, 10])
    assert [block["earnings"] for block in blocks] == pytest.approx(by_hand, abs=0.002)
    assert summary["earnings"] == pytest.approx(by_hand.sum(), abs=0.005)
    loads = pd.read_csv(tmp_path / "out/loads.csv")
    assert len(loads) == len(street.frame) and loads["minutes_seen"].between(55, 62).all()

    cli("record", "service.toml", "--to", HOUR + 900, "--out", "first")  # of which no step is left
    assert f"earned {by_hand[0]:.2f} USD" in open_page(tmp_path / "first/report.html", 420).inner_text(
        ".answer"
    )


def test_a_rolling_plan_earns_what_it_does_in_one_process(keep, broker, serve, cli, tmp_path, open_page):
    overrides = {"step_s": 60, "duration_s": 5400, "market.block_h": 0.5, "market.notice_s": 2100}
    overrides |= {"noise.measurement": 0.0, "comms.report_s": 300, "plan.horizon_h": 4}
    overrides |= {"fleet.substations": 4}
    emulator = keep(twin(tmp_path, broker, "neighbourhood", overrides, page=True).thing)
    plans, service = keep(Client(broker.port, ["tcl/plan"])), serve()
    emulator.begin()
    for step in range(90):
        if step == 35:
            page = open_page(service.page, 420)
            page.fill("#name", name := emulator.case.fleet.load[7])
            page.wait_for_selector(f"#home-answer:has-text('{name} is')")
            assert page.locator("#plan rect").count() == 2 and "Set-point" in page.inner_text("#home")
            page.close()
            service.process.kill()
            service = serve()
        emulator.step()
    alone = run_scenario("neighbourhood", overrides).summary
    summary = json.loads(cli("record", "service.toml", "--json").stdout)
    assert summary["earnings"] == pytest.approx(alone["earnings"], rel=0.03) and alone["earnings"] > 0
    sent = [{block["start"]: block for block in plan["blocks"]} for plan in plans.on("tcl/plan")]
    for plan, earlier, later in zip(plans.on("tcl/plan")[1:], sent, sent[1:], strict=False):
        closed = [start for start, block in later.items() if block["closes"] < plan["time"]]
        assert closed and all(later[start]["shed_kw"] == earlier[start]["shed_kw"] for start in closed)


def test_a_slow_or_failed_plan_delays_no_band(broker, client, serve, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_PRODUCT)
    (tmp_path / "hold").touch()
    write_service(tmp_path, broker.url, clock="wall", step_s=0.5, plan={}, market={"product": "slow"})
    service = serve("--plugin", "slow.py")
    Street(client).report(time.time())
    service.says("has no weather forecast")  # so the plan has begun
    count = len(client.on("tcl/band/all"))
    wait_for(lambda: len(client.on("tcl/band/all")) > count + 3)
    (tmp_path / "hold").unlink()
    service.says("no plan today")
    assert service.status["faults"] == {"plan": 1}


def test_a_limit_and_a_price_come_from_events(broker, client, serve, tmp_path):
    write_service(tmp_path, broker.url)
    street, service = Street(client), serve()
    limit = {"event": "<b>", "start": T0 + 10, "end": T0 + 30, "limit_kw": 0.6 * street.baseline_kw}
    client.send(
        "tcl/events", {"time": T0, "intervals": [limit, {"start": T0, "end": T0 + 9, "energy_price": 9}]}
    )
    client.send(
        "tcl/events", {"time": T0, "intervals": [{"start": T0, "end": T0 + 9}]}
    )  # which is dropped whole
    street.report()
    asked_kw = [street.step()["setpoint_kw"] / street.baseline_kw for _ in range(4)]
    assert service.status["answer"].startswith("The fleet is following the set-point. The service has")
    assert asked_kw[::3] == pytest.approx([1.3, 1.3]) and all(0.3 < each < 0.6 for each in asked_kw[1:3])
    assert (
        "has no [plan]" in " ".join(service.status["warnings"])
        and service.status["dropped"]["malformed"] == 1
    )


def test_settings_and_a_table_that_is_cut_short_cost_no_learning(keep, broker, serve, tmp_path):
    from aggregator import Aggregator

    def learnt():
        index = json.loads((tmp_path / "state/checkpoint.json").read_text())
        with Aggregator.load(tmp_path / "state" / index["file"], workers=0) as loaded:
            return loaded.loads()["theta2"].sort_index().tolist()

    overrides = {"estimator.kind": "predictor", "estimator.parameters": "identified", "duration_s": 100}
    emulator = keep(twin(tmp_path, broker, "lfc", overrides, page=True).thing)
    service = serve()
    emulator.begin()
    emulator.step()
    before, table = learnt(), (tmp_path / "fleet.csv").read_text()
    assert len(set(before)) == 40  # while the table has one class average
    for text, loads in (("".join(table.splitlines(True)[:11]), 10), (table, 40)):
        (tmp_path / "draft.csv").write_text(text)
        (tmp_path / "draft.csv").replace(tmp_path / "fleet.csv")
        wait_for(lambda loads=loads: service.status["loads"] == loads)
        emulator.step()
    keys = tomllib.loads((tmp_path / "service.toml").read_text())
    for changed in (
        {"controller_settings": {"min_band": 0.3}},
        {"estimator": "belief", "estimator_settings": {}},
    ):
        service.stop()
        keys["aggregator"] |= changed
        (tmp_path / "service.toml").write_text(tomli_w.dumps(keys))
        service = serve()
        emulator.step()
        assert service.status["state"] == "following"
    service.stop()
    assert learnt() == pytest.approx(before, rel=1e-9)
