"""Estimates from all the rows; start at ``choose_smoother``."""
