"""Optimisation models: arrays in, a Pyomo or CVXPY model out. The public interface is `__all__`."""

import lazy_loader

# The names are in __init__.pyi. They load on first use, so that a MILP worker never imports CVXPY.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
