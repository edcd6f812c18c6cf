"""Optimisation models: arrays in, a Pyomo or CVXPY model out."""
