"""Deterministic passes back over the rows, and the moments that they leave."""
