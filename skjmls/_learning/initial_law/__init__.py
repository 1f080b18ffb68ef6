"""The law of whatever comes before a sequence's first row: its state and its lags."""
