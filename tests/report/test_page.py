"""What every page does with its text, and which loads the run's page draws."""

import json
import re

import pytest

from aggregator.report.page import Page
from aggregator.report.run import run_page
from aggregator.simulation.case import load_case
from aggregator.studies.run import simulate


def test_commands_in_warnings_are_code_and_times_do_not_wrap():
    page = Page("", "", warnings=["Try `aggregator <b>`.", "One ` stays."])
    page.table("", ["<i>.name"], [["2024-07-16T09:00:00+00:00"]])
    html = page.html()
    assert "<li>Try <code>aggregator &lt;b&gt;</code>.</li><li>One ` stays.</li>" in html
    assert "<th>&lt;i&gt;.<wbr>name</th>" in html and '<td class="time">2024-07-16T' in html


@pytest.mark.parametrize("rooms", [0, 1])
def test_parameters_are_drawn_for_rooms_alone(rooms):
    keys = {"fleet.mix.water-heater": 1, "fleet.mix.space-heaters": rooms, "fleet.loads_per_substation": 2}
    keys |= {"estimator.kind": "predictor", "controller.feedback": "estimate"}
    run = simulate(load_case("lfc", keys | {"duration_s": 20, "warmup_s": 0}))
    figures = re.findall(r"<h2>Identified against.*?json\">(.*?)</script>", run_page(run), re.S)
    assert [len(json.loads(each)["data"][0]["text"]) for each in figures] == [2] * rooms
