"""Tuning: the paper's rule, and the automatic warm-up with a module for each thing learned."""
