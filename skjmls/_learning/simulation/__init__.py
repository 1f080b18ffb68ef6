"""The fit for ``focus="simulation"``. Start at ``fit``."""
