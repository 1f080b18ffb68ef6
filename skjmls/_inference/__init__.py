"""Algorithms, in a folder for each job: a model and a series in, a named result out."""
