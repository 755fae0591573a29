"""Undoes the links, to find what a family takes in the parameters of a distribution."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dmh.base.unsupported import Unsupported, require
from pymc_dmh.kernel.glm.sweep import GUARD
from pymc_dmh.model.graphs.ops import (
    constant_number,
    in_float64,
    is_scalar,
    operation,
    unwrapped,
)
from pymc_dmh.model.graphs.parameters import ModelGraph

_POWERS = {"Reciprocal": -1.0, "Sqr": 2.0, "Sqrt": 0.5}
# Added before a logarithm, so that a factor that underflows keeps a finite gradient.
_UNDERFLOW = 1e-300


class Product(NamedTuple):
    """scalar · data · exp(Σ power · exponent), with the first two in float64. None stands for 1."""

    scalar: TensorVariable | None
    data: TensorVariable | None
    exponents: dict[TensorVariable, float]

    def mapped(
        self, function: Callable[[TensorVariable], TensorVariable], power: float
    ) -> "Product":
        scalar, data = (
            None if part is None else function(part) for part in (self.scalar, self.data)
        )
        return Product(scalar, data, {v: power * p for v, p in self.exponents.items() if power})

    def to_the(self, power: float) -> "Product":
        return self.mapped(lambda part: part**power, power)

    def times(self, other: "Product") -> "Product":
        scalar, data = (
            b if a is None else a if b is None else a * b
            for a, b in ((self.scalar, other.scalar), (self.data, other.data))
        )
        powers = dict(self.exponents)
        for exponent, power in other.exponents.items():
            powers[exponent] = powers.get(exponent, 0.0) + power
        return Product(scalar, data, {v: power for v, power in powers.items() if power})


def factorised(variable: TensorVariable, graph: ModelGraph) -> Product:
    # A factor can be reached along exponentially many paths.
    @functools.cache
    def product_of(part: TensorVariable) -> Product:
        return _factorised(unwrapped(part), graph, product_of)

    return product_of(variable)


def _factorised(
    variable: TensorVariable, graph: ModelGraph, product_of: Callable[[TensorVariable], Product]
) -> Product:
    if is_scalar(variable):
        return Product(in_float64(variable.squeeze()), None, {})
    if not graph.sources(variable):
        return Product(None, in_float64(variable), {})
    kind, inputs = operation(variable), variable.owner.inputs if variable.owner else []
    if kind == "Exp":
        return Product(None, None, {inputs[0]: 1.0})
    if kind not in ("Mul", "TrueDiv", "Pow", "Sign", "Abs", *_POWERS):
        raise Unsupported
    product, *others = map(product_of, inputs)
    if kind in ("Mul", "TrueDiv"):
        for other in others:
            product = product.times(other if kind == "Mul" else other.to_the(-1.0))
        return product
    if kind in ("Sign", "Abs"):
        return product.mapped(pt.sign, 0.0) if kind == "Sign" else product.mapped(pt.abs, 1.0)
    power = constant_number(inputs[1]) if kind == "Pow" else _POWERS[kind]
    if power is None:
        raise Unsupported
    return product.to_the(power)


def logarithm(variable: TensorVariable, graph: ModelGraph) -> TensorVariable:
    scalar, data, exponents = factorised(variable, graph)
    terms = [v if power == 1 else power * v for v, power in exponents.items()]
    if scalar is not None:
        # At a factor of exactly 0, the logarithm has no gradient for the other factors.
        require(graph.is_smooth(scalar))
        terms.append(pt.log(scalar + _UNDERFLOW))
    if data is not None:
        terms.append(pt.log(data))
    if not terms:
        raise Unsupported
    return sum(terms[1:], terms[0])


def without_guard(variable: TensorVariable) -> TensorVariable | None:
    """sigmoid(η) if `variable` is that with Bambi's guard against 0 and 1, or else None."""
    for edge, stand_in in ((1.0, 1 - GUARD), (0.0, GUARD)):
        test, given, variable = _operands(variable, "Switch") or [variable] * 3
        compared = _operands(test, "EQ")
        if not compared or compared[0] is not variable:
            return None
        if (constant_number(compared[1]), constant_number(given)) != (edge, stand_in):
            return None
    return variable if _operands(variable, "Sigmoid") else None


def logit(variable: TensorVariable, graph: ModelGraph) -> TensorVariable:
    if (sigmoid := _operands(variable, "Sigmoid")) is not None:
        # PyMC 6 writes a negative binomial's p as sigmoid(log α − log μ).
        logs = [_operands(part, "Log") for part in _operands(sigmoid[0], "Sub") or ()]
        if len(logs) == 2 and logs[0] and logs[1] and is_scalar(logs[0][0]):
            return logarithm(logs[0][0] / logs[1][0], graph)
        return sigmoid[0]
    # a/(a + b), as PyMC 5 writes that p, and as a user may write 1/(1 + exp(−η)).
    top, bottom = _operands(variable, "TrueDiv") or (variable, variable)
    addends = _operands(bottom, "Add") or []
    for same, other in (addends, addends[::-1]) if len(addends) == 2 else ():
        number = constant_number(top)
        if same is top or (number is not None and number == constant_number(same)):
            return logarithm(top / other, graph)
    raise Unsupported


def _operands(variable: TensorVariable, kind: str) -> list[TensorVariable] | None:
    variable = unwrapped(variable)
    return [unwrapped(v) for v in variable.owner.inputs] if operation(variable) == kind else None
