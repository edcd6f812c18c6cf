"""Scores, paired comparisons, solver trials and capacity."""
