"""Turn a nonlinear model into a linear one for each row. Start at ``equations``."""
