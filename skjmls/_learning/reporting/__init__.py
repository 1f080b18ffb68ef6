"""What to say of a finished fit: its order, precision, units and warnings."""
