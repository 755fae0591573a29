"""The variables to sample: which they are, their bounds, and where they start."""
