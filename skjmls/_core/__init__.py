"""Compiled recursions on arrays. Nothing here knows of models or scikit-learn.

``rows`` turns a system and a series into one table entry per row and mode; every other
module reads that table. ``kalman.step``, ``backward.step_back`` and ``hmm`` are the only
copies of their recursions.

A Gaussian *belief* is an ``(n + 1, padded(n))`` array: the covariance, then the mean as
the last row. Kernels allocate nothing and draw nothing: a Python wrapper beside each
one owns the memory, and its caller owns the random numbers.
"""
