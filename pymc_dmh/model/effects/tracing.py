"""Follows a normal variable through the graph, to the scales and the running sums that it meets."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_dmh.kernel.glm.family import Unsupported, require
from pymc_dmh.model.effects.block import MAX_CORRELATED
from pymc_dmh.model.graphs import ModelGraph, Values, is_scalar, moved_inputs, operation, unwrapped

# The levels of a walk of higher order have a precision too ill-conditioned to factor.
MAX_WALK_ORDER = 2
# An entry that came from elsewhere, as the 0 of concatenate([[0], z]) did.
_FOREIGN = -1


class Path(NamedTuple):
    """What has been done to the variable on the way to some expression."""

    # For each entry of that expression, the entry of the variable behind it or, after `matrix`, the
    # row of the matrix. None once entries are mixed, so that only a scalar can scale them.
    origins: np.ndarray | None
    size: int
    # Each is a scalar, or has `size` entries.
    factors: tuple[Any, ...] = ()
    # The entries that met the first of them.
    scaled: np.ndarray | None = None
    matrix: Any = None
    groups: np.ndarray | None = None
    # For each running sum, the distance in the variable from one of its terms to the next.
    strides: tuple[int, ...] = ()
    # Positive data that multiply the terms of the first, as the lengths of uneven steps do.
    step_lengths: tuple[Any, ...] = ()

    @property
    def progress(self) -> int:
        return len(self.factors) + (self.matrix is not None) + len(self.strides)


class Scaling(NamedTuple):
    """What multiplies a variable: a tensor of its shape or a scalar, or a matrix on `groups`."""

    multiplier: Any
    groups: np.ndarray | None = None


class Tracer:
    def __init__(
        self, graph: ModelGraph, moved: set[Any], trials: list[Values], as_in_0_2: bool
    ) -> None:
        """A scale depends on what the step has `moved`, and is positive at all `trials`."""
        self._graph, self._moved, self._trials = graph, moved, trials
        self._is_extended = not as_in_0_2
        self._clients = defaultdict(list)
        # The sums that have data among their terms.
        self._with_data: set[Any] = set()
        for node in toposort(graph.expressions):
            for variable in node.inputs:
                self._clients[variable].append(node)
            if (kind := operation(node.outputs[0])) in ("Add", "Sub", "Neg", "same", "rearrange"):
                terms = node.inputs[:1] if kind == "rearrange" else node.inputs
                self._with_data.update(node.outputs if any(map(self._adds_data, terms)) else ())

    def is_moved(self, variable: Any) -> bool:
        return bool(self._graph.sources(variable) & self._moved)

    def scaling_of(self, rv: Any, shape: tuple[int, ...]) -> Scaling | None:
        paths = [path for path in self._paths(rv, shape) if path.factors or path.matrix is not None]
        if not paths:
            return None
        if (first := paths[0]).matrix is not None:
            rows = [factor[:, None] if factor.ndim else factor for factor in first.factors]
            return Scaling(math.prod(rows, start=first.matrix), first.groups)
        multiplier, scaled = _product(first), first.scaled
        # Parts of one variable may meet their scales apart, as z[:, 0] and z[:, 1] can.
        for path in paths[1:] if self._is_extended else ():
            if scaled is not None and path.scaled is not None and (path.scaled > scaled).any():
                multiplier = pt.where(scaled, multiplier, _product(path))
                scaled = scaled | path.scaled
        return Scaling(multiplier.reshape(shape) if multiplier.ndim else multiplier)

    def sums_of(self, rv: Any, shape: tuple[int, ...]) -> tuple[int, int] | None:
        """The axis along which the model takes running sums of `rv`, and how many times over."""
        strides = next((path.strides for path in self._paths(rv, shape) if path.strides), ())
        for axis, length in enumerate(shape):
            if length > 1 and set(strides) == {math.prod(shape[axis + 1 :])}:
                return axis, min(len(strides), MAX_WALK_ORDER)
        return None

    def _paths(self, rv: Any, shape: tuple[int, ...]) -> list[Path]:
        size, model = math.prod(shape), self._graph.model
        # A zero-sum variable is a mixture of the entries of its value.
        origins = np.arange(size).reshape(shape) if model.rvs_to_transforms[rv] is None else None
        value = model.rvs_to_values[rv]
        start = self._graph.in_values[rv] if origins is None else value
        return list(self._follow(start, Path(origins, size), value, set()))

    def _follow(self, variable: Any, path: Path, value: Any, seen: set[Any]) -> Iterator[Path]:
        """The ways onward that meet another scale or sum, or else `path`."""
        has_found = False
        for node in self._clients[variable]:
            if node not in seen:
                seen.add(node)
                with contextlib.suppress(Unsupported, RecursionError):
                    through = self._through(node, variable, path, value)
                    for end in self._follow(node.outputs[0], through, value, seen):
                        if end.progress > path.progress:
                            has_found = True
                            yield end
        if not has_found:
            yield path

    def _through(self, node: Any, variable: Any, path: Path, value: Any) -> Path:
        kind, sources = operation(node.outputs[0]), self._graph.sources
        others = [v for v in node.inputs if v is not variable]
        require(len(others) == len(node.inputs) - 1)
        if kind in ("same", "Neg", "Cast"):
            return path
        if kind in ("Add", "Sub"):
            # What scales a residual, as in (y − μ)/σ, is no scale of μ.
            require(not any(map(self._adds_data, others)))
            return self._added_to(others, node, path, value)
        if kind == "sum" or (kind == "dot" and not sources(others[0])):
            return path._replace(origins=None)
        if kind in ("rearrange", "gather"):
            require(node.inputs[0] is variable)
            if path.origins is None or any(map(sources, others) if kind == "gather" else ()):
                return path._replace(origins=None)
            return path._replace(origins=self._trials[0].applied(node, path.origins))
        if kind in ("join", "set", "cumsum"):
            require(self._is_extended and path.matrix is None)
            return (self._summed if kind == "cumsum" else self._joined)(node, variable, path)
        require(not any(value in sources(other) for other in others))
        if kind == "dot":
            return self._through_dot(others[0], node.inputs[0] is variable, path)
        require(kind == "Mul" or (kind == "TrueDiv" and node.inputs[0] is variable))
        for other in others:
            path = self._times_factors(other, path, divides=kind == "TrueDiv")
        return path

    def _adds_data(self, variable: Any) -> bool:
        return variable in self._with_data or not self._graph.sources(variable)

    def _added_to(self, others: list[Any], node: Any, path: Path, value: Any) -> Path:
        """In the terms of a running sum, and in z − z.mean(), z's entries stay in place."""
        if self._is_extended and path.origins is not None:
            is_own = all(self._graph.sources(other) == {value} for other in others)
            if is_own or self._leads_to_a_sum(node.outputs[0]):
                shape = np.shape(self._trials[0][node.outputs[0]])
                return path._replace(origins=np.broadcast_to(path.origins, shape))
        return path._replace(origins=None)

    def _leads_to_a_sum(self, variable: Any, depth: int = 4) -> bool:
        outputs = [node.outputs[0] for node in self._clients[variable]] if depth else []
        return any(operation(v) == "cumsum" or self._leads_to_a_sum(v, depth - 1) for v in outputs)

    def _joined(self, node: Any, variable: Any, path: Path) -> Path:
        if path.origins is None:
            return path
        values = self._trials[0]
        moved = moved_inputs(node)
        require(variable in moved)
        inputs = {v: np.full(np.shape(values[v]), _FOREIGN) for v in moved}
        origins = values.with_inputs(node, inputs | {variable: path.origins})
        return path._replace(origins=origins.astype(np.int64))

    def _summed(self, node: Any, variable: Any, path: Path) -> Path:
        if path.origins is None:
            return path
        origins = path.origins.ravel() if node.op.axis is None else path.origins
        along = np.moveaxis(origins, node.op.axis or 0, 0)
        steps = np.unique(np.diff(along, axis=0)[(along[1:] >= 0) & (along[:-1] >= 0)])
        if steps.size != 1:
            return path._replace(origins=None)
        return path._replace(origins=origins, strides=(*path.strides, int(steps[0])))

    def _times_factors(self, other: Any, path: Path, divides: bool) -> Path:
        """A product that is no scale, as τ · x is not, may have one among its factors."""
        try:
            return self._times(other, path, divides)
        except Unsupported:
            parts = _factors(other, divides)
            if not self._is_extended or len(parts) == 1:
                raise
        for part, part_divides in parts:
            path = self._times(part, path, part_divides)
        return path

    def _times(self, other: Any, path: Path, divides: bool) -> Path:
        sources = self._graph.sources(other)
        # A discrete variable can switch effects off, and then no one curvature suits them.
        is_scale = self.is_moved(other) and all(v.dtype[0] == "f" for v in sources)
        if path.origins is None and not is_scale:
            return path
        tried = [np.asarray(values[other]) for values in self._trials[: None if is_scale else 1]]
        if path.origins is not None:
            try:
                path = path._replace(origins=np.broadcast_arrays(path.origins, tried[0])[0])
            except ValueError:
                raise Unsupported from None
        if not is_scale:
            if not (sources or path.strides or is_scalar(other)) and (tried[0] > 0).all():
                with contextlib.suppress(Unsupported):
                    length = _factor(other, tried[0], path, divides)
                    return path._replace(step_lengths=(*path.step_lengths, length))
            return path
        require(all((scale >= 0).all() and scale.any() for scale in tried))
        if not path.factors and path.origins is not None:
            path = path._replace(scaled=np.isin(np.arange(path.size), path.origins))
        return path._replace(factors=(*path.factors, _factor(other, tried[0], path, divides)))

    def _through_dot(self, other: Any, on_the_right: bool, path: Path) -> Path:
        try:
            return self._through_triangle(other, on_the_right, path)
        except Unsupported:
            require(self._is_extended)
        # As in (basis * scales) @ z, where each scale is the same for all rows of the basis.
        scales = [part for part in _factors(other, False) if self._graph.sources(part[0])]
        for scale, divides in scales:
            require(scale.ndim == 2 and scale.type.broadcastable[int(on_the_right)])
            path = self._times(scale.T, path, divides)
        return path._replace(origins=None)

    def _through_triangle(self, other: Any, on_the_right: bool, path: Path) -> Path:
        """chol @ z, or z @ chol.T, before or after the groups of z are indexed."""
        if path.origins is None or path.matrix is not None or path.factors:
            raise Unsupported
        met, matrix = (path.origins, other.T) if on_the_right else (path.origins.T, other)
        width, tried = met.shape[1], self._trials[0][matrix]
        require(2 <= width <= MAX_CORRELATED and tried.shape == (width, width))
        require(self.is_moved(other) and not np.triu(tried, 1).any())
        groups = met
        if not np.array_equal(np.sort(met, axis=None), np.arange(path.size)):
            require(self._is_extended and path.size % width == 0 and met.min() >= 0)
            places = np.arange(path.size)
            by_rows = met[0, 1] == met[0, 0] + 1
            groups = places.reshape(-1, width) if by_rows else places.reshape(width, -1).T
            require(groups[(met[:, 0] // width if by_rows else met[:, 0]) % len(groups)] == met)
        rows = np.broadcast_to(np.arange(width), met.shape)
        return Path(rows if on_the_right else rows.T, width, matrix=matrix, groups=groups)


def _product(path: Path) -> Any:
    first, *rest = *path.factors, *(path.step_lengths if path.strides else ())
    return math.prod(rest, start=first)


def _factor(other: Any, tried: np.ndarray, path: Path, divides: bool) -> Any:
    """What `other`, whose value is like `tried`, multiplies each entry of the variable by."""
    if is_scalar(other):
        factor = other.squeeze()
    elif path.origins is None:
        raise Unsupported
    else:
        is_own, chosen = path.origins != _FOREIGN, np.zeros(path.size, dtype=np.int64)
        places = np.broadcast_to(np.arange(tried.size).reshape(tried.shape), is_own.shape)[is_own]
        chosen[origins := path.origins[is_own]] = places
        # In a product of two factors' effects, an entry meets many scales and has none.
        require(tried.flat[chosen[origins]] == tried.flat[places])
        # Other data may leave these places wrong, which costs speed, but never out of range.
        factor = pt.concatenate([other.ravel(), [1.0]])[pt.minimum(chosen, other.size)]
    return 1 / factor if divides else factor


def _factors(variable: Any, divides: bool, depth: int = 4) -> list[tuple[Any, bool]]:
    """Each with whether it divides, and with as many axes as `variable`."""
    bare = unwrapped(variable)
    if not depth or (kind := operation(bare)) not in ("Mul", "TrueDiv"):
        return [(variable, divides)]
    inputs = (pt.atleast_Nd(part, n=variable.ndim) for part in bare.owner.inputs)
    flips = (kind == "TrueDiv" and k == 1 for k in range(len(bare.owner.inputs)))
    pairs = zip(inputs, flips, strict=True)
    return [found for part, flip in pairs for found in _factors(part, divides != flip, depth - 1)]
