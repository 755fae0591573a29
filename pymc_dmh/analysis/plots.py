"""Plots that ArviZ lacks. Each draws on the axes given, or on new ones, and returns them."""

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import approx_fprime

from pymc_dmh.analysis.diagnostics import MIN_DRAWS, autocorrelation
from pymc_dmh.analysis.draws import (
    VarNames,
    components,
    is_named_results,
    posterior_draws,
    sampler_stats,
)
from pymc_dmh.base.checks import checked_count, checked_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Matplotlib would read a $ in a user's name as mathematics.
_PLAIN = {"parse_math": False, "usetex": False}
_MAX_NEW_ROWS = 40
# The ellipse of a 2-d normal at this many standard deviations holds 90% of it.
_ELLIPSE_RADIUS = math.sqrt(-2 * math.log(0.1))


def _axes(given: Any, shape: tuple[int, int], size: tuple[float, float], **sharing: Any) -> Any:
    if given is not None:
        axes = np.asarray(given, dtype=object)
        if axes.size != math.prod(shape) or (axes.ndim == 2 and axes.shape != shape):
            raise ValueError(f"This plot needs {shape[0]} x {shape[1]} axes; got {axes.shape}.")
        return axes.reshape(shape)
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: install pymc-dmh's `plots` extra.") from error
    return pyplot.subplots(*shape, figsize=size, squeeze=False, layout="constrained", **sharing)[1]


def _side_by_side(
    results: Any, var_names: VarNames, axes: Any, x_label: str, draw: Callable[..., None]
) -> np.ndarray:
    """A row for each component and a column for each sampler."""
    named = results if is_named_results(results) else {"": results}
    columns = [dict(components(posterior_draws(r, var_names, MIN_DRAWS))) for r in named.values()]
    if not columns or any(set(column) != set(columns[0]) for column in columns):
        raise ValueError(
            "Pass one or more results with the same variables, or name those that they share in "
            "`var_names`."
        )
    shape = (len(columns[0]), len(columns))
    if axes is None and shape[0] > _MAX_NEW_ROWS:
        raise ValueError(
            f"{shape[0]} components are too many for one figure. Choose at most {_MAX_NEW_ROWS} "
            "with `var_names` or `.sel`, or pass `axes`."
        )
    axes = _axes(axes, shape, (1 + 3 * shape[1], 0.8 + 1.5 * shape[0]), sharex="col", sharey="row")
    for row, label in zip(axes, columns[0], strict=True):
        row[0].set_ylabel(label, **_PLAIN)
        for ax, column in zip(row, columns, strict=True):
            draw(ax, column[label])
    for top, bottom, name in zip(axes[0], axes[-1], named, strict=True):
        top.set_title(str(name), **_PLAIN)
        bottom.set_xlabel(x_label)
    return axes


def plot_trace(results: Any, *, var_names: VarNames = None, axes: Any = None) -> np.ndarray:
    """Traces of several samplers side by side, with a line for each chain.

    Parameters
    ----------
    results : dict of results by name, or one result
        Each is anything that `iact` takes.
    var_names : str or list of str, optional
    axes : array of Axes shaped (components, samplers), optional
    """

    def draw(ax: "Axes", values: np.ndarray) -> None:
        ax.plot(values.T, linewidth=0.5, alpha=0.8)

    return _side_by_side(results, var_names, axes, "draw", draw)


def plot_autocorr(
    results: Any, *, var_names: VarNames = None, max_lag: int = 50, axes: Any = None
) -> np.ndarray:
    """Autocorrelation up to `max_lag`, pooled over chains, laid out as in `plot_trace`."""
    max_lag = checked_count("max_lag", max_lag)

    def draw(ax: "Axes", values: np.ndarray) -> None:
        correlations = autocorrelation(values)[: max_lag + 1]
        ax.plot(correlations, linewidth=1.2)
        ax.fill_between(np.arange(len(correlations)), correlations, alpha=0.25)
        ax.axhline(0, color="grey", linewidth=0.6)

    return _side_by_side(results, var_names, axes, "lag", draw)


def plot_tuning(idata: Any, *, batch_size: int = 20, axes: Any = None) -> np.ndarray:
    """The scale and the acceptance rate of each chain during tuning, on two axes.

    `idata` must come from ``pm.sample(discard_tuned_samples=False)``. Each point is a mean over
    `batch_size` tuning draws.
    """
    stats = sampler_stats(idata, "warmup_sample_stats")
    if "scale" not in stats:
        raise ValueError(
            "This result holds no tuning history of DirectionalMetropolis. Sample with "
            "`discard_tuned_samples=False` and `tune` above 0."
        )
    batch_size = checked_count("batch_size", batch_size)
    length = stats.sizes["draw"]
    starts = np.arange(0, length, batch_size)
    axes = _axes(axes, (2, 1), (7, 4.5), sharex=True)[:, 0]
    for ax, name in zip(axes, ("scale", "acceptance_rate"), strict=True):
        # A compound step adds a dimension: each of its steps gets its own lines.
        lines = stats[name].transpose("draw", ...).values.reshape(length, -1)
        means = np.add.reduceat(lines, starts) / np.diff(starts, append=length)[:, None]
        ax.plot(np.arange(1, len(starts) + 1), means, linewidth=1)
        ax.set_ylabel(name.replace("_", " "))
    axes[1].set(ylim=(0, 1.02), xlabel=f"batch of {batch_size} tuning draws")
    return axes


