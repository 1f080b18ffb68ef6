"""Maximum likelihood for the named parameters of a ``ParametricJMLS``; start at ``fit``."""
