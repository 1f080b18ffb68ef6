"""The rows to come: their moments, intervals and simulated paths."""
