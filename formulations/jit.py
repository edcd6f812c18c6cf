"""How loops are compiled. The machine code is kept on disk, so only the first run waits for it."""

from numba import njit

kernel = njit(cache=True, error_model="numpy", no_cfunc_wrapper=True)
# For functions that only kernels call: a Python entry point would double the time to compile them.
inner = njit(error_model="numpy", no_cfunc_wrapper=True, no_cpython_wrapper=True)
