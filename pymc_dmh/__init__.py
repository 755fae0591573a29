"""Directional Metropolis-Hastings for PyMC."""

from pymc_dmh.step import DirectionalMetropolis

__all__ = ["DirectionalMetropolis"]
