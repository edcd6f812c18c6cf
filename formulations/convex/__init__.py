"""The Kalman, mirror descent and Fixed Share updates as convex programs (Ledva et al.)."""
