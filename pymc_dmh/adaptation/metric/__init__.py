"""Fits the metric, and chooses how fine a fit is worth its cost."""
