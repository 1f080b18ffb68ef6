"""Division by totals that can be zero."""

from skjmls._core.types import Floats

# Added to a divisor, or before a logarithm, it keeps the result finite and changes no other.
NOT_ZERO = 1e-300


def shares_of(weights: Floats) -> Floats:
    """Scale the last axis to a sum of 1; weights that are all zero stay so."""
    return weights / (weights.sum(axis=-1, keepdims=True) + NOT_ZERO)
