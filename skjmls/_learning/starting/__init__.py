"""Where to start: the search for the right hill. Begin at ``search``."""
