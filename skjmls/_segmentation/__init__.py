"""Find modes from the rows alone.

``costs`` says what a group of rows costs, and knows nothing of any search. ``merging`` and
``segment_moves`` search over partitions, and know only that interface. ``multistart`` alternates
them with EM on a ``surrogate`` switching regression.
"""
