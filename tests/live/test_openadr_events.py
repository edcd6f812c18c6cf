"""OpenADR's rules for times, values and reports, against cases that are worked out by hand."""

import datetime as dt
import json
from itertools import cycle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator import InputError
from aggregator.live.openadr import reports
from aggregator.live.openadr.book import Book
from aggregator.live.openadr.settings import OpenAdrKeys
from aggregator.live.openadr.times import NEVER_S
from aggregator.live.service.events import events_in

NOON = "2026-01-31T12:00:00Z"
T = dt.datetime.fromisoformat(NOON).timestamp()


def opened(folder, **keys):
    return Book(OpenAdrKeys(server={"url": "http://127.0.0.1"}, state=str(folder / "state.json"), **keys))


def event(*values, kind="SIMPLE", name="a", start=NOON, each="PT1H", **fields):
    intervals = [{"id": k, "payloads": [{"type": kind, "values": own}]} for k, own in enumerate(values)]
    period = {"start": start, "duration": each}
    return {"id": name, "programID": "p", "intervalPeriod": period, "intervals": intervals} | fields


def asked(book, *listing, now=T, program=None):
    book.update(list(listing), book.lacks(listing), now, lambda name: program)
    found = events_in(json.dumps({"time": now, "intervals": book.intervals(now)}).encode(), "").intervals
    return [((each.start - T) / 60, (each.end - T) / 60, each.value) for each in found]


@pytest.mark.parametrize(
    ("given_event", "expected"),
    [
        (event([1], [3]), [(0, 60, 0.25), (60, 120, 1)]),
        (event([1, 2, 0]), [(0, 20, 0.25), (20, 40, 0.5), (40, 60, 0)]),
        (event([1], [2], duration="PT90M"), [(0, 60, 0.25), (60, 90, 0.5)]),
        (event([1], [2], duration="PT2H30M"), [(0, 60, 0.25), (60, 120, 0.5), (120, 150, 0.25)]),
        (event([1], duration="PT0S"), [(0, 60, 0.25)]),
        (event([2], each="P9999Y"), [(0, (NEVER_S - T) / 60, 0.5)]),
        (event([2], each="P1M"), [(0, 28 * 1440, 0.5)]),
        (event([2], start="0001-01-01"), [(0, 60, 0.5)]),
        (event([2], start="0001-01-01T00:00:00+05:00"), [(0, 60, 0.5)]),
        (event([2], start="2026-01-31T08:30:00-04:00"), [(30, 90, 0.5)]),
        (event([2], start="0001-01-01", each="PT0S"), []),
        (event([-0.02], kind="PRICE"), [(0, 60, -20)]),
        (event([150], kind="IMPORT_CAPACITY_LIMIT"), [(0, 60, 150)]),
    ],
)
def test_an_event_becomes_intervals(tmp_path, given_event, expected):
    book = opened(tmp_path)
    assert asked(book, given_event) == expected and not book.troubles


def test_an_intervals_own_period_wins_and_the_next_follows_it(tmp_path):
    given_event = event([1], [2], [3])
    given_event["intervals"][1]["intervalPeriod"] = {"start": "2026-01-31T14:00:00Z", "duration": "PT10M"}
    assert asked(opened(tmp_path), given_event) == [(0, 60, 0.25), (120, 130, 0.5), (130, 190, 1)]


def test_a_list_that_repeats_for_ever_is_found_years_later(tmp_path):
    found = asked(opened(tmp_path), event([1], [2], duration="P9999Y"), now=T + 3600 * 20001)
    assert found[0] == (60 * 20001, 60 * 20002, 0.5) and len(found) == 72


def test_now_and_a_random_start_are_fixed_once_even_through_a_restart(tmp_path):
    given_event = event([2], start="0001-01-01")
    given_event["intervalPeriod"]["randomizeStart"] = "PT10M"
    (first,) = asked(book := opened(tmp_path), given_event)
    book.save()
    assert 0 <= first[0] <= 10 and asked(opened(tmp_path), given_event, now=T + 900) == [first]


def test_a_damaged_file_is_refused_with_a_cure_or_gives_events_that_work(tmp_path):
    given_event = event([1], each="P1M", reportDescriptors=[{"payloadType": "DEMAND"}])
    asked(book := opened(tmp_path), given_event)
    book.entries["a"].sent[0] = 0
    book.save()
    whole, refusals = (tmp_path / "state.json").read_bytes(), []
    for place, byte in zip(range(len(whole)), cycle((b"9", b"1", b"\xff"))):
        (tmp_path / "state.json").write_bytes(whole[:place] + byte + whole[place + 1 :])
        try:
            book = opened(tmp_path)
        except InputError as error:
            refusals.append(str(error))
            continue
        assert len(book.entries) == 1
        json.dumps(book.intervals(T), allow_nan=False)
        for own in book.events.values():
            for request in own.wire.report_descriptors or ():
                reports.due(own, request, 0, NEVER_S)
    assert all(text.endswith(("are read again.", "Upgrade tcl-aggregator.")) for text in refusals)
    assert 0 < len(refusals) < len(whole)


@pytest.mark.parametrize("given_event", [event(["\ud800"]), event([1], targets=["\ud800"])])
def test_an_event_with_half_a_character_can_be_saved(tmp_path, given_event):
    found = asked(book := opened(tmp_path), given_event, event([2], name="b"))
    book.save()
    assert (0, 60, 0.5) in found and "b" in opened(tmp_path).events


def test_an_event_that_began_now_never_begins_again(tmp_path):
    book, given_event = opened(tmp_path), event([3], start="0001-01-01")
    assert [len(asked(book, given_event, now=T + 86400 * day)) for day in (0, 8, 9)] == [1, 0, 0]


