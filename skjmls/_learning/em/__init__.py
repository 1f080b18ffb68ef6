"""Expectation-maximisation: the problem, its E-step and M-step, and particle SAEM."""
