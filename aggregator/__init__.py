"""Frequency control with fleets of thermostatic loads.

The public interface is the `__all__` of this package and of `estimators`, `controllers`, `devices`,
`plants`, `grids` and `markets`. Everything else may change.
"""

import lazy_loader

from aggregator.core.version import __version__ as __version__

# The names are in __init__.pyi. They load on first use, so that `--help` and the workers start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
