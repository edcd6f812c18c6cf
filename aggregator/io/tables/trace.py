"""What a reader made of a file, noted as it reads, so that `aggregator inspect` shows no second opinion."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOTED: ContextVar[list[object] | None] = ContextVar("noted", default=None)


def trace(found: object) -> None:
    if (noted := _NOTED.get()) is not None:
        noted.append(found)


@contextmanager
def tracing() -> Iterator[list[object]]:
    """Collects, in order, the tables that are read, the columns that are used, and their times."""
    noted: list[object] = []
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)
