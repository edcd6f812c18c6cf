"""Starting processes, and watching them."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import fork_server
import psutil

# The command that starts Python with the product already loaded. A test of how a process starts, or of what
# it inherits, uses `sys.executable`.
WARM_PYTHON = [sys.executable]


@contextmanager
def warm_starts():
    """Within this, `WARM_PYTHON` and the product's workers are forked from a server."""
    with TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := str(Path(folder, "socket")))
        listener.listen(64)
        command = [sys.executable, fork_server.__file__, str(listener.fileno())]
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "start_new_session": True}
        with subprocess.Popen(command, pass_fds=[listener.fileno()], **options) as server:
            listener.close()  # so that a call fails, and does not hang, if the server has died
            WARM_PYTHON[:] = fork_server.warm_command(address)
            fork_server.start_workers_warm(address)
            yield
            server.kill()


def wait_for(condition, seconds=180, every_s=0.02):
    until = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < until, "it never happened"
        time.sleep(every_s)
    return found


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def workers_of(pid=None):
    children = [child for child in psutil.Process(pid).children() if not is_gone(child)]
    return [child for child in children if "aggregator.solving.worker" in child.cmdline()]


def start(*arguments, cwd, cold=False):
    command = [*([sys.executable] if cold else WARM_PYTHON), "-m", "aggregator", *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
