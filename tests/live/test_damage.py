"""Odd numbers in messages, and damage to the files that the live programs keep."""

import datetime as dt
import json
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
from house import fleet_frame
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator import Fleet, InputError
from aggregator.live.gateway.holds import Holds
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.openadr.book import Book
from aggregator.live.openadr.settings import OpenAdrKeys
from aggregator.live.payloads import Wishes
from aggregator.live.service.commitments import Commitments
from aggregator.live.service.control import Control
from aggregator.live.service.folder import last_checkpoint
from aggregator.live.service.ledger import Ledger
from aggregator.live.service.messages import FIELDS, Reader
from aggregator.live.service.record import Record, Step
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.stretch import review
from aggregator.planning.market import MarketKeys

FLEET = Fleet.from_frame(fleet_frame())
NUMBERS = st.one_of(
    st.floats(), st.integers(), st.sampled_from([10**400, -(10**400), 5e-324, True, "1", None])
)
SOUND = {
    "events": {"start": 0, "end": 10, "kw": 1},
    "forecast": {"time": 0, "ambient_c": 1},
    "prices": {"time": 0, "duration_s": 60, "energy_price": 1},
}


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.sampled_from(list(FIELDS)), st.data())
def test_any_number_is_taken_or_dropped(kind, data):
    reader = Reader(FLEET, "tcl", False, notices := Notices())
    entry = {"time": 0} | data.draw(st.dictionaries(st.sampled_from(["time", *FIELDS[kind]]), NUMBERS))
    _, rows = reader.read(Message(reader.topic_of(kind, 0), json.dumps(entry).encode()))
    assert len(rows) + sum(notices.summary()["dropped"].values()) == 1 and not np.isinf(rows).any()


def commitments_in(folder, notices=None):
    return Commitments(ServiceKeys(fleet="", state=str(folder)), notices or Notices())


def send(commitments, topic, entry):
    value = {"time": 0, "intervals": [entry]} if topic == "events" else entry
    commitments.take(Message(f"tcl/{topic}", json.dumps(value).encode()))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(list(SOUND)), st.integers(0, 1), NUMBERS)
def test_what_is_taken_on_any_topic_can_be_saved_and_read_again(tmp_path_factory, topic, place, value):
    commitments = commitments_in(folder := tmp_path_factory.mktemp("state"))
    send(commitments, topic, SOUND[topic] | {list(SOUND[topic])[-place]: value})
    commitments.save(0.0)
    assert commitments_in(folder).events.intervals == commitments.events.intervals


def filled(folder, steps, kept=10_000, payload=b"{}"):
    with closing(Record(folder, kept, Notices())) as record:
        for k in range(steps):
            step = Step(
                k + 1, 10.0 * k, 10.0, "following", [[0.1, 0.9]], False, 9.0, 10.0, 2.0, metered_kw=9.0
            )
            record.add(step, [Message("tcl/weather", payload)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["record.sqlite", "commitments.json"])
def test_a_changed_byte_gives_a_clear_error_or_none(tmp_path, name):
    filled(tmp_path, 5)
    commitments = commitments_in(tmp_path)
    for topic, entry in SOUND.items():
        send(commitments, topic, entry)
    commitments.save(0.0)
    whole, rng, opened = (tmp_path / name).read_bytes(), np.random.default_rng(0), 0
    for place in rng.choice(np.flatnonzero(list(whole)), 80):
        for path in tmp_path.glob("record.sqlite-*"):
            path.unlink()
        (tmp_path / name).write_bytes(whole[:place] + rng.bytes(1) + whole[place + 1 :])
        with suppress(InputError), closing(Record(tmp_path, 100, Notices())) as record:
            commitments_in(tmp_path)
            opened += len(list(record.since(0))) == 5
    assert 0 < opened < 80


def test_a_hold_of_no_known_kind_is_damage(tmp_path):
    path = tmp_path / "holds.json"
    holds = Holds(FLEET, str(path), Notices())
    holds.wish(0, Wishes(np.nan, np.nan, kind=2.0), 600.0)
    holds.advance(0.0)
    path.write_text(path.read_text().replace("2.0", "7.0"))
    with pytest.raises(InputError, match="is damaged"):
        Holds(FLEET, str(path), Notices())


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (Path.mkdir, "cannot be read"),
        (lambda path: path.write_text(""), "is damaged"),
        (lambda path: path.write_text("[" * 100_000), "is damaged"),
        (lambda path: path.write_text('{"version": 2}'), "Upgrade"),
    ],
)
def test_each_program_says_what_is_wrong_with_its_file(tmp_path, spoil, words):
    client = OpenAdrKeys(server={"url": "http://127.0.0.1"}, state=str(tmp_path / "openadr.json"))
    for name, start in {
        "checkpoint.json": lambda: last_checkpoint(tmp_path, {}),
        "commitments.json": lambda: commitments_in(tmp_path),
        "holds.json": lambda: Holds(FLEET, str(tmp_path / "holds.json"), Notices()),
        "openadr.json": lambda: Book(client),
    }.items():
        spoil(tmp_path / name)
        with pytest.raises(InputError, match=f"{name}.* {words}"):
            start()


