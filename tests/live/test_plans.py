"""The plan as it is made on the wall clock, and the blocks' totals, with no broker."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from house import fleet_frame
from mqtt import T0
from processes import wait_for

from aggregator import Aggregator, Fleet
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.service.commitments import Commitments
from aggregator.live.service.ledger import Ledger
from aggregator.live.service.record import Record, Step
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.stretch import review

HOUR = T0 // 3600 * 3600


def send(commitments, topic, value):
    commitments.take(Message(f"tcl/{topic}", json.dumps(value).encode()))


def planned(commitments, time_s):
    fleet = Fleet.from_frame(fleet_frame(200))
    with Aggregator(fleet, estimator="predictor") as aggregator:
        aggregator.report(fleet.setpoint_c, np.zeros(len(fleet)))
        commitments.is_news = False
        wait_for(lambda: commitments.plan(time_s, aggregator, 5.0) or commitments.is_news)
    return commitments.ahead(time_s)["blocks"]


@pytest.mark.slow
def test_only_open_blocks_get_offers_and_those_outlast_a_short_forecast(tmp_path):
    market = {"notice_s": 4 * 3600, "minimum_kw": 0}
    keys = ServiceKeys(fleet="", state=str(tmp_path), plan={"horizon_h": 4}, market=market)
    commitments = Commitments(keys, notices := Notices())
    send(commitments, "forecast", [{"time": HOUR + 3600 * k, "ambient_c": 5} for k in range(-1, 9)])
    first = planned(commitments, HOUR - 30)
    assert [block["capacity_kw"] > 0 for block in first] == [False] * 4 + [True] * 2
    send(commitments, "prices", {"time": HOUR + 3600, "duration_s": 3600, "energy_price": 50})
    later = planned(commitments, HOUR + 3570)
    assert [block["capacity_kw"] for block in later] == [block["capacity_kw"] for block in first]
    assert "any block that is still open" in " ".join(notices.summary()["warnings"])


@pytest.mark.parametrize(
    ("changed", "delivered_kwh"),
    [
        (lambda step: step, 100),
        (lambda step: replace(step, capacity_kw=10.0), 10),
        (lambda step: replace(step, state="offline") if step.time < HOUR + 900 else step, 75),
    ],
)
def test_only_what_was_asked_and_sent_is_delivered(tmp_path, changed, delivered_kwh):
    keys, notices = ServiceKeys(fleet="", state=str(tmp_path)), Notices()
    commitments = Commitments(keys, notices)
    send(commitments, "prices", {"time": HOUR, "duration_s": 3600, "energy_price": 40})
    send(
        commitments,
        "events",
        {"time": 0, "intervals": [{"start": HOUR, "end": HOUR + 3600, "energy_price": 900}]},
    )
    commitments.save(HOUR)
    figures = {"setpoint_kw": 150.0, "baseline_kw": 200.0, "capacity_kw": 100.0, "signal": 0.5}
    figures |= {"metered_kw": 150.0, "read_share": 1.0, "bias_kw": 0.0, "left_alone_kw": 200.0}
    with closing(Record(tmp_path, 1000, notices)) as record:
        ledger = Ledger(keys, record, commitments, notices)
        for k in range(61):
            step = Step(
                k, HOUR + 60.0 * k, 60.0, "following", [[0, 1]], shed_kw=100.0, add_kw=100.0, **figures
            )
            record.add(changed(step), [])
            ledger.settle(step.time)
    whole, *halves = (
        review(tmp_path / "record.sqlite", HOUR + begin_s, HOUR + end_s, keys.market, None).summary
        for begin_s, end_s in ((0, 3600), (0, 1800), (1800, 3600))
    )
    assert whole["committed_kwh"] == pytest.approx(100) and whole["energy_cost"] == pytest.approx(-50 * 0.9)
    assert [whole["delivered_kwh"], sum(each["delivered_kwh"] for each in halves)] == pytest.approx(
        [delivered_kwh] * 2
    )
