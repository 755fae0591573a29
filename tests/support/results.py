import arviz as az
import xarray as xr

from tests.support.running import PYMC_6


def as_results(**groups):
    """What `pm.sample` returns in this environment, made from Datasets."""
    return xr.DataTree.from_dict(groups) if PYMC_6 else az.InferenceData(**groups)
