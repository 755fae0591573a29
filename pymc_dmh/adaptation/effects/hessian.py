"""The likelihood's Hessian in the latents as AᵀWA, from the design A and the rows' weights W.

That is positive semi-definite as it stands, and keeps the near-null directions of a smooth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_dmh.kernel.effects.density import Batch, Predictor

# A row's matrix of weights may have negative eigenvalues up to this share of its trace.
_NEARLY_POSITIVE = 0.1
_ROUNDING = 1e-13
# A column with more than this share of the rows goes through BLAS.
_DENSE_SHARE = 0.1
# An effect's likelihood is looked at this many of its own standard deviations to each side.
_REACH = 2.0
# If it has less than this share of its curvature that far out, the share is cubed. Measured on
# logistic models with an all-zero group, where it gives five times the ESS per gradient.
_FLAT = 0.5
_POWER = 3
# The scale of so few groups can be huge. Then an effect that nothing holds back this far out, in
# standard deviations, must be wholly non-centred.
_FEW_GROUPS = 20
_FAR = 8.0


class Expansion(NamedTuple):
    """Of the log likelihood around a position, indexed as the flat vector is."""

    hessian: sparse.csr_array
    gradient: np.ndarray
    # Apart from those, as two rows: the curvature and the slope of priors on single latents.
    unweighted: np.ndarray


class _Rows(NamedTuple):
    predictor: Predictor
    # Shaped (row, k) and (row, k, k), for the k predictors of each row. W is rootsᵀ roots.
    slopes: np.ndarray
    roots: np.ndarray


def from_design(
    predictors: list[Predictor], batches: list[Batch], offsets: np.ndarray, rounding: float
) -> Expansion | None:
    """W is averaged over the spread of `offsets`. None if the rows are not independent."""
    if not predictors or not all(p.is_known_by_row or _is_by_row(p) for p in predictors):
        return None
    parts = [_weighted(predictor, offsets, rounding) for predictor in predictors]
    expansion = _expansion(parts)
    shares = [
        (batch, share)
        for batch in batches
        if batch.form in ("centred", "non-centred")
        and (share := _two_sidedness(predictors, batch, expansion.hessian)).min() < 1
    ]
    return _expansion([_discounted(rows, shares) for rows in parts]) if shares else expansion


def without_rounding(expansion: Expansion) -> Expansion:
    """Less the entries that should be 0, which a QR factorisation of the rows leaves behind."""
    hessian = expansion.hessian.copy()
    roots = np.sqrt(hessian.diagonal())
    sizes = np.repeat(roots, np.diff(hessian.indptr)) * roots[hessian.indices]
    hessian.data[np.abs(hessian.data) <= _ROUNDING * sizes] = 0.0
    hessian.eliminate_zeros()
    return expansion._replace(hessian=hessian)


def _is_by_row(predictor: Predictor) -> bool:
    eta = predictor.values
    is_moved = np.random.default_rng(0).permutation(len(eta)) < len(eta) // 2
    before, after = (predictor.slopes(eta + k * is_moved[:, None]) for k in (0, 0.01))
    change = np.nan_to_num(np.abs(after - before))
    return bool(change[~is_moved].max() <= 1e-3 * change.max())


def _weighted(predictor: Predictor, offsets: np.ndarray, rounding: float) -> _Rows:
    """A difference over one standard deviation to each side averages the weight, kinks and all."""
    eta, (count, width) = predictor.values, predictor.values.shape
    spread = np.sqrt(np.mean((predictor.design @ offsets.T) ** 2, axis=1)).reshape(eta.shape)
    steps = np.maximum(spread, rounding ** (1 / 3) + rounding ** (2 / 3) * np.abs(eta))
    slopes = 0.0 if width == 1 else (1 - width) * predictor.slopes(eta)
    weights = np.empty((count, width, width))
    for k, axis in enumerate(np.eye(width)):
        up, down = (predictor.slopes(eta + sign * steps * axis) for sign in (1, -1))
        slopes, weights[:, k] = slopes + (up + down) / 2, (down - up) / (2 * steps[:, k, None])
    is_finite = np.isfinite(weights).all(axis=(1, 2)) & np.isfinite(slopes).all(axis=1)
    weights[~is_finite] = 0.0
    return _Rows(predictor, np.where(is_finite[:, None], slopes, 0.0), _roots(weights))


def _roots(weights: np.ndarray) -> np.ndarray:
    """Of the positive part. A row far from positive keeps its diagonal, as Fisher weights would."""
    roots = np.sqrt(np.maximum(weights, 0.0)) * np.eye(weights.shape[-1])
    if weights.shape[-1] == 1:
        return roots
    eigenvalues, vectors = np.linalg.eigh((weights + weights.mT) / 2)
    is_positive = eigenvalues[:, 0] >= -_NEARLY_POSITIVE * eigenvalues.sum(axis=1)
    whole = np.sqrt(np.maximum(eigenvalues, 0.0))[..., None] * vectors.mT
    return np.where(is_positive[:, None, None], whole, roots)


def _expansion(parts: list[_Rows]) -> Expansion:
    size = parts[0].predictor.design.shape[1]
    weighted, gradient, unweighted = [], np.zeros(size), np.zeros((2, size))
    for predictor, slopes, roots in parts:
        (count, width), design = predictor.values.shape, predictor.design
        if predictor.is_prior:
            is_single = (np.diff(design.indptr) == 1)[:, None]
            unweighted[0] += (roots[:, 0] ** 2 * is_single).ravel() @ design.power(2)
            unweighted[1] += (slopes * is_single).ravel() @ design
            slopes, roots = slopes * ~is_single, roots * ~is_single[..., None]
        gradient += slopes.ravel() @ design
        columns = np.broadcast_to(np.arange(count * width).reshape(count, 1, width), roots.shape)
        pointers = np.arange(count * width + 1) * width
        weighted.append(
            sparse.csr_array((roots.ravel(), columns.ravel(), pointers)) @ predictor.design
        )
    return Expansion(_gram(sparse.vstack(weighted, format="csr")), gradient, unweighted)


def _gram(matrix: sparse.csr_array) -> sparse.csr_array:
    """MᵀM, without products of sparse matrices among columns that are dense."""
    (count, size), counts = matrix.shape, np.bincount(matrix.indices, minlength=matrix.shape[1])
    is_dense = counts > _DENSE_SHARE * count
    if is_dense.sum() ** 2 * count < 1e5:
        return (matrix.T @ matrix).tocsr()
    places, rest = np.flatnonzero(is_dense), matrix.copy()
    rest.data[is_dense[rest.indices]] = 0.0
    rest.eliminate_zeros()
    columns = matrix[:, places].toarray()
    # Half of the dense corner, since it is added twice.
    links = rest.T @ columns
    links[places] = columns.T @ columns / 2
    rows, own = links.nonzero()
    half = sparse.csr_array((links[rows, own], (rows, places[own])), (size, size))
    return rest.T.tocsr() @ rest + half + half.T


def _two_sidedness(
    predictors: list[Predictor], batch: Batch, hessian: sparse.csr_array
) -> np.ndarray:
    """For each effect, the share of its data's weight to keep.

    A group with no successes bounds its effect on one side only. On the other, the effect spreads
    with the scale as if it had no data, so it is better off nearly non-centred.
    """
    places, own = batch.places, hessian.diagonal()[batch.places]
    # Effects that share rows cannot be shifted all at once, and are held by one another.
    if hessian[places][:, places].count_nonzero() > np.count_nonzero(own):
        return np.ones(1)
    reach = np.where(own > 0, _REACH * own**-0.5, 0)
    slopes_at = _along(predictors, places, reach)
    here = slopes_at(0.0)
    shares = np.fmin(here - slopes_at(1.0), slopes_at(-1.0) - here) / (reach * own * _FLAT)
    shares = np.where(shares < 1, np.maximum(shares, 0) ** _POWER, 1.0)
    for far in (_FAR / _REACH, -_FAR / _REACH) if own.size <= _FEW_GROUPS else ():
        shares[-slopes_at(far) * far * reach < 1] = 0.0
    return shares


def _along(
    predictors: list[Predictor], places: np.ndarray, shift: np.ndarray
) -> Callable[[float], np.ndarray]:
    """The slopes in some latents, given the multiple of `shift` that they are moved by."""
    whole = np.bincount(places, shift, predictors[0].design.shape[1])
    moved = [
        (p, step) for p in predictors if (step := (p.design @ whole).reshape(p.values.shape)).any()
    ]

    def slopes_at(length: float) -> np.ndarray:
        parts = (p.slopes(p.values + length * step).ravel() @ p.design for p, step in moved)
        return sum(parts, np.zeros(whole.size))[places]

    return slopes_at


def _discounted(rows: _Rows, shares: list[tuple[Batch, np.ndarray]]) -> _Rows:
    design, kept = rows.predictor.design, np.ones(len(rows.slopes))
    pattern = sparse.csr_array((design.data != 0, design.indices, design.indptr), design.shape)
    for batch, share in shares:
        lost = pattern @ np.bincount(batch.places, 1 - share, design.shape[1])
        kept = np.minimum(kept, 1 - lost.reshape(rows.slopes.shape).max(axis=1).clip(0, 1))
    return _Rows(
        rows.predictor, rows.slopes * kept[:, None], rows.roots * kept[:, None, None] ** 0.5
    )
