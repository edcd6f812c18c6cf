"""A plug-in's digest changes with what it does, and with nothing else."""

import subprocess

import pytest
from processes import WARM_PYTHON

pytestmark = pytest.mark.slow

SCRIPT = """
import ctypes, functools, os, sqlite3, sys, threading
import numba, scipy
sys.path.append("elsewhere")
import helper
from far import scaled
from aggregator.controllers import Controller
from aggregator.core.fingerprint import code_digest

HELD = open("log", "a"), sqlite3.connect(":memory:"), threading.Lock(), ctypes.CDLL(None).abs
quick = numba.njit(lambda x: 2 * x)
kept = functools.cache(lambda: os.environ["KEPT"])

class Mine(Controller):
    class Settings(Controller.Settings):
        gain: float = 1.0

    model_gain = 1.0

    def decide(self, situation):
        import late
        return HELD, quick(1), kept(), scaled(helper.GAIN), scipy.cluster.vq, {"a", "b", "c"}

exec(sys.argv[1])
print(code_digest(Mine))
"""
FILES = {
    "helper.py": "import time\nSTARTED = time.time()\nGAIN = 1\n",
    "late.py": "import later\n",
    "later.py": "x = 1\n",
    "elsewhere/far.py": "def scaled(x):\n    return 1 * x\n",
}


def digest(folder, then="", files=FILES):
    (folder / "elsewhere").mkdir(parents=True, exist_ok=True)
    for name, text in {"script.py": SCRIPT, **files}.items():
        (folder / name).write_text(text)
    return subprocess.check_output([*WARM_PYTHON, "script.py", then], cwd=folder, text=True)


def test_it_is_the_same_in_another_process_and_folder(tmp_path):
    assert digest(tmp_path / "one") == digest(tmp_path / "other", "import scipy.cluster.vq")


def test_each_edit_and_each_value_that_it_uses_changes_it(tmp_path):
    changes = ["", "helper.GAIN = 2", "Mine.model_gain = 2.0", "quick = numba.njit(lambda x: 3 * x)"]
    found = [digest(tmp_path, change) for change in changes]
    for name in ("later.py", "elsewhere/far.py"):
        found.append(digest(tmp_path / name[:3], files=FILES | {name: FILES[name].replace("1", "2")}))
    assert len(set(found)) == len(found)
