"""The likelihood's Hessian in the latents as AᵀWA, from the design A and the rows' weights W.

That is positive semi-definite as it stands, and keeps the near-null directions of a smooth. Where
many rows share a wide sum, A is GB for a sparse G and a basis B. The Hessian is then Bᵀ(GᵀWG)B, and
the rows of GB are never formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_dmh.base import prices
from pymc_dmh.kernel.effects.budget import Budget
from pymc_dmh.kernel.effects.records import Batch, Linearised, Predictor

# A row's matrix of weights may have negative eigenvalues up to this share of its trace.
_NEARLY_POSITIVE = 0.1
_ROUNDING = 1e-13
# A column with more than this share of the rows goes through BLAS, if all such columns together
# have this many products.
_DENSE_SHARE, _LEAST_DENSE_WORK = 0.1, 1e5
# A basis is kept apart if multiplying it out would make this many times as many entries.
_REPEATS = 3
# An effect's likelihood is looked at this many of its own standard deviations to each side.
_REACH = 2.0
# If it has less than this share of its curvature that far out, the share is cubed. Measured on
# logistic models with an all-zero group, where it gives up to a fifth more ESS per gradient.
_FLAT = 0.5
_POWER = 3
# The scale of so few groups can be huge. Then an effect that nothing holds back this far out, in
# standard deviations, must be wholly non-centred.
_FEW_GROUPS = 20
_FAR = 8.0


class Expansion(NamedTuple):
    """The log likelihood to second order around a position, indexed as the flat vector is."""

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
    linearised: Linearised,
    batches: list[Batch],
    offsets: np.ndarray,
    rounding: float,
    budget: Budget,
) -> Expansion | None:
    """The expansion with W averaged over `offsets`, or None if the rows are not independent."""
    predictors, basis = linearised = _simplified(linearised, budget)
    if not predictors or not all(p.is_known_by_row or _is_by_row(p) for p in predictors):
        return None
    parts = [_weighted(predictor, basis @ offsets.T, rounding) for predictor in predictors]
    expansion = _expansion(parts, basis, budget)
    shares = [
        (batch, share)
        for batch in batches
        if batch.form in ("centred", "non-centred")
        and (share := _two_sidedness(linearised, batch, expansion.hessian)).min() < 1
    ]
    if not shares:
        return expansion
    return _expansion([_discounted(rows, shares, basis) for rows in parts], basis, budget)


def _simplified(linearised: Linearised, budget: Budget) -> Linearised:
    """Multiply the basis out, unless that would repeat its rows many times."""
    predictors, basis = linearised
    if (size := basis.shape[1]) == basis.shape[0]:
        return linearised
    entries = sum(np.diff(basis.indptr)[p.design.indices].sum() for p in predictors)
    if entries > _REPEATS * (basis.nnz + sum(p.design.nnz for p in predictors)):
        return linearised
    budget.spend(entries)
    whole = [predictor._replace(design=predictor.design @ basis) for predictor in predictors]
    return Linearised(whole, sparse.eye_array(size, format="csr"))


def without_rounding(expansion: Expansion) -> Expansion:
    """The expansion less the entries that should be 0, which a QR of the rows leaves behind."""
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
    moves = predictor.design @ offsets
    spread = np.sqrt(np.einsum("ij,ij->i", moves, moves) / moves.shape[1]).reshape(eta.shape)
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
    """Roots of the weights' positive parts. A row that is far from positive keeps its diagonal."""
    roots = np.sqrt(np.maximum(weights, 0.0)) * np.eye(weights.shape[-1])
    if weights.shape[-1] == 1:
        return roots
    eigenvalues, vectors = np.linalg.eigh((weights + weights.mT) / 2)
    is_positive = eigenvalues[:, 0] >= -_NEARLY_POSITIVE * eigenvalues.sum(axis=1)
    whole = np.sqrt(np.maximum(eigenvalues, 0.0))[..., None] * vectors.mT
    return np.where(is_positive[:, None, None], whole, roots)


def _expansion(parts: list[_Rows], basis: sparse.csr_array, budget: Budget) -> Expansion:
    (columns, size), weighted = basis.shape, []
    gradient, unweighted = np.zeros(columns), np.zeros((2, columns))
    for predictor, slopes, roots in parts:
        (count, width), design = predictor.values.shape, predictor.design
        if predictor.is_prior:
            is_single = (np.diff(design.indptr) == 1) & (np.diff(design[:, :size].indptr) == 1)
            unweighted[0] += (roots[:, 0, 0] ** 2 * is_single) @ design.power(2)
            unweighted[1] += (slopes[:, 0] * is_single) @ design
            slopes, roots = slopes * ~is_single[:, None], roots * ~is_single[:, None, None]
        gradient += slopes.ravel() @ design
        budget.spend(width * design.nnz)
        places = np.broadcast_to(np.arange(count * width).reshape(count, 1, width), roots.shape)
        pointers = np.arange(count * width + 1) * width
        weighted.append(sparse.csr_array((roots.ravel(), places.ravel(), pointers)) @ design)
    hessian = _gram(sparse.vstack(weighted, format="csr"), None, budget)
    if columns > size:
        hessian, gradient = _gram(basis, hessian, budget), gradient @ basis
    return Expansion(hessian, gradient, unweighted[:, :size])


