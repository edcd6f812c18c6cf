"""Ledva et al.'s estimators of a fleet's demand, and the fused feedback made from them."""
