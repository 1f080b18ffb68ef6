"""Poisson and Bernoulli outputs. Start at ``stand_in``, on which the Gaussian methods run."""
