"""Takes logp apart into linear predictors η = Au, and functions of each row of those.

A predictor is as far as the graph stays linear in the effects. Fixed effects that enter through it
are linearised, whatever they pass through before.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from pymc_dmh.kernel.effects.density import Predictor
from pymc_dmh.kernel.glm.sweep import Sweep
from pymc_dmh.model.compiled import compile_lock
from pymc_dmh.model.effects import jacobian
from pymc_dmh.model.glm.op import GlmLogp
from pymc_dmh.model.graphs import operation
from pymc_dmh.model.interpreter import Interpreter, without_dims
from pymc_dmh.model.layout import Layout

# The most predictors in a row that are weighted jointly, as the logits of a categorical are.
_MAX_WIDTH = 12


class Roles(NamedTuple):
    """The variables that stand for the parts of a layout, and which of them may be latents."""

    variables: list[Any]
    effects: list[Any]
    fixed_effects: list[Any]


class Design:
    """Of the `terms` of logp that P does not stand for. The first `priors` are of the effects."""

    def __init__(self, terms: list[Any], priors: int, roles: Roles, layout: Layout) -> None:
        self._terms, self._priors = terms, priors
        self._roles, self._layout = roles, layout

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_plan"}

    @functools.cached_property
    def _plan(self) -> "_Plan | None":
        if any(isinstance(node.op, Scan) for node in toposort(self._terms)):
            # NumPy would take far longer over it than the chain's compiled gradient does.
            return None
        terms = without_dims(self._terms)
        return _Plan(terms[self._priors :], terms[: self._priors], self._roles)

    def prepare(self) -> None:
        """Do now what would otherwise fall to the first fit of each process."""
        with compile_lock:
            _ = self._plan

    def predictors(
        self, position: np.ndarray, others: Mapping[str, Any], sweeps: Mapping[Any, Sweep]
    ) -> list[Predictor] | None:
        """At a position with u. `sweeps` are by the table that each is called with."""
        with compile_lock:
            if (plan := self._plan) is None:
                return None
        parts = dict(zip(self._roles.variables, self._layout.parts, strict=True))
        point = {
            v: position[parts[v][1]].reshape(parts[v][2]).astype(v.dtype)
            if v in parts
            else others[v.name]
            for v in plan.inputs
        }
        identity = sparse.eye_array(position.size, format="csr")
        return plan.at(point, {v: identity[parts[v][1]] for v in plan.latents}, sweeps)


class _Plan:
    def __init__(self, terms: list[Any], firsts: list[Any], roles: Roles) -> None:
        effects, fixed = roles.effects, roles.fixed_effects
        nodes = list(toposort(terms))
        self._glms = [node for node in nodes if isinstance(node.op, GlmLogp)]
        ours = {node.outputs[0] for node in self._glms}
        terms = [term for term in terms if ours.isdisjoint(ancestors([term]))]
        of_effects = _depending_on(effects, nodes)
        linked = [term for term in terms if term in of_effects]

        # A variable that also acts beside the predictors, as a dispersion does, is no latent.
        beside = _depended_on(linked, _frontier(linked, effects, []))
        beside |= _depended_on([v for node in self._glms for v in _scalars_of(node)], [])
        fixed = [variable for variable in fixed if variable not in beside]
        self.latents = [*effects, *fixed]
        of_fixed = _depending_on(fixed, nodes)
        priors = [term for term in terms if term in of_fixed and term not in of_effects]
        self.inputs: list[Any] = [v for v in ancestors([*terms, *firsts, *ours]) if _is_input(v)]
        self._groups = [
            _Rows(own, _frontier(own, anchors, self.latents), self.inputs)
            for own, anchors in ((linked, effects), ([*priors, *firsts], self.latents))
        ]
        wanted = [node.inputs[0] for node in self._glms]
        wanted += [variable for rows in self._groups for variable in rows.frontier]
        varying = _depending_on(self.latents, [*nodes, *toposort(firsts)])
        self._nodes = [node for node in toposort(wanted) if node.outputs[0] in varying]
        read = (v for node in self._nodes for v in (*node.inputs, node.outputs[0]))
        self._read = list(dict.fromkeys([*read, *wanted]))
        self._values = Interpreter(self.inputs, self._read)

    def at(
        self, point: dict[Any, Any], jacobians: dict[Any, Any], sweeps: Mapping[Any, Sweep]
    ) -> list[Predictor]:
        arguments = [point[variable] for variable in self.inputs]
        with compile_lock:
            values = dict(zip(self._read, self._values(*arguments), strict=True))
        for node in self._nodes:
            if any(variable in jacobians for variable in node.inputs):
                found = jacobian.carried(node, values, jacobians)
                jacobians |= {} if found is None else {node.outputs[0]: found}
        predictors = []
        for coefficients, table in (node.inputs for node in self._glms):
            if coefficients in jacobians:
                eta, design, slopes = sweeps[table].linearised(values[coefficients])
                predictors.append(Predictor(eta, design @ jacobians[coefficients], slopes, True))
        linked, priors = self._groups
        predictors += linked.by_length(arguments, values, jacobians)
        return predictors + priors.as_one(arguments, values, jacobians)


class _Rows:
    """Some terms of logp, as a function of the predictors in their `frontier`."""

    def __init__(self, terms: list[Any], frontier: list[Any], inputs: list[Any]) -> None:
        self.frontier = frontier
        if frontier:
            free = [variable.type() for variable in frontier]
            # PyTensor 2's `graph_replace` fails where one predictor is part of another.
            cut: Any = clone_replace(terms, dict(zip(frontier, free, strict=True)))
            total = pt.add(0.0, *(term.sum() for term in cut))
            slopes: Any = pytensor.grad(total, free, disconnected_inputs="ignore")
            self._slopes = Interpreter([*inputs, *free], slopes)

    def by_length(self, arguments: list[Any], values: Any, jacobians: Any) -> list[Predictor]:
        """Predictors of one length are taken to be of the same rows."""
        groups = defaultdict(dict)  # type: ignore[var-annotated]
        for variable in filter(jacobians.__contains__, self.frontier):
            places = np.atleast_1d(np.arange(values[variable].size).reshape(values[variable].shape))
            places = np.moveaxis(places, np.argmax(places.shape), 0).reshape(max(places.shape), -1)
            places = places.reshape(-1, 1) if places.shape[1] > _MAX_WIDTH else places
            groups[len(places)][variable] = places
        found = []
        for group in groups.values():
            is_narrow = sum(places.shape[1] for places in group.values()) <= _MAX_WIDTH
            for part in [group] if is_narrow else ({v: p} for v, p in group.items()):
                found.append(self._predictor(part, 1, arguments, values, jacobians))
        return found

    def as_one(self, arguments: list[Any], values: Any, jacobians: Any) -> list[Predictor]:
        """For priors, whose entries are taken to be independent."""
        known = filter(jacobians.__contains__, self.frontier)
        group = {variable: np.arange(values[variable].size)[:, None] for variable in known}
        return [self._predictor(group, 0, arguments, values, jacobians)] if group else []

    def _predictor(
        self,
        group: dict[Any, np.ndarray],
        axis: int,
        arguments: list[Any],
        values: Any,
        jacobians: Any,
    ) -> Predictor:
        """`group` has each variable's places by row, and they are joined along `axis`."""
        starts = np.cumsum([0, *(places.size for places in group.values())])
        order = np.concatenate([p + n for p, n in zip(group.values(), starts, strict=False)], axis)
        flat = np.concatenate([np.ravel(values[variable]) for variable in group])
        design = sparse.vstack([jacobians[variable] for variable in group], format="csr")

        def slopes(eta: np.ndarray) -> np.ndarray:
            entries = np.empty(flat.size, flat.dtype)
            entries[order] = eta
            given = dict(zip(group, np.split(entries, starts[1:-1]), strict=True))
            free = [
                given.get(v, values[v]).reshape(values[v].shape).astype(v.dtype)
                for v in self.frontier
            ]
            with compile_lock:
                found = dict(zip(self.frontier, self._slopes(*arguments, *free), strict=True))
            return np.concatenate([np.ravel(found[v]) for v in group], dtype=np.float64)[order]

        return Predictor(flat[order], design[order.ravel()], slopes, axis == 0, axis == 0)


