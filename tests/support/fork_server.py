"""Loads the product and its compiled loops once, and forks a process for each call of `warm_python`.

Each program so gets a process of its own, with no plug-in or other state from any test.
"""

import atexit
import fcntl
import gc
import importlib
import marshal
import os
import pkgutil
import runpy
import select
import signal
import socket
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from pathlib import Path

_MOST_FILES = 64
_LIBRARIES = ("cvxpy", "plotly.graph_objects", "rich.progress", "scipy.stats")
_SCENARIOS = ({}, {"estimator.kind": "belief", "controller.kind": "zones"})  # which use every compiled loop


def warm_command(address):
    return [sys.executable, "-S", "-P", str(Path(__file__).with_name("warm_python.py")), address]


def start_workers_warm(address):
    from aggregator.solving import pool

    pool._WORKER = (*warm_command(address), "-m", "aggregator.solving.worker")


def load_everything(address):
    import aggregator
    from aggregator.core.plugins import load_entry_points

    for module in pkgutil.walk_packages(aggregator.__path__, "aggregator."):
        if not module.name.endswith(("__main__", ".worker")):
            with suppress(ImportError, aggregator.InputError):  # an extra that is not installed
                importlib.import_module(module.name)
    for name in _LIBRARIES:
        importlib.import_module(name)
    for keys in _SCENARIOS:
        aggregator.run_scenario("lfc", {"duration_s": 100, "warmup_s": 900, "compute.workers": 0, **keys})
    load_entry_points.cache_clear()
    start_workers_warm(address)
    gc.freeze()  # or each fork's collector would copy every page


def attend(client):
    """Run one program, tell its client how it ended, and kill it if the client goes first."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _, files, _, _ = socket.recv_fds(client, 1, _MOST_FILES)
    with client.makefile("rb") as request:
        arguments, folder, environment, numbers = marshal.load(request)
    if not (pid := os.fork()):
        client.close()
        os.setsid()
        take_over(dict(zip(numbers, files, strict=True)), folder, environment)
        run(arguments)
    for file in files:
        os.close(file)
    with suppress(OSError):
        client.sendall(b"%d\n" % pid)
    threading.Thread(target=kill_without, args=(client, pid), daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    with suppress(OSError):
        client.sendall(b"%d\n" % status)
    os._exit(0)


def kill_without(client, pid):
    select.select([client], [], [])
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


def take_over(files, folder, environment):
    aside = {
        number: fcntl.fcntl(file, fcntl.F_DUPFD, max(*files, *files.values()) + 1)
        for number, file in files.items()
    }
    for file in files.values():
        os.close(file)
    for number, file in aside.items():
        os.dup2(file, number)
        os.close(file)
    sys.stdin = sys.__stdin__ = os.fdopen(0, closefd=False)
    sys.stdout = sys.__stdout__ = os.fdopen(1, "w", closefd=False)
    sys.stderr = sys.__stderr__ = os.fdopen(2, "w", 1, errors="backslashreplace", closefd=False)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[1:1] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    tempfile.tempdir = None
    importlib.invalidate_caches()


def run(arguments):
    """As `python -m module …` or `python file …` does, but with no slow teardown of modules."""
    status = 0
    try:
        if arguments[0] == "-m":
            sys.argv, sys.path[0] = arguments[1:], os.getcwd()
            runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
        else:
            sys.argv, sys.path[0] = arguments, str(Path(arguments[0]).resolve().parent)
            runpy.run_path(arguments[0], run_name="__main__")
    except SystemExit as stop:
        status = stop.code or 0
    except BaseException:
        status = traceback.format_exc()
    if not isinstance(status, int):
        print(status, file=sys.stderr)
        status = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def serve(listener):
    """Until standard input closes, as it does however the tests end."""
    loaded = False
    while listener in select.select([listener, sys.stdin], [], [])[0]:
        if not loaded:  # only now, since many runs of a few tests start no process
            load_everything(listener.getsockname())
            signal.signal(signal.SIGCHLD, signal.SIG_IGN)
            loaded = True
        with listener.accept()[0] as client:
            if not os.fork():
                listener.close()
                attend(client)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
