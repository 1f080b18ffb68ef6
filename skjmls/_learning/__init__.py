"""Maximum likelihood. Start at ``fit``, which prepares, initialises, optimises and reports.

Parameters are held as a ``System`` in standardised units, and become a model only at the end.
"""
