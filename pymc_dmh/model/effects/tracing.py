"""Follows a normal variable through the reading, to the scales and running sums that it meets."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.model.effects.block import MAX_CORRELATED
from pymc_dmh.model.graphs.ops import is_real
from pymc_dmh.model.graphs.parameters import ModelGraph
from pymc_dmh.model.tape import operations as ops
from pymc_dmh.model.tape.names import FIRST, Names, compact, is_uniform
from pymc_dmh.model.tape.reading import Evaluation, Reading
from pymc_dmh.model.tape.values import trial_points

# The levels of a walk of higher order have a precision too ill-conditioned to factor.
MAX_WALK_ORDER = 2
# An entry that came from elsewhere, as the 0 of concatenate([[0], z]) did.
_FOREIGN = -1
# How many instructions deep to look for the factors of a product, or ahead for a running sum.
_DEPTH = 4


class Factor(NamedTuple):
    """What multiplies or divides the variable: one entry for all of its own, or one for each."""

    names: Names
    divides: bool = False


class Path(NamedTuple):
    """What has been done to the variable on the way to some entries."""

    # For each of those, the entry of the variable behind it or, after `matrix`, the row of the
    # matrix. None once entries are mixed, so that only a scalar can scale them.
    origins: np.ndarray | None
    size: int
    factors: tuple[Factor, ...] = ()
    # The entries that met the first of them.
    scaled: np.ndarray | None = None
    matrix: Names | None = None
    groups: np.ndarray | None = None
    # For each running sum, the distance in the variable from one of its terms to the next.
    strides: tuple[int, ...] = ()
    # Positive data that multiply the terms of the first, as the lengths of uneven steps do.
    step_lengths: tuple[Factor, ...] = ()

    @property
    def progress(self) -> int:
        return len(self.factors) + (self.matrix is not None) + len(self.strides)


class Scaling(NamedTuple):
    """What multiplies a variable: a tensor of its shape or a scalar, or a matrix on `groups`."""

    multiplier: TensorVariable
    groups: np.ndarray | None = None


class Sums(NamedTuple):
    """The axis along which a model takes running sums of a variable, and how many times over."""

    axis: int
    order: int


class Tracer:
    """A scale is what depends on the `moved` variables, and is positive at some trial points."""

    def __init__(self, graph: ModelGraph, moved: set[Variable], reading: Reading) -> None:
        self._reading, self._moved, self._graph = reading, moved, graph
        self._sketch = sketch = self._reading.sketch
        self._trials = [Evaluation(sketch, point) for point in trial_points(reading.values.given)]
        self._paths: dict[Variable, list[Path]] = {}
        # For each instruction, the later ones that read it and may lead to a scale or a sum.
        self._clients: list[list[int]] = [[] for _ in sketch.reads]
        for k in reversed(range(len(sketch.reads))):
            operation, reads = sketch.instructions[k].operation, sketch.reads[k]
            scales = operation in (ops.MULTIPLY, ops.DIVIDE, ops.PRODUCT) and all(reads)
            if scales or operation is ops.RUNNING_SUM or self._clients[k]:
                for owner in set(sum(reads, ())):
                    self._clients[owner].insert(0, k)
        # The sums that have data among their terms, and their multiples.
        self._with_data: set[int] = set()
        for k, (instruction, reads) in enumerate(
            zip(sketch.instructions, sketch.reads, strict=True)
        ):
            is_sum = instruction.operation in (ops.ADD, ops.SUBTRACT)
            is_multiple = instruction.operation is ops.MULTIPLY and not all(reads)
            inherits = not self._with_data.isdisjoint(sum(reads, ()))
            if (is_sum and not all(reads)) or ((is_sum or is_multiple) and inherits):
                self._with_data.add(k)

    def scaling_of(self, value: Variable, shape: tuple[int, ...]) -> Scaling | None:
        paths = [path for path in self._paths_of(value) if path.factors or path.matrix is not None]
        if not paths:
            return None
        if (first := paths[0]).matrix is not None:
            rows = [factor[:, None] if factor.ndim else factor for factor in self._factors(first)]
            return Scaling(
                math.prod(rows, start=self._reading.expression(first.matrix)), first.groups
            )
        multiplier, scaled = pt.mul(*self._factors(first)), first.scaled
        # Parts of one variable may meet their scales apart, as z[:, 0] and z[:, 1] can.
        for path in paths[1:]:
            if scaled is not None and path.scaled is not None and (path.scaled > scaled).any():
                multiplier = pt.where(scaled, multiplier, pt.mul(*self._factors(path)))
                scaled = scaled | path.scaled
        return Scaling(multiplier.reshape(shape) if multiplier.ndim else multiplier)

    def sums_of(self, value: Variable, shape: tuple[int, ...]) -> Sums | None:
        strides = next((path.strides for path in self._paths_of(value) if path.strides), ())
        for axis, length in enumerate(shape):
            if length > 1 and set(strides) == {math.prod(shape[axis + 1 :])}:
                return Sums(axis, min(len(strides), MAX_WALK_ORDER))
        return None

    def unused_ends_of(self, value: Variable) -> np.ndarray:
        """Marks the entries after the last one of each series that the data have a say in."""
        is_used = self._reading.entries_behind(self._graph.behind_the_data, value)
        return ~np.logical_or.accumulate(is_used[..., ::-1], axis=-1)[..., ::-1]

    def _factors(self, path: Path) -> list[TensorVariable]:
        factors = (*path.factors, *(path.step_lengths if path.strides else ()))
        found = ((self._reading.expression(names), divides) for names, divides in factors)
        return [1 / factor if divides else factor for factor, divides in found]

    def _paths_of(self, value: Variable) -> list[Path]:
        if value not in self._paths:
            (owner,), size = self._reading.owners(value), self._reading.names(value).size
            # A zero-sum variable is a mixture of the entries of its value.
            model = self._graph.model
            is_plain = model.rvs_to_transforms[model.values_to_rvs[value]] is None
            start = Path(np.arange(size) if is_plain else None, size)
            self._paths[value] = list(self._follow(owner, start, value, set()))
        return self._paths[value]

    def _follow(self, owner: int, path: Path, value: Variable, seen: set[int]) -> Iterator[Path]:
        """The ways onward that meet another scale or sum, or else `path`."""
        has_found, instructions = False, self._sketch.instructions
        # In z − z.mean(), the way that keeps z's entries apart must come first.
        for k in sorted(self._clients[owner], key=lambda k: not all(self._sketch.reads[k])):
            if k not in seen:
                seen.add(k)
                with contextlib.suppress(Unsupported, RecursionError):
                    through = self._through(k, owner, path, value)
                    if through.origins is not None:
                        origins = np.broadcast_to(through.origins, instructions[k].results.shape)
                        through = through._replace(origins=origins.ravel())
                    for end in self._follow(k, through, value, seen):
                        if end.progress > path.progress:
                            has_found = True
                            yield end
        if not has_found:
            yield path

    def _through(self, k: int, owner: int, path: Path, value: Variable) -> Path:
        """The path once it has gone from the results of `owner` through the instruction `k`."""
        sketch, (operation, operands, _, _) = self._sketch, self._sketch.instructions[k]
        slot = next(s for s, owners in enumerate(sketch.reads[k]) if owner in owners)
        if path.origins is not None:
            places = np.maximum(operands[slot], FIRST - 1) - sketch.firsts[owner]
            is_own = (places >= 0) & (places < path.origins.size)
            origins = np.where(is_own, path.origins[places * is_own], _FOREIGN)
            require(origins.max() != _FOREIGN)
            path = path._replace(origins=origins)
        if operation is ops.FLOAT32:
            return path
        if operation is ops.RUNNING_SUM:
            return _summed(path)
        if operation is ops.SUM:
            return path._replace(origins=None)
        require(operation in (ops.ADD, ops.SUBTRACT, ops.MULTIPLY, ops.DIVIDE, ops.PRODUCT))
        other, owners = operands[1 - slot], sketch.reads[k][1 - slot]
        if operation in (ops.ADD, ops.SUBTRACT):
            # What scales a residual, as in (y − μ)/σ, is no scale of μ.
            require(bool(owners) and self._with_data.isdisjoint(owners))
            # In the terms of a running sum, and in z − z.mean(), z's entries stay in place.
            stays = sketch.sources_of(owners) == {value} or self._leads_to_a_sum(k)
            return path if stays else path._replace(origins=None)
        require(value not in sketch.sources_of(owners))
        if operation is ops.PRODUCT:
            return self._through_product(other, slot == 1, path)
        require(operation is ops.MULTIPLY or slot == 0)
        factor = Factor(other, divides=operation is ops.DIVIDE)
        with contextlib.suppress(Unsupported):
            return self._times(factor, path)
        # A product that is no scale, as τ · x is not, may have one among its factors.
        require(len(parts := self._split(factor)) > 1)
        for part in parts:
            path = self._times(part, path)
        return path

    def _leads_to_a_sum(self, owner: int, depth: int = _DEPTH) -> bool:
        return bool(depth) and any(
            self._sketch.instructions[k].operation is ops.RUNNING_SUM
            or self._leads_to_a_sum(k, depth - 1)
            for k in self._clients[owner]
        )

    def _split(self, factor: Factor, depth: int = _DEPTH) -> list[Factor]:
        owners = self._sketch.owners(factor.names)
        if not (depth and len(owners) == 1 and compact(factor.names).min() >= FIRST):
            return [factor]
        operation = self._sketch.instructions[owners[0]].operation
        if operation not in (ops.MULTIPLY, ops.DIVIDE):
            return [factor]
        first, second = self._reading.operands_at(owners[0], factor.names)
        parts = (
            Factor(first, factor.divides),
            Factor(second, factor.divides != (operation is ops.DIVIDE)),
        )
        return [found for part in parts for found in self._split(part, depth - 1)]

    def _times(self, factor: Factor, path: Path) -> Path:
        sources = self._sketch.sources_of(self._sketch.owners(factor.names))
        # A discrete variable can switch effects off, and then no one curvature suits them.
        if sources.isdisjoint(self._moved) or not all(map(is_real, sources)):
            if not (sources or path.strides or factor.names.size == 1):
                with contextlib.suppress(Unsupported):
                    length = self._for_each_entry(factor, path)
                    require((self._trials[0](length.names) > 0).all())
                    return path._replace(step_lengths=(*path.step_lengths, length))
            return path
        factor = self._for_each_entry(factor, path)
        self._reading.locate(factor.names)
        tried = [trial(factor.names) for trial in self._trials]
        require(all((scale >= 0).all() and scale.any() for scale in tried))
        if not path.factors and path.origins is not None:
            path = path._replace(scaled=np.isin(np.arange(path.size), path.origins))
        return path._replace(factors=(*path.factors, factor))

    def _for_each_entry(self, factor: Factor, path: Path) -> Factor:
        """The factor that meets the path's entries, as one for each entry of the variable."""
        if is_uniform(flat := compact(factor.names).ravel()):
            return factor._replace(names=np.array(flat[0]))
        if path.origins is None:
            raise Unsupported
        origins, met = np.broadcast_arrays(path.origins, factor.names)
        origins, met = origins[origins != _FOREIGN], met[origins != _FOREIGN]
        chosen = np.full(path.size, met[0])
        chosen[origins] = met
        # In a product of two factors' effects, an entry meets many scales and has none.
        if (differs := chosen[origins] != met).any():
            require(self._trials[0](chosen[origins[differs]]) == self._trials[0](met[differs]))
        return factor._replace(names=np.array(chosen[0]) if is_uniform(chosen) else chosen)

    def _through_product(self, other: Names, on_the_right: bool, path: Path) -> Path:
        """Everything is turned so that it reads `other` @ z."""
        if not on_the_right:
            origins = None if path.origins is None else path.origins.T
            path = self._through_product(other.T, True, path._replace(origins=origins))
            return path if path.origins is None else path._replace(origins=path.origins.T)
        if self._sketch.owners(other):
            with contextlib.suppress(Unsupported):
                return self._through_triangle(other, path)
            # As in (basis * scales) @ z, where each scale is the same for all rows of the basis.
            for names, divides in self._split(Factor(other)):
                if self._sketch.owners(names):
                    require(len(row := compact(names)) == 1)
                    path = self._times(Factor(row.T, divides), path)
        return path._replace(origins=None)

    def _through_triangle(self, matrix: Names, path: Path) -> Path:
        """chol @ z, before or after the groups of z are indexed."""
        if path.origins is None or path.matrix is not None or path.factors:
            raise Unsupported
        met, width = path.origins.T, len(path.origins)
        require(2 <= width <= MAX_CORRELATED and matrix.shape == (width, width))
        require(not self._moved.isdisjoint(self._sketch.sources_of(self._sketch.owners(matrix))))
        require(not np.triu(self._trials[0](matrix), 1).any())
        self._reading.locate(matrix)
        groups = met
        if not np.array_equal(np.sort(met, axis=None), np.arange(path.size)):
            require(path.size % width == 0 and met.min() >= 0)
            places, by_rows = np.arange(path.size), met[0, 1] == met[0, 0] + 1
            groups = places.reshape(-1, width) if by_rows else places.reshape(width, -1).T
            require(groups[(met[:, 0] // width if by_rows else met[:, 0]) % len(groups)] == met)
        return Path(np.arange(width)[:, None], width, matrix=matrix, groups=groups)


def _summed(path: Path) -> Path:
    require(path.matrix is None)
    if (origins := path.origins) is None:
        return path
    steps = np.unique(np.diff(origins)[(origins[:, 1:] >= 0) & (origins[:, :-1] >= 0)])
    if steps.size != 1:
        return path._replace(origins=None)
    return path._replace(strides=(*path.strides, int(steps[0])))
