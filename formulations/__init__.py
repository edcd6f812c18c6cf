"""Optimisation models: arrays in, a Pyomo or CVXPY model out.

The names in `__all__` are the public interface. Modules that start with an underscore are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # so that editors and type checkers know the names
    from formulations._fixed_share import FixedShare as FixedShare
    from formulations._fixed_share import WeightRule as WeightRule
    from formulations._kalman import KalmanCorrection as KalmanCorrection
    from formulations._mirror_descent import MirrorDescent as MirrorDescent

# Loaded on first use, so that a MILP worker never imports CVXPY.
_HOMES = {
    "FixedShare": "_fixed_share",
    "KalmanCorrection": "_kalman",
    "MirrorDescent": "_mirror_descent",
    "WeightRule": "_fixed_share",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'formulations' has no attribute {name!r}")
    return getattr(import_module(f"formulations.{_HOMES[name]}"), name)
