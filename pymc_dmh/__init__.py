"""Directional Metropolis-Hastings for PyMC."""

from pymc_dmh.analysis.diagnostics import iact, min_ess, msjd, multi_ess
from pymc_dmh.analysis.plots import plot_autocorr, plot_path, plot_trace, plot_tuning
from pymc_dmh.analysis.tables import compare, summary
from pymc_dmh.default import as_default
from pymc_dmh.sampling.api import sample
from pymc_dmh.step import DirectionalMetropolis

__all__ = [
    "DirectionalMetropolis",
    "as_default",
    "compare",
    "iact",
    "min_ess",
    "msjd",
    "multi_ess",
    "plot_autocorr",
    "plot_path",
    "plot_trace",
    "plot_tuning",
    "sample",
    "summary",
]
