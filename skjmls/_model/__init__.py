"""Immutable models: validation, defaults, simulation and files."""
