"""The log density of any family of systems, differentiated by one sweep back over its table."""
