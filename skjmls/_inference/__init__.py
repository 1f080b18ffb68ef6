"""Algorithms, one a file: a model and a series in, a named result out."""
