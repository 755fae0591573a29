"""Diagnostics and plots for any sampler's results. Nothing here imports the sampler."""
