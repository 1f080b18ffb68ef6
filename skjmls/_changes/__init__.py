"""Find the lasting regimes of a recording. Start at ``segment``."""
