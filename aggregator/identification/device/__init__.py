"""One thermostatic load's parameters (Burger and Moura)."""
