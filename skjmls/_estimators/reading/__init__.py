"""From what the user passes to a checked series."""
