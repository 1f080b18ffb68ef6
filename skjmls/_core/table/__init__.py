"""A model's arrays and a series, reduced to the one table that every kernel reads."""
