"""Checks on the data: an input that contradicts the others is set aside, and teaches nothing."""
