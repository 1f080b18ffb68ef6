"""Take one row at a time. Start at ``stream``."""
