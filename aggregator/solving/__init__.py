"""MILP solver back ends, and the processes that run them."""
