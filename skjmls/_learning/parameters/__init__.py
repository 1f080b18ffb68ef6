"""What may be learned: free and tied entries, priors, units, and what the columns can show."""
