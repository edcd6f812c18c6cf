"""How loops are compiled. The machine code is kept on disk, so only the first run waits for it."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit` with a cache, or without one where there is nowhere to write it."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            _warn_of_no_cache()
            return njit(**options)(function)

    return decorate


@functools.cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "Compiled loops cannot be kept, since neither this install nor the home folder can be written to. "
        "Each run compiles them again. To keep them, set NUMBA_CACHE_DIR to a folder that you can write to.",
        stacklevel=1,
    )


kernel = compiled(error_model="numpy", no_cfunc_wrapper=True)
# For functions that only kernels call: a Python entry point would double the time to compile them.
inner = njit(error_model="numpy", no_cfunc_wrapper=True, no_cpython_wrapper=True)
