"""The most probable path; start at ``best_path``."""
