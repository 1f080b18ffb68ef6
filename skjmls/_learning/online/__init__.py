"""Learn from a series that arrives in pieces, in bounded time and memory. Start at ``learn``."""
