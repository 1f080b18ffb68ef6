"""Guess the modes before the fit proper, from a plain switching regression that is quick to fit."""
