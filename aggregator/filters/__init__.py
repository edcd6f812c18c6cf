"""Kalman, extended and unscented filters, each written once and batched over leading axes."""
