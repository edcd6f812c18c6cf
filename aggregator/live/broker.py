"""A private Mosquitto on loopback."""

import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

from aggregator.core.errors import InputError

_START_S = 20.0


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def mosquitto() -> str:
    """Debian puts it in a folder that is not on a user's path."""
    if found := shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])):
        return found
    raise InputError(
        "Mosquitto is not installed. Run sudo apt-get install mosquitto, or brew install mosquitto."
    )


def start_broker(folder: Path, port: int, settings: str = "allow_anonymous true") -> subprocess.Popen:
    """Returns once it listens. Its settings and its log are in the `folder`."""
    path, log_path = folder / "mosquitto.conf", folder / "mosquitto.log"
    path.write_text(
        f"max_queued_messages 10000000\nset_tcp_nodelay true\nlistener {port} 127.0.0.1\n{settings}\n"
    )
    with log_path.open("ab") as log:
        broker = subprocess.Popen([mosquitto(), "-c", path], stdout=log, stderr=log, start_new_session=True)
    until = time.monotonic() + _START_S
    try:
        while broker.poll() is None and time.monotonic() < until:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return broker
            time.sleep(0.02)
        raise InputError(f"Mosquitto did not start. It said: {log_path.read_text(errors='replace')[-300:]}")
    except BaseException:
        stop_process(broker)
        raise


def stop_process(process: subprocess.Popen) -> None:
    process.terminate()
    try:
        process.wait(15)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
