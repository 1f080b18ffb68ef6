"""Draws of a model's parameters. ``chains`` samples a ``Posterior``, of ``arrays`` or ``named``."""
