"""Choose a structure by held-out likelihood; start at ``plan``."""
