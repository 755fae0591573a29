"""The variables to sample: which they are, where they start, and the data beside them."""
