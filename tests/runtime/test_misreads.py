"""What a caller passes is read as it was meant, or the caller is told."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from house import Houses, drive, fleet_frame

from aggregator import Aggregator, Fleet, InputError

FRAME = fleet_frame(8, 2).assign(load=list("abcdefgh"), substation=["North", "South"] * 4)
ON = np.arange(8) < 3


def reported(temperature_c=None, on=ON, frame=FRAME):
    steering = Aggregator(Fleet.from_frame(frame), estimator="predictor", feedback="meter", learning="off")
    steering.report(frame["setpoint_c"].to_numpy() if temperature_c is None else temperature_c, on)
    return steering


@pytest.mark.parametrize(
    "labels", [["South", "Nroth"], ["south", "north"], ["South ", "North"], ["North", "North"]]
)
def test_labels_that_would_put_a_value_at_another_name_are_refused(labels):
    readings = pd.Series([5.0, 20.0], labels)
    with pytest.raises(InputError, match=r"substation_kw is labelled .* has no '(North|South)'.*to_numpy"):
        reported().step(20, 5, readings)
    assert reported().step(20, 5, readings.to_numpy()) == reported().step(20, 5, [5.0, 20.0])


def test_other_partial_matches_go_by_position_with_a_warning():
    expected = reported().step(20, 5, [5.0, 20.0])
    with pytest.warns(UserWarning, match="has no 'South'. It is read by position") as caught:
        assert reported().step(20, 5, pd.Series([5.0, 20.0], ["North", "Suoth"])) == expected
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="on is labelled .* has no '0'"):
        reported(on=pd.Series(ON, np.arange(1, 9)), frame=FRAME.assign(load=range(8)))


@pytest.mark.filterwarnings("error")
def test_unrelated_labels_go_by_position_in_silence():
    assert reported().step(20, 5, pd.Series([5.0, 20.0], ["x", "y"])) == reported().step(20, 5, [5.0, 20.0])


@pytest.mark.filterwarnings("ignore:.*ambient_c")
def test_rows_in_a_list_keep_their_labels_and_masks():
    true_c, hidden = FRAME["setpoint_c"].to_numpy() + 0.1, np.arange(8) == 2

    def believed_c(row):
        steering = reported([row, row], [ON, ON])
        steering.step(20, 5)
        return steering.estimate.temperature_c.tolist()

    assert believed_c(pd.Series(true_c, FRAME["load"])[::-1]) == believed_c(true_c)
    masked = np.ma.array(np.where(hidden, 0.0, true_c), mask=hidden)
    assert believed_c(masked) == believed_c(np.where(hidden, np.nan, true_c))


def test_a_first_report_with_no_values_is_queried():
    with pytest.warns(UserWarning, match="first report holds no temperature"):
        reported(np.full(8, np.nan), np.full(8, np.nan))


@pytest.fixture
def threads():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(2) as pool:
        yield pool
    sys.setswitchinterval(before)


def test_calls_from_two_threads_take_turns(threads):
    shared = reported()
    alone = copy.deepcopy(shared)
    expected = [repr(alone.step(20, 5, [5.0, 20.0])) for _ in range(60)]
    found = threads.map(lambda _: repr(shared.step(20, 5, [5.0, 20.0])), range(60))
    assert sorted(found) == sorted(expected)


def test_two_aggregators_in_two_threads_leave_each_other_alone(threads):
    def run(loads):
        frame = fleet_frame(loads, 2)
        with Aggregator(Fleet.from_frame(frame), workers=0, always_solve=True, deadline_s=600) as steering:
            return drive(steering, Houses(frame), 20)[0].tolist(), steering.solves

    assert list(threads.map(run, (12, 14))) == [run(12), run(14)]
