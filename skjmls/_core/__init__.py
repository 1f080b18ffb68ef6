"""Compiled recursions on arrays. Nothing here knows of models or scikit-learn.

``table.tabulate`` turns a system and a series into one entry per row and mode, laid out as
``table.rows`` describes; the kernels read that table. In ``recursions``, ``kalman.step``,
``backward.step_back`` and ``hmm`` are the only copies of theirs.

A Gaussian *belief* is an ``(n + 1, padded(n))`` array: the covariance, then the mean as
the last row. Kernels allocate nothing and draw nothing: a Python wrapper beside each
one owns the memory, and its caller owns the random numbers.
"""
