"""The audit: checks all shortcuts against the logp of the model itself, and drops any that fail."""
