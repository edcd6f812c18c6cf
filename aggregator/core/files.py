"""Replacing files so that a failure leaves the earlier ones whole."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aggregator.core.errors import InputError


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot write here ({error.strerror}). Make room, or choose another place.")


@contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Yield a draft path for each path. The drafts take their places only once all are written."""
    drafts = [path.with_name(f".{path.name}.{os.getpid()}.draft") for path in paths]
    try:
        for path in paths:
            if path.is_dir():
                raise InputError(
                    f"{path} is a folder, where a file must go. Move it, or choose another place."
                )
        yield drafts
        with _uninterrupted():
            for draft, path in zip(drafts, paths, strict=True):
                draft.replace(path)
    except OSError as error:
        raise cannot_write(paths[0].parent, error) from None
    finally:
        for draft in drafts:
            if os.path.exists(draft):
                draft.unlink()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back, so that it cannot leave some files new and others old."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if caught:
        signal.raise_signal(signal.SIGINT)
