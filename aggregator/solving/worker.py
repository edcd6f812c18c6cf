"""A worker process: run the calls that arrive on a socket, and end when the parent does."""

import contextlib
import os
import pickle
import shutil
import signal
import socket
import sys
import tempfile
import threading


def _end_with_parent() -> None:
    """Standard input closes however the parent ends, even while a call is running here."""
    os.read(0, 1)
    shutil.rmtree(tempfile.gettempdir(), ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    channel = socket.socket(fileno=int(sys.argv[1]))
    tempfile.tempdir = sys.argv[2]
    if sys.platform == "linux":
        # Otherwise a worker that wakes up pushes the parent aside before it has fed the others.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    watcher = threading.Thread(target=_end_with_parent)
    watcher.start()
    calls = channel.makefile("rb")
    try:
        while True:
            packed = pickle.load(calls)
            try:
                function, argument = pickle.loads(packed)
                result = function(argument)
            except ValueError as error:  # the caller decides what a failure means
                result = error
            except Exception as error:  # a solver's own may not survive pickling
                result = RuntimeError(f"{type(error).__name__}: {error}")
            channel.sendall(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
    except (EOFError, OSError):
        watcher.join()
    except BaseException as error:
        print(f"A worker failed: {error!r}", file=sys.stderr, flush=True)
        os._exit(1)


if __name__ == "__main__":
    main()
