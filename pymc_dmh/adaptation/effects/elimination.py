"""Chooses the latents, their order of elimination, and the links that each move can afford."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_dmh.adaptation.effects.hessian import Expansion
from pymc_dmh.kernel.effects.density import EffectsDensity, prior_entries
from pymc_dmh.kernel.effects.pattern import TooDense, dense_work, least_fill, pattern_of, work_of
from pymc_dmh.kernel.effects.records import Batch, Quadratic

# The small batches together may be this long. Their dense factor costs some 40,000 products a move.
MAX_DENSE = 64
# The coupled latents, as a basis's weights are, that may be dense besides.
_MAX_COUPLED = 400
# In a large basis, a weight whose data add less than this share to its precision needs no links.
_LEAST_INFORMED = 0.1
# For each latent of a batch.
_FEW_LINKS = 12
# Nanoseconds a move that an exact factor may take, beyond as much as the model does.
_FREE_WORK = 30_000
# And for each latent, which is enough for a few links. A series gains far more from its links.
_LATENT_WORK, _SERIES_WORK = 100, 1500
# And one with a fixed Schur complement: this many times as much.
_FIXED_SCHUR_ALLOWANCE = 3
# On the diagonal, so that rounding leaves no θ without a factor.
_RIDGE = 1 + 1e-10


class _Order(NamedTuple):
    """Places in the flat vector. They are eliminated in this order."""

    unlinked: np.ndarray
    # Each with whether it has links within, as a series or a spatial field does.
    large: list[tuple[np.ndarray, bool]]
    coupled: np.ndarray
    small: np.ndarray

    @property
    def latents(self) -> np.ndarray:
        large = (places for places, _ in self.large)
        return np.concatenate([self.unlinked, *large, self.coupled, self.small])


def affordable(
    expansion: Expansion,
    position: np.ndarray,
    prior: sparse.csr_array,
    weight: float,
    variances: np.ndarray,
    density: EffectsDensity,
    model_work: float,
) -> Quadratic:
    """Exact if that is cheap. Else with a fixed Schur complement, and then with fewer links.

    `prior` is P and `weight` is s, at `position`. `variances` are at least those of P.
    """
    order = _order(expansion.hessian, prior, variances, _batches(expansion, density))
    latents, dense = order.latents, order.coupled.size + order.small.size
    whole = _in_order(expansion, position, weight, latents)
    budget = _FREE_WORK + model_work + _LATENT_WORK * latents.size
    budget += sum(_SERIES_WORK * places.size for places, is_banded in order.large if is_banded)
    budget += dense_work(dense) if order.coupled.size else 0.0
    is_cut = np.zeros(position.size, dtype=bool)
    # A series loses its links last.
    for places in [order.unlinked, *(p for p, _ in sorted(order.large, key=lambda part: part[1]))]:
        is_cut[places] = True
        trial = _without_links(whole, is_cut[latents])
        with contextlib.suppress(TooDense):
            if _work(trial, density, 0) <= budget:
                return trial
        with contextlib.suppress(TooDense):
            if _work(trial, density, dense) <= _FIXED_SCHUR_ALLOWANCE * budget:
                if dense in (0, latents.size):
                    return trial
                return _with_fixed_schur(trial, prior[latents][:, latents], weight, dense)
    return trial


def with_every_link(
    expansion: Expansion, position: np.ndarray, weight: float, density: EffectsDensity
) -> Quadratic:
    """The quadratic for a map that is dense anyway, without long batches of fixed effects."""
    batches = _batches(expansion, density)
    kept = [b.places for b in batches if b.form != "fixed" or b.places.size <= MAX_DENSE]
    return _in_order(expansion, position, weight, _joined(kept))


def _batches(expansion: Expansion, density: EffectsDensity) -> list[Batch]:
    diagonal = expansion.hessian.diagonal() + expansion.unweighted[0]
    return [_with_curvature(batch, diagonal) for batch in density.effects.batches]


def _in_order(
    expansion: Expansion, position: np.ndarray, weight: float, latents: np.ndarray
) -> Quadratic:
    hessian, gradient, unweighted = expansion
    lower = sparse.tril(hessian[latents][:, latents], format="coo")
    rows, columns = (part.astype(np.int64) for part in lower.coords)
    values = lower.data * np.where(rows == columns, _RIDGE, 1.0) / weight
    centre, slope = position[latents], gradient[latents] / weight
    return Quadratic(
        latents, centre, slope, rows, columns, values, unweighted=unweighted[:, latents]
    )


def _order(
    hessian: sparse.csr_array, prior: sparse.csr_array, variances: np.ndarray, batches: list[Batch]
) -> _Order:
    diagonal, degrees = hessian.diagonal(), np.diff(hessian.indptr)
    within = _links_within(hessian, batches)
    lengths = np.array([batch.places.size for batch in batches])
    # Batches of one length stay together, since P may join them.
    longest = max((n for n in lengths if lengths[lengths <= n].sum() <= MAX_DENSE), default=0)
    small, coupled, banded, independent = (list[np.ndarray]() for _ in range(4))
    for k in np.lexsort(np.array([[batch.form == "fixed" for batch in batches], -lengths])):
        (places, form), links = batches[k], within[k]
        if places.size <= longest:
            small.append(places)
        elif form == "fixed" and places.size > MAX_DENSE:
            # No scale changes these links, so many are cheaper in the metric.
            is_plain = not links and degrees[places].mean() <= _FEW_LINKS
            independent += [places] * bool(is_plain)
        elif links > places.size * min(places.size / 4, 4 * _FEW_LINKS):
            coupled.append(places)
        else:
            (banded if links or form == "series" else independent).append(places)

    large = [(places, False) for places in independent]
    if banded:
        series = np.concatenate(banded)
        graph = (abs(hessian) + abs(prior))[series][:, series]
        # What links many of a series' levels must wait for them, or it would link them all.
        place = sum(degrees[places].mean() <= _FEW_LINKS for places in independent)
        large.sort(key=lambda part: degrees[part[0]].mean() > _FEW_LINKS)
        large.insert(place, (series[least_fill(graph)], True))
    dense = _joined(coupled)
    # The prior of a series links its levels whatever the data say, and so does a fixed effect's.
    is_free = np.diff(prior.indptr)[dense] == 1
    informed = np.where(is_free & (dense.size > MAX_DENSE), (diagonal * variances)[dense], np.inf)
    least = max(_LEAST_INFORMED, np.sort(informed)[-_MAX_COUPLED:].min(initial=np.inf))
    is_linked = (informed >= least) & (np.sum(informed >= least) <= 2 * _MAX_COUPLED)
    return _Order(dense[~is_linked], large, dense[is_linked], _joined(small))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=np.int64), *parts])


def _with_curvature(batch: Batch, diagonal: np.ndarray) -> Batch:
    """The batch less any fixed effects with no curvature, since those have no P either."""
    places = batch.places
    return batch._replace(places=places[diagonal[places] > 0]) if batch.form == "fixed" else batch


def _links_within(hessian: sparse.csr_array, batches: list[Batch]) -> np.ndarray:
    """The count of each batch's entries off the diagonal."""
    owners, (rows, columns) = np.full(hessian.shape[0], len(batches)), hessian.nonzero()
    for k, batch in enumerate(batches):
        owners[batch.places] = k
    is_within = (rows != columns) & (owners[rows] == owners[columns])
    return np.bincount(owners[rows[is_within]], minlength=len(batches))


