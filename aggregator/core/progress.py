"""How long work says how far it is."""

from collections.abc import Callable

Progress = Callable[[int, int], None]  # of the amount done, and the total


def silent(done: int, total: int) -> None:
    """The progress of work that nobody watches."""
