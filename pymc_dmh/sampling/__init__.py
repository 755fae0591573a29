"""Whole runs: rounds, executors, stopping, checkpoints and results."""
