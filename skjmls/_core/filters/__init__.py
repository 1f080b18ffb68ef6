"""Kernels that look only at the past."""