def _is_input(variable: Any) -> bool:
    return (
        variable.owner is None
        and not hasattr(variable, "data")
        and not hasattr(variable, "container")
    )


def _passes_values(node: Any) -> bool:
    return not isinstance(node.op, Shape | Shape_i)


def _depending_on(variables: Iterable[Any], nodes: list[Any]) -> set[Any]:
    found = set(variables)
    for node in filter(_passes_values, nodes):
        found.update(() if found.isdisjoint(node.inputs) else node.outputs)
    return found


def _depended_on(outputs: list[Any], blockers: list[Any]) -> set[Any]:
    found = set(outputs) - set(blockers)
    for node in filter(_passes_values, reversed(list(toposort(outputs, blockers)))):
        found.update(() if found.isdisjoint(node.outputs) else set(node.inputs) - set(blockers))
    return found


def _scalars_of(node: Any) -> list[Any]:
    """The expressions behind a family's own parameters, such as α."""
    return node.inputs[1].tag.scalars


def _frontier(terms: list[Any], anchors: list[Any], latents: list[Any]) -> list[Any]:
    """The last variables that are linear in `anchors`, less any scaling of their single entries."""
    nodes: list[Any] = list(filter(_passes_values, toposort(terms)))
    varying, of_latents = _depending_on(anchors, nodes), _depending_on([*anchors, *latents], nodes)
    # Each linear variable, and the earliest of which it is an elementwise function.
    roots, found = {variable: variable for variable in anchors}, []
    for node in nodes:
        output, own = node.outputs[0], [v for v in node.inputs if v in varying]
        is_linear = all(v in roots for v in own) and jacobian.is_linear(
            node, [v in own for v in node.inputs]
        )
        if not (own and is_linear and output.dtype[0] == "f"):
            found += [roots[v] for v in own if v in roots]
            continue
        (first, *more) = {roots.get(v, v) for v in node.inputs if v in of_latents}
        is_elementwise = hasattr(node.op, "scalar_op") or operation(output) == "same"
        is_alike = first.type.broadcastable == output.type.broadcastable
        roots[output] = first if is_elementwise and is_alike and not more else output
    return list(dict.fromkeys([*found, *(roots[term] for term in terms if term in roots)]))
