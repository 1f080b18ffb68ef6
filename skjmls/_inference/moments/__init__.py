"""The moments that every method leaves, restated for the model."""
