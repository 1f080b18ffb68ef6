"""Maximum likelihood: the E-step, the M-step, starting points and the loops around them.

Parameters are held as a ``System`` in standardised units, and become a model only at the end.
"""
