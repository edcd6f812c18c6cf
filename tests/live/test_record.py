"""What `aggregator record` says of a record that is written by hand."""

import json
from contextlib import closing

import pandas as pd
import pytest
from mqtt import T0

from aggregator.live.comfort import RecordedComfort
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.service.record import RECORD, Record, Step, open_record
from aggregator.simulation.case import load_case

HOUR = T0 // 3600 * 3600


def test_an_event_has_its_own_score_and_a_cut_block_its_own_means(cli, tmp_path):
    """A minute of regulation, and then a minute in which 80 kW are shed of the 100 that are asked."""
    usual = {"baseline_kw": 200, "shed_kw": 50, "add_kw": 50, "read_share": 1.0, "bias_kw": 0.0}
    with closing(Record(tmp_path, 100, Notices())) as record:
        for k in range(13):
            state, asked = "following", {"setpoint_kw": 175, "capacity_kw": 50, "signal": 0.5}
            if 6 <= k < 12:
                state, asked = "event", {"setpoint_kw": 100, "capacity_kw": 0, "event": "<peak>"}
            figures = usual | asked | {"metered_kw": 120 if k > 6 else 175}
            record.add(Step(k, HOUR + 600.0 + 10 * k, 10, state, [[0, 1]], **figures), [])
    said = cli("record", ".", "--to", HOUR + 720, "--out", "page").stdout
    assert "shed 80 kW of the 100 kW" in said and "<peak>" in said
    assert "&lt;peak&gt;" in (tmp_path / "page/report.html").read_text(encoding="utf-8")
    summary = json.loads((tmp_path / "page/summary.json").read_text())
    (event,), (block,) = summary["events"], summary["blocks"]
    assert pd.Timestamp(event["end"]) - pd.Timestamp(event["start"]) == pd.Timedelta(minutes=1)
    assert event["score"] == pytest.approx(0.8) and summary["score"]["precision"] == 1
    assert [block["covered_s"], block["committed_kw"], block["metered_share"]] == pytest.approx([120, 50, 1])
    alone = cli("record", ".", "--from", event["start"], "--to", event["end"])
    assert "no score" not in alone.stdout + alone.stderr
    said = cli("record", ".", "--product", "event").stdout
    assert "scored 0.8 in Event" in said and "earned 0.67." in said and "()" not in said


def test_a_tank_has_only_a_top_edge_and_one_sample_is_no_curve(tmp_path):
    fleet = load_case("water-heaters", {"fleet.substations": 1, "duration_s": 600}).fleet
    samples = [
        Message(
            f"tcl/load/{fleet.load[k]}", json.dumps({"time": T0, "on": 0, "temperature_c": value}).encode()
        )
        for k, value in enumerate((25, 85))
    ]
    with closing(Record(tmp_path, 100, Notices())) as record:
        record.add(Step(0, T0, 10, "waiting", [[0, 1]]), samples)
    with closing(open_record(tmp_path / RECORD, writes=False)) as db:
        comfort = RecordedComfort(db, fleet, "tcl", T0, T0 + 60)
    assert comfort.loads["minutes_outside"][:2].tolist() == [0, 1] and comfort.curves(1).empty
