"""Learn modes that belong to labelled classes. Start at ``choose``."""