def test_reports_of_an_endless_event_go_on_to_its_latest_intervals(tmp_path):
    request = {"payloadType": "DEMAND", "frequency": 1, "repeat": -1, "numIntervals": None}
    asked(book := opened(tmp_path), event([1], duration="P9999Y", reportDescriptors=[request]))
    own = book.events["a"]
    assert reports.due(own, own.wire.report_descriptors[0], 999, NEVER_S).time_s == T + 1000 * 3600


def test_priority_decides_only_a_conflict(tmp_path):
    listing = [
        event([1], name="none"),
        event([3], name="low", priority=5),
        event([70], kind="DISPATCH_SETPOINT", name="high", priority=0, each="PT10M"),
        event([90], kind="IMPORT_CAPACITY_LIMIT", name="limit", priority=9),
    ]
    asked(book := opened(tmp_path), *listing)
    events = events_in(json.dumps({"time": T, "intervals": book.intervals(T)}).encode(), "")
    assert [events.at(T + s, "shed_share", "kw").event for s in (0, 600)] == ["high", "low"]
    assert events.at(T, "limit_kw").value == 90


def test_other_programs_and_targets_are_left_out(tmp_path):
    book = opened(tmp_path, programs=["p"], targets=["north"])
    listing = [event([1], programID="q"), event([2], name="b", targets=["south"]), event([3], name="c")]
    assert asked(book, *listing) == [(0, 60, 1)]


def described(unit):
    return [{"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "DISPATCH_SETPOINT", "units": unit}]


@pytest.mark.parametrize(
    ("given_event", "program", "words"),
    [
        (event([5], kind="DISPATCH_SETPOINT_RELATIVE"), None, "DISPATCH_SETPOINT_RELATIVE is not supported"),
        (event([5], kind="DISPATCH_SETPOINT", payloadDescriptors=described("AMPS")), None, "is in AMPS"),
        (event([5], kind="DISPATCH_SETPOINT"), {"payloadDescriptors": described("PERCENT")}, "is in PERCENT"),
        (event([4]), None, "from 0 to 3"),
        (event([1.5]), None, "0, 1, 2 or 3"),
        (event([1], start="2026-01-31T12:00:00"), None, "no offset"),
        (event([1], each="an hour"), None, "not a duration"),
        (event([1], intervals=7), None, "intervals is missing, or of the wrong type"),
    ],
)
def test_what_is_not_supported_is_refused_aloud(tmp_path, given_event, program, words):
    book = opened(tmp_path)
    assert asked(book, given_event, program=program) == [] and words in book.troubles["a"]


def test_a_change_that_cannot_be_read_leaves_the_event_as_it_was(tmp_path):
    before = asked(book := opened(tmp_path), event([1]))
    assert asked(book, event([2], each="soon")) == before and "A change to" in book.troubles["a"]
    assert asked(book, event([2])) == [(0, 60, 0.5)] and asked(book) == []


@pytest.mark.parametrize(
    ("request_keys", "ended_h", "expected"),
    [
        ({}, None, [(4, [0, 1, 2, 3])]),
        ({}, 1.5, [(1.5, [0, 1])]),
        ({"numIntervals": 1, "repeat": -1}, None, [(1, [0]), (2, [1]), (3, [2]), (4, [3])]),
        ({"numIntervals": 3, "repeat": -1}, None, [(3, [0, 1, 2]), (4, [3])]),
        (
            {"startInterval": 1, "numIntervals": 2, "frequency": 1, "repeat": 2},
            None,
            [(2, [0, 1]), (3, [1, 2])],
        ),
        (
            {"historical": False, "startInterval": 0, "numIntervals": 2, "repeat": -1},
            None,
            [(0, [0, 1]), (2, [2, 3])],
        ),
    ],
)
def test_reports_fall_due_as_their_descriptor_says(tmp_path, request_keys, ended_h, expected):
    descriptors = [{"payloadType": "BASELINE", **request_keys}]
    asked(book := opened(tmp_path), event([1], [1], [1], [1], reportDescriptors=descriptors))
    own, found = book.events["a"], []
    ended_s = T + 3600 * ended_h if ended_h else NEVER_S
    while due := reports.due(own, own.wire.report_descriptors[0], len(found), ended_s):
        found.append(((due.time_s - T) / 3600, [span.interval.id for span in due.spans]))
    assert found == expected


ODD = st.sampled_from(
    [None, True, -1, 10**400, 1e308, "", "P0D", "-P9999Y", "PT0.001S", "9999-12-31T23:59:59Z", [], {}]
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 11), ODD), min_size=1, max_size=2))
def test_no_odd_value_stops_the_client(tmp_path_factory, changes):
    given_event = event([1], [2], reportDescriptors=[request := {"payloadType": "DEMAND"}])
    period, interval = given_event["intervalPeriod"], given_event["intervals"][0]
    places = [
        *((given_event, key) for key in ("duration", "priority", "targets", "id")),
        *((period, key) for key in ("start", "duration", "randomizeStart")),
        *((request, key) for key in ("numIntervals", "frequency", "startInterval")),
        (interval["payloads"][0]["values"], 0),
        (interval, "id"),
    ]
    for place, value in changes:
        places[place][0][places[place][1]] = value
    found = asked(book := opened(tmp_path_factory.getbasetemp() / "unwritten"), given_event)
    assert all(start < end and 0 <= share <= 1 for start, end, share in found)
    for own in book.events.values():
        due = reports.due(own, own.wire.report_descriptors[0], 0, NEVER_S)
        assert due is None or all(span.start_s < span.end_s for span in due.spans)