def _gram(
    matrix: sparse.csr_array, middle: sparse.csr_array | None, budget: Budget
) -> sparse.csr_array:
    """MᵀM or MᵀSM for a symmetric S, with no sparse products among the columns that are dense."""
    (count, size), counts = matrix.shape, np.bincount(matrix.indices, minlength=matrix.shape[1])
    is_dense = counts > _DENSE_SHARE * (count if middle is None else count - size)
    is_dense &= is_dense.sum() ** 2 * count >= _LEAST_DENSE_WORK
    places, rest = np.flatnonzero(is_dense), matrix
    if places.size:
        rest = matrix.copy()
        rest.data[is_dense[rest.indices]] = 0.0
        rest.eliminate_zeros()
    lengths = np.diff(rest.indptr).astype(np.float64)
    products = lengths @ (lengths if middle is None else (middle != 0) @ lengths)
    reads = places.size * (rest.nnz + (0 if middle is None else middle.nnz))
    work = prices.SPARSE_PRODUCT * products + prices.MATRIX_PRODUCT * (
        count * places.size**2 + 10 * reads
    )
    # Each dense column is taken out of the matrix, and goes into the result as a row and a column.
    budget.spend(min(products, size**2) + places.size * max(size, count / 4), work)
    whole = rest.T.tocsr() @ (rest if middle is None else middle @ rest)
    if not places.size:
        return whole
    columns = matrix.toarray()[:, places] if 2 * places.size > size else matrix[:, places].toarray()
    others = columns if middle is None else middle @ columns
    links = rest.T @ others
    links[places] = columns.T @ others
    if 2 * places.size > size:
        dense = whole.toarray()
        dense[:, places], dense[places] = links, links.T
        return _compressed(dense)
    # Half of the dense corner, since it is added twice.
    links[places] /= 2
    rows, own = links.nonzero()
    half = sparse.csr_array((links[rows, own], (rows, places[own])), (size, size))
    return whole + half + half.T


def _compressed(dense: np.ndarray) -> sparse.csr_array:
    """SciPy's own way is through a list of coordinates, and takes several times as long."""
    is_entry = dense != 0
    columns = np.broadcast_to(np.arange(dense.shape[1], dtype=np.int32), dense.shape)[is_entry]
    starts = np.append(0, np.cumsum(np.count_nonzero(is_entry, axis=1))).astype(np.int32)
    return sparse.csr_array((dense[is_entry], columns, starts), dense.shape)


def _two_sidedness(linearised: Linearised, batch: Batch, hessian: sparse.csr_array) -> np.ndarray:
    """The share of its data's weight that each effect is to keep.

    A group with no successes bounds its effect on one side only. On the other, the effect spreads
    with the scale as if it had no data, so it is better off nearly non-centred.
    """
    places, own = batch.places, hessian.diagonal()[batch.places]
    # Effects that share rows cannot be shifted all at once, and are held by one another.
    if hessian[places][:, places].count_nonzero() > np.count_nonzero(own):
        return np.ones(1)
    reach = np.where(own > 0, _REACH * own**-0.5, 0)
    slopes_at = _along(linearised, places, reach)
    here = slopes_at(0.0)
    shares = np.fmin(here - slopes_at(1.0), slopes_at(-1.0) - here) / (reach * own * _FLAT)
    shares = np.where(shares < 1, np.maximum(shares, 0) ** _POWER, 1.0)
    for far in (_FAR / _REACH, -_FAR / _REACH) if own.size <= _FEW_GROUPS else ():
        shares[-slopes_at(far) * far * reach < 1] = 0.0
    return shares


def _along(
    linearised: Linearised, places: np.ndarray, shift: np.ndarray
) -> Callable[[float], np.ndarray]:
    """The slopes in some latents, given the multiple of `shift` that they are moved by."""
    predictors, basis = linearised
    whole = basis @ np.bincount(places, shift, basis.shape[1])
    moved = [
        (p, step) for p in predictors if (step := (p.design @ whole).reshape(p.values.shape)).any()
    ]

    def slopes_at(length: float) -> np.ndarray:
        parts = (p.slopes(p.values + length * step).ravel() @ p.design for p, step in moved)
        return (sum(parts, np.zeros(whole.size)) @ basis)[places]

    return slopes_at


def _discounted(
    rows: _Rows, shares: list[tuple[Batch, np.ndarray]], basis: sparse.csr_array
) -> _Rows:
    design, kept = rows.predictor.design, np.ones(len(rows.slopes))
    pattern = sparse.csr_array((design.data != 0, design.indices, design.indptr), design.shape)
    for batch, share in shares:
        lost = pattern @ ((basis != 0) @ np.bincount(batch.places, 1 - share, basis.shape[1]))
        kept = np.minimum(kept, 1 - lost.reshape(rows.slopes.shape).max(axis=1).clip(0, 1))
    return _Rows(
        rows.predictor, rows.slopes * kept[:, None], rows.roots * kept[:, None, None] ** 0.5
    )
