"""The records that describe a model's effects, and a chain's fit to them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_dmh.kernel.effects.budget import Budget
from pymc_dmh.kernel.effects.evaluation import Graphs
from pymc_dmh.kernel.effects.rotation import NO_ROTATION, Rotation


class Batch(NamedTuple):
    """Latent values of one kind, such as a factor's intercepts: Gelman's batch of coefficients.

    They are likely to be independent given the rest.
    """

    places: np.ndarray
    # "centred" or "non-centred" as the user wrote the effects, "fixed" for what is in no block,
    # "series" for levels along time or of a process, which P links, and "first" for
    # the values that those start at.
    form: str


class BlockLabel(NamedTuple):
    """Names a variable of effects, and the form in which it is reparameterized."""

    name: str
    form: str

    def __str__(self) -> str:
        return f"{self.name} ({self.form})"


class Predictor(NamedTuple):
    """Part of logp, as a function of η = Au + c."""

    # η at a position, with a row for each observation and a column for each of its predictors.
    values: np.ndarray
    # A, with a row for each entry of η and a column for each row of the `basis`.
    design: sparse.csr_array
    # The slopes of logp in η, at any η.
    slopes: Callable[[np.ndarray], np.ndarray]
    # If not, the slopes of one row may depend on the other rows.
    is_known_by_row: bool
    # Then the likelihood's weight s does not act on it.
    is_prior: bool = False


class Linearised(NamedTuple):
    """All of logp that depends on u, but for the priors that P stands for."""

    predictors: list[Predictor]
    # The flat vector, and then sums of its entries that many rows share, in terms of that vector.
    basis: sparse.csr_array


# The predictors at a position with u, or None if they are not known.
Linearising = Callable[[np.ndarray, Budget], Linearised | None]


class PriorTerms(NamedTuple):
    """Where the precisions go in the log prior of u, which is −uᵀPu/2 + pᵀu and a constant."""

    # The entries in one triangle of P: their places in the flat vector and among the precisions.
    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray
    # The same for the entries of p.
    linear_rows: np.ndarray = np.empty(0, dtype=np.int64)
    linear_sources: np.ndarray = np.empty(0, dtype=np.int64)


class ProcessFactor(NamedTuple):
    """The Cholesky factor of a Gaussian process, whose rows are among the precisions."""

    # Of the process, in the flat vector.
    places: np.ndarray
    first_source: int
    # If not, PyMC's value is the process's standard normals.
    is_centred: bool

    def factor_in(self, precisions: np.ndarray) -> np.ndarray:
        """The factor, as a view of the precisions."""
        size = self.places.size
        return precisions[self.first_source : self.first_source + size**2].reshape(size, size)


class Effects(NamedTuple):
    """What the model's graph says of its effects."""

    graphs: Graphs
    # Turns a position as PyMC knows it into one with u.
    deviations: Callable[[np.ndarray], np.ndarray]
    linearised: Linearising
    # Each block, with its place in the flat vector.
    blocks: dict[BlockLabel, slice]
    batches: list[Batch]
    precision_count: int
    prior: PriorTerms
    # The places of all that P acts on, in an order that keeps its factor sparse.
    order: np.ndarray
    processes: list[ProcessFactor]
    # The relative precision of the model's arithmetic.
    rounding: float
    # Whether no effect bears on the data. There is then no likelihood to learn.
    only_predict: bool = False


class Quadratic(NamedTuple):
    """The learned stand-in for the likelihood."""

    # Places in the flat vector, in the order of elimination. The rest is indexed as these are.
    latents: np.ndarray
    centre: np.ndarray
    slope: np.ndarray
    # The lower triangle of H.
    rows: np.ndarray
    columns: np.ndarray
    curvature: np.ndarray
    # For this many of the last latents, `curvature` is the Schur complement at a typical θ.
    schur_size: int = 0
    # The diagonal curvature and the slope of priors that P lacks, which s does not weigh. Two rows,
    # or none if there are no such priors.
    unweighted: np.ndarray = np.empty((0, 0))
    # All of the above is in the basis that this gives.
    rotation: Rotation = NO_ROTATION
    # The places that the map leaves as the model has them: see `as_applied`.
    as_written: np.ndarray = np.empty(0, dtype=np.int64)

    def recentred(self, chosen: np.ndarray) -> "Quadratic":
        """The same quadratic, expanded around 0 in the `chosen` latents."""
        rows, columns, size = self.rows, self.columns, self.latents.size
        shift, mirrored = np.where(chosen, self.centre, 0.0), self.curvature * (rows != columns)
        slope = self.slope + np.bincount(rows, self.curvature * shift[columns], size)
        slope = slope + np.bincount(columns, mirrored * shift[rows], size)
        if (unweighted := self.unweighted).size:
            unweighted = np.array([unweighted[0], unweighted[1] + unweighted[0] * shift])
        return self._replace(centre=self.centre - shift, slope=slope, unweighted=unweighted)

    def as_applied(self, non_centred: np.ndarray) -> "Quadratic":
        """Leave out what is `as_written`. Non-centred effects are so under their prior alone."""
        fitted = self.without(np.setdiff1d(self.as_written, non_centred))
        is_free = np.isin(fitted.latents, self.as_written)
        entries = ~(is_free[fitted.rows] | is_free[fitted.columns])
        return fitted._replace(
            centre=fitted.centre * ~is_free,
            slope=fitted.slope * ~is_free,
            rows=fitted.rows[entries],
            columns=fitted.columns[entries],
            curvature=fitted.curvature[entries],
        )

    def without(self, places: np.ndarray) -> "Quadratic":
        """The quadratic given the latents at these places, or itself if it has none of them."""
        if not places.size or (is_kept := ~np.isin(self.latents, places)).all():
            return self
        ranks, entries = np.cumsum(is_kept) - 1, is_kept[self.rows] & is_kept[self.columns]
        return Quadratic(
            self.latents[is_kept],
            self.centre[is_kept],
            self.slope[is_kept],
            ranks[self.rows[entries]],
            ranks[self.columns[entries]],
            self.curvature[entries],
            int(is_kept[is_kept.size - self.schur_size :].sum()),
            self.unweighted[:, is_kept] if self.unweighted.size else self.unweighted,
            self.rotation,
        )


class Reported(NamedTuple):
    """The extras of a point: its position with u and the gradient there, and PyMC's x and logp."""

    position: np.ndarray
    gradient: np.ndarray
    x: np.ndarray
    logp: np.ndarray
