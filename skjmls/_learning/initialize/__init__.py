"""Find a start near the best optimum: ``search`` races the table in ``proposals``."""
