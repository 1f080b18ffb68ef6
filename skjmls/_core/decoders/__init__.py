"""Kernels that search for the single best path."""
