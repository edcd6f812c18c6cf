"""Time and memory to read a synthetic 2-second signal, and a year of prices, each at two sizes."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from support.common import arguments, hardware, print_table, require
from support.release import FIRST_RELEASE, run_on

# Each file is read in a process of its own, so that the peak memory is that file's.
READER = """
import json, resource, sys, time
from aggregator.io.formats.signal import SignalFile, read_signal
def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
before_mb, began = peak_mb(), time.process_time()
values = read_signal(SignalFile(file=sys.argv[1]), 2, int(sys.argv[2])).values
print(json.dumps([time.process_time() - began, peak_mb() - before_mb, values[-1]]))
"""
BOTH = """
import time
try:
    from aggregator.io.formats.signal import SignalFile, read_signal
except ImportError:
    from aggregator.io._signal import SignalFile, read_signal
began = time.process_time()
values = read_signal(SignalFile(file=given[0]), 2, given[1]).values
found = [time.process_time() - began, values.tolist()]
"""
PRICES = """
import time
from aggregator.core.calendar import Calendar
from aggregator.planning.market import MarketKeys, read_market
keys = MarketKeys(energy_prices=given[0], area="HUB_7")
before_mb, began = peak_mb(), time.process_time()
prices = read_market(keys, 3600.0 * given[1], Calendar(), []).tariff.energy_price
found = [time.process_time() - began, peak_mb() - before_mb, prices.tolist()]
"""
FIRST_DAY = np.datetime64("2021-01-01")


def write_rows(path, days, clocks, values):
    with open(path, "w") as file:
        file.write("time,signal\n")
        for day in range(days):
            date = str(FIRST_DAY + day)
            file.writelines(f"{date} {clock},{value}\n" for clock, value in zip(clocks, values, strict=True))


def write_sheet(path, days, clocks, values):
    with open(path, "w") as file:
        file.write("".join(f",{FIRST_DAY + day}" for day in range(days)) + "\n")
        file.writelines(f"{clock}{f',{value}' * days}\n" for clock, value in zip(clocks, values, strict=True))


def write_workbook(path, days, clocks, values):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append([None, *((FIRST_DAY + day).item() for day in range(days))])
    for clock, value in zip(clocks, values, strict=True):
        sheet.append([clock, *[float(value)] * days])
    book.save(path)


def against_release(path, samples, turns):
    """The two take turns, so that a slow spell falls on both."""
    runs = [[run_on(commit, BOTH, [path, samples]) for commit in (FIRST_RELEASE, None)] for _ in range(turns)]
    require(
        "The number of values that the release reads otherwise",
        np.sum(np.not_equal(runs[0][0][1], runs[0][1][1])),
        most=0,
    )
    then_s, now_s = np.median([[cpu_s for cpu_s, _ in pair] for pair in runs], axis=0)
    return [then_s, now_s, then_s / now_s]


def write_prices(path, days, places):
    """As gridstatus writes them. Returns the hourly prices of the place that is read."""
    times = pd.date_range("2024", periods=96 * days + 1, freq="15min", tz="America/New_York").astype(str)
    values = np.random.default_rng(0).uniform(-20, 200, (96 * days, places)).round(2)
    with open(path, "w") as file:
        file.write("Time,Interval Start,Interval End,Market,Location,Location Type,LMP\n")
        for begin, end, row in zip(times, times[1:], values, strict=False):
            lead = f"{begin},{begin},{end},REAL_TIME_15_MIN"
            file.writelines(f"{lead},HUB_{place},Hub,{value}\n" for place, value in enumerate(row))
    return values[:, 7].reshape(-1, 4).mean(axis=1)


def prices(quick):
    rows, year = [], 10 if quick else 366
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        for days, places in ((year, 10), (year // 10, 100), (year, 100))[: 1 if quick else None]:
            expected = write_prices(path, days, places)
            cpu_s, memory_mb, found = run_on(None, PRICES, [path, len(expected)])
            require("The largest error in an hour's price", np.abs(found - expected).max(), most=1e-6)
            rows.append([days, places, os.path.getsize(path) / 1e6, cpu_s, memory_mb])
    headers = ["Days", "Places", "File (MB)", "CPU (s)", "Memory (MB)"]
    print_table(f"Reading 15-minute prices ({hardware()})", headers, rows)
    for days, places, *smaller in rows[:-1]:
        size, *costs = np.divide(rows[-1][2:], smaller)
        what = f"Over {days} days of {places} places, the growth of time or memory over that of the file"
        require(what, max(costs) / size, most=1.2)


def signal(quick):
    month, samples = (1, 2000) if quick else (31, 43200)
    clocks = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(0, 2 * samples, 2)]
    values = [f"{value:.6f}" for value in np.random.default_rng(0).uniform(-1, 1, samples)]
    cases = [
        ("CSV, time and value", write_rows),
        ("CSV, a column a day", write_sheet),
        (".xlsx, a column a day", write_workbook),
    ]
    rows, gains = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "signal"
        for layout, write in cases:
            first = None
            for days in (month, 10 * month):
                write(path, days, clocks, values)
                command = [sys.executable, "-c", READER, path, str(samples)]
                cpu_s, memory_mb, last = json.loads(subprocess.check_output(command))
                require(f"{layout}: the error in the last value", abs(last - float(values[-1])), most=0)
                first = first or (cpu_s, max(memory_mb, 1))
                size_mb = os.path.getsize(path) / 1e6
                ratios = cpu_s / first[0], memory_mb / first[1]
                rows.append([layout, days * samples, size_mb, cpu_s, memory_mb, *ratios])
                if days == month and (write is write_workbook or not quick):
                    gains.append([layout, *against_release(path, samples, 1 if quick else 3)])
    headers = ["Layout", "Samples", "File (MB)", "CPU (s)", "Memory (MB)", "Time ratio", "Memory ratio"]
    print_table(f"Reading a signal ({hardware()})", headers, rows)
    print_table(
        "A month, against the release", ["Layout", f"{FIRST_RELEASE} (s)", "Now (s)", "Times as fast"], gains
    )


PARTS = {part.__name__: part for part in (signal, prices)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    for part in options.only:
        PARTS[part](options.quick)