def control_in(folder, **options):
    keys = ServiceKeys(
        fleet="", state=str(folder), ambient_c=5, aggregator={"estimator": "predictor", **options}
    )
    record, commitments = Record(folder, 100, notices := Notices()), commitments_in(folder)
    return Control(keys, FLEET, record, commitments, Ledger(keys, record, commitments, notices), notices)


def write_a_checkpoint(folder, **options):
    with closing(control_in(folder, **options)) as control:
        control.inbox.take(Message("tcl/load/house 0", b'{"time": 10, "on": 1, "temperature_c": 21}'))
        control.step(10.0, 1)
        control.save()


def test_a_damaged_index_does_not_cost_the_checkpoint(tmp_path):
    write_a_checkpoint(tmp_path)
    whole = (tmp_path / "checkpoint.json").read_text()
    (tmp_path / "checkpoint.json").write_text(whole.replace("-a.npz", "-q.npz"))
    with pytest.raises(InputError, match="--relearn"):
        control_in(tmp_path)
    (tmp_path / "checkpoint.json").write_text(whole)
    with closing(control_in(tmp_path)) as control:
        assert control.begun


def test_a_time_among_the_options_is_not_taken_for_a_change(tmp_path, caplog):
    start = dt.datetime(2026, 1, 15, 6, tzinfo=dt.UTC)
    write_a_checkpoint(tmp_path, start=start)
    with caplog.at_level("INFO", "aggregator.live"), closing(control_in(tmp_path, start=start)) as control:
        assert control.begun and "have changed" not in caplog.text


def test_damaged_bands_block_neither_the_service_nor_its_review(tmp_path):
    filled(tmp_path, 3)
    with closing(sqlite3.connect(tmp_path / "record.sqlite")) as db, db:
        db.execute("UPDATE steps SET bands = cast(x'5b5b302eff' AS TEXT) WHERE number = 3")
    with closing(Record(tmp_path, 100, notices := Notices())) as record:
        assert record.last().bands == [[0, 1]] and "damaged" in notices.summary()["warnings"][0]
    assert (
        review(tmp_path / "record.sqlite", None, None, MarketKeys.model_validate({}), None).summary["steps"]
        == 3
    )


def test_a_lower_retention_frees_the_disk(tmp_path):
    filled(tmp_path, 40, payload=50_000 * b"x")
    with closing(Record(tmp_path, 4, Notices())) as record:
        record.shrink()
        assert len(list(record.since(0))) == 4
    assert (tmp_path / "record.sqlite").stat().st_size < 6 * 50_000


def test_a_released_record_keeps_its_rows_through_the_migration(tmp_path):
    (old,) = (Path(__file__).parents[1] / "released/0.2.0/service").rglob("record.sqlite")
    path, market = shutil.copy(old, tmp_path), MarketKeys.model_validate({})
    before = review(Path(path), None, None, market, None).summary
    Record(tmp_path, 10_000, Notices()).close()
    after = review(Path(path), None, None, market, None).summary
    assert before["scored_steps"] and before["committed_kwh"] and json.dumps(after) == json.dumps(before)
