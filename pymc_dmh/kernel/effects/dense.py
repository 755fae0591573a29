"""The change of variables for a model with a Gaussian process, whose covariance is TTᵀ.

The inverse of that covariance is all but singular, and is never formed. With the process f = Tz,
and T taken as I for all other latents, the map of `change.py` is made for w = T⁻¹(u − u₀):

    RRᵀ = sTᵀHT + P,    r = Tᵀ(sb + p),    w = R⁻ᵀ(R⁻¹r + y),

where P is I for z. The standard normal prior of z is added here, so the model's graph needs no
Cholesky factor. Nearly all of the time goes to BLAS, so nothing here is compiled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy, dgemm, dtrmm, dtrmv, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from pymc_dmh.base import prices
from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.effects.records import Effects, Quadratic

_DENSE_SHARE = 0.1


class _System(NamedTuple):
    """A quadratic with the processes' latents first, and the prior's terms in that order."""

    latents: np.ndarray
    curvature: np.ndarray | sparse.csr_array
    slope: np.ndarray
    centre: np.ndarray
    prior_curvature: np.ndarray
    prior_slope: np.ndarray
    # In the lower triangle.
    rows: np.ndarray
    columns: np.ndarray
    linear_rows: np.ndarray
    # T, which each evaluation fills in, and which of its entries are in the lower triangle.
    whitening: np.ndarray
    is_lower: np.ndarray


class _Factored(NamedTuple):
    precisions: np.ndarray
    # TᵀHT, R, the r before Tᵀ, and R⁻¹r.
    curvature: np.ndarray
    root: np.ndarray
    pull: np.ndarray
    shift: np.ndarray


class DenseDensity(EffectsDensity):
    def __init__(self, effects: Effects, size: int) -> None:
        super().__init__(effects, size)
        ends = np.cumsum([0, *(process.places.size for process in effects.processes)]).tolist()
        self._spans, self._count = list(map(slice, ends, ends[1:])), ends[-1]

    @property
    def _system(self) -> _System:
        if self._built_for is not self.fit:
            self._laid_out, self._built_for = self._lay_out(self._checked()), self.fit
        return self._laid_out

    def _lay_out(self, fitted: Quadratic) -> _System:
        own = np.concatenate([process.places for process in self.effects.processes])
        latents, prior = np.append(own, np.setdiff1d(fitted.latents, own)), self.effects.prior
        ranks, count = np.zeros(self.size, dtype=np.int64), latents.size
        ranks[latents] = np.arange(count)
        new, order = ranks[fitted.latents], np.argsort(ranks[fitted.latents])
        halved = fitted.curvature / (1 + (fitted.rows == fitted.columns))
        lower = sparse.csr_array((halved, (new[fitted.rows], new[fitted.columns])), (count, count))
        whole = (lower + lower.T).tocsr()
        unweighted = fitted.unweighted[:, order] if fitted.unweighted.size else np.zeros((2, count))
        unweighted[:, : own.size] = [[1.0], [0.0]]
        pairs = np.sort([ranks[prior.rows], ranks[prior.columns]], axis=0)
        return _System(
            latents,
            whole.toarray() if whole.nnz > _DENSE_SHARE * count**2 else whole,
            slope=fitted.slope[order],
            centre=fitted.centre[order],
            prior_curvature=unweighted[0],
            prior_slope=unweighted[1],
            rows=pairs[1],
            columns=pairs[0],
            linear_rows=ranks[prior.linear_rows],
            whitening=np.eye(count),
            is_lower=np.asfortranarray(np.tri(count, dtype=bool)),
        )

    @property
    def pointer(self) -> Pointer | None:
        return None

    @property
    def work(self) -> float:
        count = self.fit.latents.size
        return count**2 * (prices.PROCESS_ENTRY + prices.PROCESS_PRODUCT * count)

    def _factor(self, position: np.ndarray) -> _Factored | None:
        system, prior = self._system, self.effects.prior
        precisions, whitening = np.empty(self.effects.precision_count), system.whitening
        self.effects.graphs.precisions(position, precisions)
        for process, span in zip(self.effects.processes, self._spans, strict=True):
            whitening[span, span] = process.factor_in(precisions)
        product = system.curvature @ whitening
        # Transposed, an array is in the order that BLAS takes with no copy.
        curvature = dtrmm(1.0, whitening.T, product.T, side=1, trans_a=1, overwrite_b=1)
        matrix = precisions[0] * curvature
        np.einsum("ii->i", matrix)[:] += system.prior_curvature
        np.add.at(matrix, (system.rows, system.columns), precisions[prior.sources])
        root, has_failed = dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        if has_failed or not math.isfinite(root.trace()):
            return None
        pull = precisions[0] * system.slope + system.prior_slope
        np.add.at(pull, system.linear_rows, precisions[prior.linear_sources])
        shift = dtrsv(root, dtrmv(whitening.T, pull), lower=1)
        return _Factored(precisions, curvature, root, pull, shift)

    def _interpreted(self, y: np.ndarray, out: np.ndarray) -> float:
        system, size = self._system, self.size
        position, x = out[size : 2 * size], out[3 * size : 4 * size]
        position[:] = y
        if (factored := self._factor(position)) is None:
            return -math.inf
        white = dtrsv(factored.root, factored.shift + y[system.latents], lower=1, trans=1)
        position[system.latents] = system.centre + dtrmv(system.whitening.T, white, trans=1)
        out[-1] = self.effects.graphs.model(position, out[2 * size : -1])
        out[-2] += self._log_prior(white)
        for process, span in zip(self.effects.processes, self._spans, strict=True):
            if process.is_centred:
                out[-2] -= np.log(system.whitening.diagonal()[span]).sum()
            else:
                x[process.places] = white[span]
        if not (np.isfinite(x).all() and math.isfinite(out[-2])):
            return -math.inf
        return self._chain_rule(factored, y, white, out)

    def _express(self, y: np.ndarray, out: np.ndarray) -> float:
        system = self._system
        y[:] = out[self.size : 2 * self.size]
        if (factored := self._factor(y)) is None:
            return -math.inf
        white = dtrsv(system.whitening.T, y[system.latents] - system.centre, trans=1)
        y[system.latents] = dtrmv(factored.root, white, lower=1, trans=1) - factored.shift
        return self._chain_rule(factored, y, white, out)

    def _expresser(self) -> Callable[[np.ndarray, np.ndarray], float]:
        return self._express

    def _log_prior(self, white: np.ndarray) -> float:
        z = white[: self._count]
        return -float(z @ z + z.size * math.log(2 * math.pi)) / 2

    def _chain_rule(
        self, factored: _Factored, y: np.ndarray, white: np.ndarray, out: np.ndarray
    ) -> float:
        """Fill in the gradient in y from that in u. Returns logp in y."""
        system, size, root, count = self._system, self.size, factored.root, self._count
        gradient, prior = out[2 * size : 3 * size].copy(), self.effects.prior
        of_u = gradient[system.latents]
        of_white = dtrmv(system.whitening.T, of_u)
        of_white[:count] -= white[:count]
        gradient[system.latents] = of_y = dtrsv(root, of_white, lower=1)
        of_r = dtrsv(root, of_y, lower=1, trans=1)

        # The slopes in A = RRᵀ are R⁻ᵀ S R⁻¹, where S has the lower half of RᵀR̄ on both sides, and
        # RᵀR̄ is −I less a matrix of rank two.
        left = np.array([factored.shift + y[system.latents], of_y])
        inner = (np.array([of_y, factored.shift]).T @ left).T
        np.einsum("ii->i", inner)[:] += 1.0
        inner = dtrsm(-0.5, root, _mirrored(inner, system.is_lower), side=1, lower=1, overwrite_b=1)
        of_matrix = dtrsm(1.0, root, inner, lower=1, trans_a=1)

        argument = np.zeros(size + factored.precisions.size)
        argument[:size], slopes = out[size : 2 * size], argument[size:]
        white_r = dtrmv(system.whitening.T, of_r, trans=1)
        slopes[0] = np.vdot(factored.curvature.T, of_matrix.T) + system.slope @ white_r
        repeats = 1 + (system.rows != system.columns)
        np.add.at(slopes, prior.sources, repeats * of_matrix[system.rows, system.columns])
        np.add.at(slopes, prior.linear_sources, of_r[system.linear_rows])

        # Those in the covariance are T⁻ᵀ S T⁻¹, where S has the lower half of TᵀT̄ on both sides. In
        # the rows of a process, that is 2(A − I)Ā and a matrix of rank two.
        product = dtrmm(2.0, root, inner, lower=1, overwrite_b=1)
        product = daxpy(of_matrix.ravel("F"), product.ravel("F"), a=-2.0).reshape(root.shape).T
        left = np.array([of_white, dtrmv(system.whitening.T, factored.pull)])
        left[0, :count] += white[:count]
        product = dgemm(1.0, left.T, np.array([white, of_r]), 1.0, product, overwrite_c=1)
        for process, span in zip(self.effects.processes, self._spans, strict=True):
            upper = np.asfortranarray(system.whitening.T[span, span])
            own = _mirrored(product[span, span], system.is_lower[span, span])
            own = dtrsm(1.0, upper, own, side=1, trans_a=1, overwrite_b=1)
            # Twice the slopes, since an entry below the diagonal stands for two.
            process.factor_in(slopes)[:] = dtrsm(1.0, upper, own, overwrite_b=1).T
            np.einsum("ii->i", process.factor_in(slopes))[:] /= 2
        self.effects.graphs.pull_back(argument, out[:size])
        out[:size] += gradient
        return float(out[-1] + self._log_prior(white) - np.log(root.diagonal()).sum())


def _mirrored(matrix: np.ndarray, is_lower: np.ndarray) -> np.ndarray:
    """The symmetric matrix with this one's lower triangle, in the order that BLAS takes."""
    whole = np.array(matrix.T, order="F")
    np.copyto(whole, matrix, where=is_lower)
    return whole


def density_of(effects: Effects, size: int) -> EffectsDensity:
    return (DenseDensity if effects.processes else EffectsDensity)(effects, size)
