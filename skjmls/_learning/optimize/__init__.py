"""Local optimisation of a log density, and a race between starts."""
