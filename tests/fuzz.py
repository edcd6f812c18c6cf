"""Fuzz the readers with atheris: `python tests/fuzz.py tables|times|settings [libFuzzer's flags]`.

An input that breaks one is saved as crash-*. Make a test of it in tests/io/test_any_bytes.py.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parent / "support"))
with atheris.instrument_imports(include=["aggregator.io", "aggregator.core.settings"]):
    import numpy as np
    from any_reader import SAMPLES, SETTINGS, WAYS, read_as_settings, read_every_way

    from aggregator.core.errors import InputError
    from aggregator.io.tables.reader import read_table
    from aggregator.io.times.columns import find_time_columns
    from aggregator.io.times.timeline import read_times


def tables(path):
    """The first byte picks the reader, and the rest is the file."""
    if data := path.read_bytes():
        path.write_bytes(data[1:])
        read_every_way(path, None, None, [WAYS[data[0] % len(WAYS)]])


def times(path):
    for timezone in (None, "Europe/Berlin"):
        with contextlib.suppress(InputError):
            table = read_table(path)
            seconds = read_times(table, find_time_columns(table) or [0], None, timezone).seconds
            assert seconds[0] == 0 and (np.diff(seconds) > 0).all() and np.isfinite(seconds).all()


if __name__ == "__main__":
    read, samples = {
        "tables": (tables, [chr(way) + sample for way in range(len(WAYS)) for sample in SAMPLES]),
        "times": (times, SAMPLES),
        "settings": (read_as_settings, SETTINGS),
    }[sys.argv[1]]
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as corpus, tempfile.TemporaryDirectory() as folder:
        for number, sample in enumerate(samples):
            Path(corpus, str(number)).write_text(sample, encoding="utf-8")
        path = Path(folder, "input")

        def one(data):
            path.write_bytes(data)
            read(path)

        atheris.Setup([sys.argv[0], corpus, "-max_total_time=300", "-timeout=20", *sys.argv[2:]], one)
        atheris.Fuzz()
