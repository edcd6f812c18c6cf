"""Ctrl-C and requests to terminate. Both unwind the command, which closes its workers."""

import logging
import signal
import sys
import threading

_asked = threading.Event()


def listen() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)


def check() -> None:
    """Stop again, in case a library swallowed the interrupt or turned it into another error."""
    if _asked.is_set():
        raise KeyboardInterrupt


def _stop(number: int, frame: object) -> None:
    if not _asked.is_set():
        _asked.set()
        logging.disable()  # Pyomo logs an error for each expression that it was inside
        print("Stopped: earlier results are unchanged.", file=sys.stderr)
    raise KeyboardInterrupt
