"""Independent work on threads, processes or a cluster."""
