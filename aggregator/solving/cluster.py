"""A Dask cluster: connecting to one, and using it as a pool."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from aggregator.core.errors import InputError, missing_extra
from aggregator.core.plugins import pack
from aggregator.core.version import __version__
from aggregator.solving.pool import Lost

_PATIENCE_S = 5


def connect(address: str) -> Any:
    """A client of a scheduler that has workers, all of which run this release."""
    try:
        from distributed import Client, Security
    except ImportError:
        raise missing_extra("compute.scheduler", "cluster") from None
    if address.startswith("tls://") and not Security().tls_ca_file:  # Dask would hang, then raise as it ends
        raise InputError(
            f"compute.scheduler: {address} needs certificates. Set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, and "
            "the client's CERT and KEY, as docs/scale.md shows."
        )
    try:
        client = Client(address, timeout=_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"compute.scheduler: no Dask scheduler answers at {address} ({str(error)[:100]}). Start one with "
            "`dask scheduler --host 127.0.0.1`, or remove the key to compute on this machine."
        ) from None
    try:
        _check_workers(client, address)
    except BaseException:
        client.close()
        raise
    return client


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=2 * _PATIENCE_S)
    except TimeoutError:
        raise InputError(
            f"compute.scheduler: {address} has no workers. Start one with `dask worker {address}`."
        ) from None
    # A lambda travels by value, so it also runs where this package is absent.
    found = client.run(lambda: __import__("aggregator").__version__, on_error="return")
    if odd := [worker for worker, version in found.items() if version != __version__]:
        raise InputError(f"The Dask worker at {odd[0]} lacks tcl-aggregator {__version__}. Install it there.")


def _unpacked_call(packed: bytes) -> Any:
    try:
        function, argument = pickle.loads(packed)
    except ImportError as error:
        raise InputError(
            f"A Dask worker lacks {error.name}, which a plug-in needs. Install it there."
        ) from None
    return function(argument)


def submit(client: Any, function: Callable[[Any], Any], argument: Any, **where: Any) -> Any:
    """As bytes, since Dask would search the argument for tasks and rebuild its dataclasses."""
    return client.submit(_unpacked_call, pack((function, argument)), pure=False, **where)


class Cluster:
    """A pool on Dask. The scheduler runs a lost worker's calls again elsewhere."""

    def __init__(self, address: str) -> None:
        self._client = connect(address)
        self.size = sum(self._client.nthreads().values())

    def run(
        self, function: Callable[[Any], Any], items: Sequence[Any], within_s: float = math.inf
    ) -> Iterator[tuple[int, Any]]:
        from distributed import as_completed

        positions = {submit(self._client, function, item): position for position, item in enumerate(items)}
        for future in as_completed(list(positions), loop=self._client.loop):
            try:
                result = future.result()
            except Exception as error:  # the call's own, or Dask's for a lost worker or scheduler
                result = error if future.status == "error" else Lost("the cluster dropped it")
            yield positions.pop(future), result

    def close(self) -> None:
        self._client.close()
