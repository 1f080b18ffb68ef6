"""Linearise a model's functions, for the linear recursions. Start at ``cubature``."""
