"""The example rules, judged by Prometheus's own tool on what a real service shows."""

import json
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from mqtt import T0, Broker, Client, Program, Street, write_service
from processes import wait_for

from aggregator.live.link import Link
from aggregator.live.notices import Notices
from aggregator.live.payloads import iso
from aggregator.live.settings import MqttKeys

pytestmark = pytest.mark.slow

RULES = Path(__file__).parents[2] / "examples/live/alerts.yml"
ALERTS = ["NoMeters", "NoDevices", "NoSignal", "BandsRefused"]
OPEN_ACL, TYPO_ACL = "topic readwrite #\n", "topic readwrite #\ntopic deny tcl/band/#\n"


def check_alerts(folder, scrapes, expected):
    """The scrapes are 10 s apart, and the `expected` alerts are those that fire at the last."""
    series = {}
    for text in scrapes:
        for name, _, value in (line.rpartition(" ") for line in text.splitlines() if line.startswith("tcl_")):
            series.setdefault(name, []).append(str(float(value)))
    samples = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in expected]
    firing = 'sum by (alertname) (ALERTS{alertstate="firing", severity="page"})'
    test = {
        "interval": "10s",
        "input_series": [{"series": name, "values": " ".join(values)} for name, values in series.items()],
        "promql_expr_test": [
            {"expr": firing, "eval_time": f"{10 * len(scrapes) - 10}s", "exp_samples": samples}
        ],
    }
    file = folder / "rules-test.yml"
    file.write_text(json.dumps({"rule_files": [str(RULES)], "evaluation_interval": "10s", "tests": [test]}))
    done = subprocess.run(["promtool", "test", "rules", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_loss_raises_its_own_alert_within_a_minute(keep, tmp_path, absent):
    if not shutil.which("promtool"):
        absent("Prometheus's promtool is not installed.")
    (tmp_path / "acl").write_text(OPEN_ACL)
    broker = keep(Broker(tmp_path, f"allow_anonymous true\nacl_file {tmp_path / 'acl'}\nuser root"))
    client = keep(Client(broker.port))
    street = Street(client)
    (tmp_path / "bids.csv").write_text(f"start,baseline_kw,capacity_kw\n{iso(T0)},{street.baseline_kw},20\n")
    write_service(tmp_path, broker.url, bids="bids.csv", http={"port": 0, "names": ["Fleet.example"]})
    service = keep(Program(tmp_path, "serve", "service.toml"))
    wait_for(lambda: client.status == b"online")
    first = service.get("metrics")[1]
    assert (
        'tcl_faults_total{cause="controller"} 0.0' in first and 'tcl_alarm{cause="meter_frozen"} 0.0' in first
    )
    hosts = [
        service.get("health", headers={"Host": name})[0] for name in ("fleet.example:443", "other.example")
    ]
    assert hosts == [200, 403]
    for lost in [None, *ALERTS]:
        if lost == "BandsRefused":
            (tmp_path / "acl").write_text(TYPO_ACL)
            broker.process.send_signal(1)
            wait_for(lambda: "Reloading" in (tmp_path / "mosquitto.log").read_text())
        scrapes = []
        for step in range(6):
            street.report(loads=[] if lost == "NoDevices" else None)
            for name in street.frame["substation"].unique() if lost != "NoMeters" else ():
                client.send(f"tcl/meter/{name}", {"time": street.time, "kw": 20 + step})
            street.step(signal=None if lost == "NoSignal" else 0.0)
            scrapes.append(service.get("metrics")[1])
        check_alerts(tmp_path, scrapes, [lost, *["ServiceDown"] * (lost == "BandsRefused")] if lost else [])
    assert service.get("health")[0] == 503 and 'tcl_state{state="following"} 1.0' in scrapes[-1]
    new = "".join(line for line in scrapes[-1].splitlines(True) if "tcl_latency_ms" not in line)
    assert subprocess.run(["promtool", "check", "metrics"], input=new, text=True).returncode == 0


def test_thousands_of_topics_fit_the_example_brokers_packets(keep, tmp_path):
    broker = keep(Broker(tmp_path, "allow_anonymous true\nmax_packet_size 300000"))
    topics = [f"shellyplus1-{k:012}/status/switch:0" for k in range(12_000)]
    link = keep(Link(MqttKeys(url=broker.url), "many", topics, Notices()))
    link.start()
    wait_for(lambda: link.connected)
    link.publish(topics[-1], "on")
    assert link.get(60).payload == b"on"


def test_a_broker_with_no_mqtt_5_is_spoken_to_in_the_earlier_version(keep):
    listener = keep(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(60)
    url = f"mqtt://127.0.0.1:{listener.getsockname()[1]}"
    keep(Link(MqttKeys(url=url), "service", ["a"], Notices(), announces=True)).start()
    for version in (5, 4):
        connection = keep(listener.accept()[0])
        assert connection.recv(200).partition(b"MQTT")[2][0] == version
        connection.sendall(bytes([0x20, 2, 0, version == 5]))  # CONNACK, with 1 for an unknown version
    assert connection.recv(200)[0] == 0x82  # SUBSCRIBE
