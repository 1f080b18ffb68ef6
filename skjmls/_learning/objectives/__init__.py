"""What a fit maximises: ``log_density`` is the interface, and the rest implement it."""
