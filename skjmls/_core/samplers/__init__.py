"""Kernels that draw mode paths and states."""
