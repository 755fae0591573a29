"""Directional Metropolis-Hastings for PyMC."""

from typing import TYPE_CHECKING

from pymc_dmh.analysis.diagnostics import iact, min_ess, msjd, multi_ess
from pymc_dmh.analysis.plots import plot_autocorr, plot_path, plot_trace, plot_tuning
from pymc_dmh.analysis.tables import compare, summary
from pymc_dmh.default import as_default
from pymc_dmh.sampling.api import sample
from pymc_dmh.step import DirectionalMetropolis

if TYPE_CHECKING:
    from pymc_dmh.refitter import Refitter

__all__ = [
    "DirectionalMetropolis",
    "Refitter",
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


def __getattr__(name: str) -> type:
    # ArviZ takes seconds to import, which a program that only samples should not pay.
    if name != "Refitter":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pymc_dmh.refitter import Refitter

    return Refitter
