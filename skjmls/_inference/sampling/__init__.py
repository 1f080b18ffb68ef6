"""Markov chains on mode paths; start at ``mcmc``."""
