"""Follows a standard normal variable through the graph, to the scales that multiply it."""

import contextlib
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_dmh.kernel.glm.family import Unsupported, require
from pymc_dmh.model.effects.block import MAX_CORRELATED
from pymc_dmh.model.graphs import ModelGraph, Values, is_scalar, operation


class Path(NamedTuple):
    """What has been done to the variable on the way to some expression."""

    # For each entry of that expression, the entry of the variable behind it or, after `matrix`, the
    # row of the matrix. None once entries are mixed, so that only a scalar can scale them.
    origins: np.ndarray | None
    size: int
    # Each is a scalar, or has `size` entries.
    factors: tuple[Any, ...] = ()
    matrix: Any = None
    groups: np.ndarray | None = None


class Tracer:
    def __init__(self, graph: ModelGraph, moved: set[Any], trials: list[Values]) -> None:
        """A scale depends on what the step has `moved`, and is positive at all `trials`."""
        self._graph, self._moved, self._trials = graph, moved, trials
        self._clients = defaultdict(list)
        # The sums that have data among their terms.
        self._with_data: set[Any] = set()
        for node in toposort(graph.expressions):
            for variable in node.inputs:
                self._clients[variable].append(node)
            if (kind := operation(node.outputs[0])) in ("Add", "Sub", "Neg", "same", "rearrange"):
                terms = node.inputs[:1] if kind == "rearrange" else node.inputs
                self._with_data.update(node.outputs if any(map(self._adds_data, terms)) else ())

    def multiplier_of(
        self, rv: Any, shape: tuple[int, ...]
    ) -> tuple[Any, np.ndarray | None] | None:
        """The multiplier and the groups of a `Block`, if anything scales `rv`."""
        size, model = math.prod(shape), self._graph.model
        # A zero-sum variable is a mixture of the entries of its value.
        origins = np.arange(size).reshape(shape) if model.rvs_to_transforms[rv] is None else None
        value = model.rvs_to_values[rv]
        start = self._graph.in_values[rv] if origins is None else value
        path = self._follow(start, Path(origins, size), value, set())
        if path.matrix is not None:
            rows = [factor[:, None] if factor.ndim else factor for factor in path.factors]
            return math.prod(rows, start=path.matrix), path.groups
        if not path.factors:
            return None
        product = math.prod(path.factors[1:], start=path.factors[0])
        return product.reshape(shape) if product.ndim else product, None

    def _follow(self, variable: Any, path: Path, value: Any, seen: set[Any]) -> Path:
        """The first way onward that meets another scale, or else `path`."""
        for node in self._clients[variable]:
            if node not in seen:
                seen.add(node)
                with contextlib.suppress(Unsupported, RecursionError):
                    through = self._through(node, variable, path, value)
                    end = self._follow(node.outputs[0], through, value, seen)
                    if len(end.factors) > len(path.factors) or end.matrix is not path.matrix:
                        return end
        return path

    def _through(self, node: Any, variable: Any, path: Path, value: Any) -> Path:
        kind, sources = operation(node.outputs[0]), self._graph.sources
        others = [v for v in node.inputs if v is not variable]
        require(len(others) == len(node.inputs) - 1)
        if kind in ("same", "Neg", "Cast"):
            return path
        if kind in ("Add", "Sub"):
            # What scales a residual, as in (y − μ)/σ, is no scale of μ.
            require(not any(map(self._adds_data, others)))
        if kind in ("Add", "Sub", "sum") or (kind == "dot" and not sources(others[0])):
            return path._replace(origins=None)
        if kind in ("rearrange", "gather"):
            require(node.inputs[0] is variable)
            if path.origins is None or any(map(sources, others) if kind == "gather" else ()):
                return path._replace(origins=None)
            return path._replace(origins=self._trials[0].applied(node, path.origins))
        require(not any(value in sources(other) for other in others))
        if kind == "dot":
            return self._through_matrix(others[0], node.inputs[0] is variable, path)
        require(kind == "Mul" or (kind == "TrueDiv" and node.inputs[0] is variable))
        for other in others:
            path = self._times(other, path, divides=kind == "TrueDiv")
        return path

    def _adds_data(self, variable: Any) -> bool:
        return variable in self._with_data or not self._graph.sources(variable)

    def _times(self, other: Any, path: Path, divides: bool) -> Path:
        sources = self._graph.sources(other)
        # A discrete variable can switch effects off, and then no one curvature suits them.
        is_scale = bool(sources & self._moved) and all(v.dtype[0] == "f" for v in sources)
        if path.origins is None and not is_scale:
            return path
        tried = [np.asarray(values[other]) for values in self._trials[: None if is_scale else 1]]
        origins = path.origins
        if origins is not None:
            try:
                origins, places = np.broadcast_arrays(
                    origins, np.arange(tried[0].size).reshape(tried[0].shape)
                )
            except ValueError:
                raise Unsupported from None
        if not is_scale:
            return path._replace(origins=origins)
        require(all((scale >= 0).all() and scale.any() for scale in tried))
        if is_scalar(other):
            factor = other.squeeze()
        else:
            require(origins is not None)
            chosen = np.zeros(path.size, dtype=np.int64)
            chosen[origins] = places
            # In a product of two factors' effects, an entry meets many scales and has none.
            require(tried[0].flat[chosen[origins]] == tried[0].flat[places])
            # Other data may leave these places wrong, which costs speed, but never out of range.
            factor = pt.concatenate([other.ravel(), [1.0]])[pt.minimum(chosen, other.size)]
        return path._replace(
            origins=origins, factors=(*path.factors, 1 / factor if divides else factor)
        )

    def _through_matrix(self, other: Any, on_the_right: bool, path: Path) -> Path:
        """chol @ z, or z @ chol.T."""
        if path.origins is None or path.matrix is not None or path.factors:
            raise Unsupported
        groups, matrix = (path.origins, other.T) if on_the_right else (path.origins.T, other)
        width, tried = groups.shape[1], self._trials[0][matrix]
        require(2 <= width <= MAX_CORRELATED and tried.shape == (width, width))
        require(np.array_equal(np.sort(groups, axis=None), np.arange(path.size)))
        require(bool(self._graph.sources(other) & self._moved) and not np.triu(tried, 1).any())
        rows = np.broadcast_to(np.arange(width), groups.shape)
        return Path(rows if on_the_right else rows.T, width, (), matrix, groups)
