"""Runs on an earlier commit, taken from this repository's history, beside runs on the working tree."""

import hashlib
import inspect
import io
import json
import os
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from support.common import KEPT, NO_DATA, ROOT

FIRST_RELEASE = "f5bb26c"
RELEASE = "04cac41"  # the latest
_FOLDERS: list[TemporaryDirectory] = []  # until the script ends


@cache
def tree(commit: str | None) -> Path:
    """A folder that holds this commit, or with None the working tree."""
    if commit is None:
        return ROOT
    try:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"Commit {commit} is not in this copy's history. Use a full clone.")
        raise SystemExit(NO_DATA) from None
    _FOLDERS.append(folder := TemporaryDirectory())
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return Path(folder.name)


def peak_mb() -> float:
    """This process's peak memory, on Linux. `getrusage` would count its parent's too."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6


def result_on(commit: str | None, program: str, given: Any) -> Any:
    """As `run_on`, for what is not timed. An earlier commit's result is kept in the folder of shared runs."""
    if commit is None or KEPT is None:
        return run_on(commit, program, given)
    key = hashlib.sha256(json.dumps([commit, program, given], default=str).encode()).hexdigest()
    if not (path := KEPT / f"{commit}-{key[:20]}.json").exists():
        text = json.dumps(run_on(commit, program, given))
        KEPT.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def run_on(commit: str | None, program: str, given: Any) -> Any:
    """Run a program in a fresh process. It finds `given`, and leaves `found`; both are plain data.

    It may call `peak_mb()`.
    """
    lead = f"import json, sys\n{inspect.getsource(peak_mb)}\ngiven = json.load(sys.stdin)"
    whole = f"{lead}\n{program}\nprint(json.dumps(found))"
    done = subprocess.run(
        [sys.executable, "-c", whole],
        input=json.dumps(given, default=str),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        cwd=tree(commit),
        env=os.environ | {"PYTHONPATH": str(tree(commit))},
    )
    return json.loads(done.stdout.splitlines()[-1])
