import json
from urllib.parse import quote

import pytest
from house import fleet_frame
from mqtt import T0, Street, write_service
from prometheus_client.parser import text_string_to_metric_families

HOSTILE = [
    "<img src=x onerror=alert(1)>",
    "</script><script>alert(2)</script>",
    "a/+/#",
    '"\\ {{7*7}}',
    "W" * 300,
]


def test_the_page_updates_by_itself_and_shows_hostile_names_as_text(
    broker, client, serve, tmp_path, open_page
):
    frame = fleet_frame(load=[*HOSTILE, *map(str, range(19))])
    write_service(tmp_path, broker.url, frame)
    topics = [
        f"tcl/load/{''.join(quote(each, '') if each in '/+#' else each for each in name)}"
        for name in frame["load"]
    ]
    service, street = serve(), Street(client, frame, topics)
    page = open_page(service.page, width=400)
    page.wait_for_selector("#answer:has-text('waiting')")
    assert page.locator("#unheard li").all_text_contents()[:5] == HOSTILE

    event = {"event": HOSTILE[0], "start": T0 + 50, "end": T0 + 100, "shed_share": 0.5}
    client.send("tcl/events", {"time": T0, "intervals": [event]})
    street.report()
    for step in range(90):  # the first five loads say no more
        for meter in ("feeder 1", "feeder 2"):
            client.send(f"tcl/meter/{meter}", {"time": street.time, "kw": 40 + step % 7})
        street.step()
        street.report(loads=range(5, 24))
    client.send("tcl/load/<b>nobody", b"{}")
    page.wait_for_selector("#dropped:has-text('unknown_name: 1')")
    assert page.locator("#silent li").all_text_contents() == HOSTILE
    assert HOSTILE[0] in page.inner_text("#warnings")
    assert "not following" in page.inner_text("#answer") and service.status["state"] == "following"
    assert "not following" not in page.inner_text("#warnings")
    page.wait_for_selector("#events:has-text('It has ended')")
    assert page.locator("#chart .event").count() == 1
    silent = next(
        each for each in json.loads(service.get("health")[1])["alarms"] if each["cause"] == "loads_silent"
    )
    assert silent["subjects"] == HOSTILE and T0 < silent["since"] < street.time
    assert page.locator("img, ul b, body script").count() == 0 and page.faults == []
    assert page.get_attribute("#metered_kw", "d").count("L") == 88
    up_kw = service.status["up_kw"]
    assert f"More power (kW)\n{round(up_kw, 1 if up_kw < 100 else 0):g}\n" in page.inner_text("#headroom")
    assert service.status["down_kw"] <= service.status["own_baseline_kw"] + 1e-9
    assert page.evaluate("document.documentElement.scrollWidth") <= 400

    families = text_string_to_metric_families(service.get("metrics")[1])
    metrics = {
        (each.name, *each.labels.values()): each.value for family in families for each in family.samples
    }
    assert metrics["tcl_steps_total",] == 90 and metrics["tcl_silent_loads",] == 5
    assert metrics["tcl_alarm", "loads_silent"] == 1 and metrics["tcl_alarms",] >= 1
    assert metrics["tcl_dropped_total", "unknown_name"] == 1
    assert metrics["tcl_setpoint_kw",] == pytest.approx(1.3 * street.baseline_kw)
    assert service.get("health")[0] == 200 and service.get("../service.toml")[0] == 404
    assert service.get("", data=b"{}")[0] == 501
    assert service.get("status.json", headers={"Host": "example.org"})[0] == 403
    service.stop()
    page.wait_for_selector("#answer:has-text('out of date')")