def plot_path(
    data: Any,
    logp: Callable[[np.ndarray], float],
    *,
    var_names: VarNames = None,
    chain: int = 0,
    ellipses_at: Iterable[ArrayLike] = (),
    scale: float | None = None,
    drift: float | None = None,
    stretch: float = 1.0,
    metric: ArrayLike = (1.0, 1.0),
    ax: "Axes | None" = None,
) -> Any:
    """A chain's path through two components, over the contours of the density.

    Parameters
    ----------
    data : anything that `iact` takes
        With `var_names`, it must come to two components.
    logp : callable
        The log density, up to a constant, of a vector of the two.
    chain : int
        The position of the chain to draw.
    ellipses_at : list of points, optional
        Where to draw the ellipse that holds 90% of proposals. A line joins it to its point.
    scale, drift, stretch, metric
        The proposal, as for ``DirectionalMetropolis(adapt="none")``. Ellipses need `scale`.
    ax : Axes, optional
    """
    found = dict(components(posterior_draws(data, var_names, min_draws=2)))
    if len(found) != 2:
        raise ValueError(f"A path needs 2 components; got {len(found)}. Use `var_names` or `.sel`.")
    points = [np.asarray(point, dtype=float) for point in ellipses_at]
    if any(point.shape != (2,) for point in points):
        raise ValueError("`ellipses_at` takes a list of (x, y) points.")
    stretch = checked_number("stretch", stretch)
    proposals = [
        _proposal(logp, point, checked_number("scale", scale), drift, stretch, np.asarray(metric))
        for point in points
    ]
    path = np.column_stack([values[chain] for values in found.values()])
    ax = _axes(ax, (1, 1), (6, 4.5)).item()
    ax.plot(*path.T, ".-", linewidth=0.4, markersize=1.5, alpha=0.6)
    for point, (centre, covariance) in zip(points, proposals, strict=True):
        _draw_ellipse(ax, point, centre, covariance)
    _draw_contours(ax, logp)
    for set_label, label in zip((ax.set_xlabel, ax.set_ylabel), found, strict=True):
        set_label(label, **_PLAIN)
    return ax


def _proposal(
    logp: Callable[[np.ndarray], float],
    point: np.ndarray,
    scale: float,
    drift: float | None,
    stretch: float,
    metric: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The proposal's mean and covariance, in the model's coordinates."""
    metric = np.diag(metric) if metric.ndim == 1 else metric
    step = 1e-5 * scale * np.sqrt(np.diag(metric))
    # Central differences, so that the gradient at a mode is zero.
    gradient = (approx_fprime(point, logp, step) + approx_fprime(point, logp, -step)) / 2
    direction = metric @ gradient
    square = gradient @ direction
    along = np.outer(direction, direction) / square if square * scale**2 > 1e-16 else 0
    centre = point + (scale**2 / 2 if drift is None else drift) * direction
    return centre, scale**2 * (metric + (stretch - 1) * along)


def _draw_ellipse(
    ax: "Axes", point: np.ndarray, centre: np.ndarray, covariance: np.ndarray
) -> None:
    from matplotlib.patches import Ellipse

    variances, directions = np.linalg.eigh(covariance)
    height, width = 2 * _ELLIPSE_RADIUS * np.sqrt(variances)
    angle = math.degrees(math.atan2(directions[1, 1], directions[0, 1]))
    style: dict[str, Any] = {"color": "crimson", "linewidth": 1.3, "zorder": 3}
    ax.add_patch(Ellipse(tuple(centre), width, height, angle=angle, fill=False, **style))
    ax.plot(*np.column_stack([point, centre]), "o-", markevery=[0], markersize=3, **style)


def _draw_contours(ax: "Axes", logp: Callable[[np.ndarray], float]) -> None:
    xs, ys = (np.linspace(low, high, 120) for low, high in (ax.get_xlim(), ax.get_ylim()))
    with np.errstate(all="ignore"):
        heights = np.ma.masked_invalid([[float(logp(np.array([x, y]))) for x in xs] for y in ys])
    # For a normal these enclose 99.9%, 99%, 90% and 50%.
    levels = heights.max() + np.log([0.001, 0.01, 0.1, 0.5])
    ax.contour(xs, ys, heights, levels, colors="dimgrey", linewidths=0.7, linestyles="solid")