def _without_links(fitted: Quadratic, is_cut: np.ndarray) -> Quadratic:
    """The quadratic with only the diagonal for the cut latents, which keeps it positive."""
    rows, columns = fitted.rows, fitted.columns
    return _with_entries(
        fitted, fitted.curvature * ((rows == columns) | ~(is_cut[rows] | is_cut[columns]))
    )


def _with_entries(fitted: Quadratic, values: np.ndarray) -> Quadratic:
    kept = values != 0
    return fitted._replace(
        rows=fitted.rows[kept], columns=fitted.columns[kept], curvature=values[kept]
    )


def _work(fitted: Quadratic, density: EffectsDensity, schur_size: int) -> float:
    rows, columns = prior_entries(density.effects, fitted.latents, density.size)
    entries = np.append(fitted.rows, rows), np.append(fitted.columns, columns)
    return work_of(pattern_of(fitted.latents.size, *entries, schur_size))


def symmetric(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int
) -> sparse.csr_array:
    """The symmetric matrix that has these entries in one triangle."""
    off = rows != columns
    places = np.append(rows, columns[off]), np.append(columns, rows[off])
    return sparse.csr_array((np.append(values, values[off]), places), shape=(size, size))


def _with_fixed_schur(
    fitted: Quadratic, prior: sparse.csr_array, weight: float, size: int
) -> Quadratic:
    """Eliminate the large batches from the last `size` latents once, at today's θ."""
    fitted = fitted.recentred(prior.diagonal() > 0)
    first = fitted.latents.size - size
    whole = symmetric(fitted.rows, fitted.columns, fitted.curvature, fitted.latents.size)
    links = whole[:first, first:]
    # The latents are in a good order already.
    prior = (prior + sparse.diags_array(fitted.unweighted[0])) / weight
    factor = splu((whole + prior)[:first, :first].tocsc(), "NATURAL", diag_pivot_thresh=0.0)
    rest = whole[first:, first:].toarray() - links.T @ factor.solve(links.toarray())
    outside, (rows, columns) = fitted.columns < first, np.tril_indices(size)
    values = np.append(fitted.curvature[outside], rest[rows, columns])
    rows, columns = (
        np.append(fitted.rows[outside], rows + first),
        np.append(fitted.columns[outside], columns + first),
    )
    return _with_entries(fitted._replace(rows=rows, columns=columns, schur_size=size), values)
