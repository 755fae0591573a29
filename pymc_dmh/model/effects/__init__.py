"""Finds the blocks of group effects in a model, and rewrites it in their deviations."""
