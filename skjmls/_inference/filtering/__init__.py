"""Estimates from the earlier rows alone, for a series or a stream."""
