"""The parameters of a model's distributions, as plain tensors of its value variables."""

from typing import cast

from pymc import Model
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_dmh.model.graphs.ops import PIECEWISE, as_tensor, is_real, operation


class ModelGraph:
    """Has the `parameters` of each random variable, and knows what any expression depends on."""

    def __init__(self, model: Model) -> None:
        self.model = model
        given = {rv: _parameters(rv) for rv in model.basic_RVs}
        wanted = [*(v for parameters in given.values() for v in parameters), *model.free_RVs]
        outputs = [as_tensor(v) for v in (*wanted, *model.potentials)]
        # All the parameters, the free variables with their transforms undone, and the potentials.
        self.expressions: list[TensorVariable] = model.replace_rvs_by_values(outputs)
        if any(hasattr(v.type, "dims") for v in (*model.basic_RVs, *model.potentials)):
            copied = FunctionGraph(outputs=self.expressions, copy_inputs=False)
            rewrite_graph(copied, ["lower_xtensor"], clone=False)
            self.expressions = list(map(as_tensor, copied.outputs))
        found = iter(self.expressions)
        self.parameters = {rv: [next(found) for _ in own] for rv, own in given.items()}
        self._free = {next(found) for _ in model.free_RVs}
        self._potentials = list(found)
        self._sources = {v: frozenset([v]) for v in model.value_vars}

    def sources(self, variable: Variable) -> frozenset[Variable]:
        """The value variables that `variable` depends on. Data has none."""
        if variable not in self._sources:
            for node in toposort([variable], self._sources):
                found = frozenset().union(*(self._sources.get(v, ()) for v in node.inputs))
                self._sources.update(dict.fromkeys(node.outputs, found))
        return self._sources.get(variable, frozenset())

    @property
    def behind_the_data(self) -> list[TensorVariable]:
        """The expressions that bear on data. Those of a variable that only predicts do not."""
        model = self.model
        found = [*self._potentials, *(v for rv in model.observed_RVs for v in self.parameters[rv])]
        for rv in reversed(model.free_RVs):
            value = model.rvs_to_values[rv]
            # Another step moves a discrete one, which then holds its parameters as data do.
            if not is_real(value) or any(value in self.sources(v) for v in found):
                found += self.parameters[rv]
        return found

    def is_smooth(self, variable: Variable) -> bool:
        """Whether no discrete variable, switch or clip lies between it and the free variables."""
        return not any(
            not is_real(v) or (v not in self._free and operation(v) in PIECEWISE)
            for v in ancestors([variable], blockers=self._free)
            if self.sources(v) and not isinstance(v.owner and v.owner.op, Shape | Shape_i)
        )


def _drawing(rv: TensorVariable) -> Apply:
    """The node that draws `rv`. `pymc.dims` may then transpose it, to the order of its `dims`."""
    node = rv.owner
    is_transposed = hasattr(rv.type, "dims") and type(node.op).__name__ == "Transpose"
    return node.inputs[0].owner if is_transposed else node


def _parameters(rv: TensorVariable) -> list[TensorVariable]:
    op = (node := _drawing(rv)).op
    # A symbolic Op can tell its parameters from its size only if it has a signature.
    can_tell = hasattr(op, "dist_params") and getattr(op, "extended_signature", True)
    inputs = op.dist_params(node) if can_tell else node.inputs
    return [_aligned(variable, rv) for variable in inputs if hasattr(variable.type, "dtype")]


def _aligned(parameter: Variable, rv: TensorVariable) -> TensorVariable:
    """The parameter with its named dimensions where `rv` has them."""
    own, wanted = getattr(parameter.type, "dims", None), getattr(rv.type, "dims", ())
    if own is None or not set(own) <= set(wanted):
        return cast(TensorVariable, parameter)
    return as_tensor(parameter).dimshuffle([own.index(d) if d in own else "x" for d in wanted])


def core_op_of(rv: TensorVariable) -> Op:
    """The Op that draws `rv`, without what `pymc.dims` wraps around one for scalars."""
    op = _drawing(rv).op
    core = getattr(op, "core_op", None) if hasattr(rv.type, "dims") else None
    return core if core is not None and getattr(core, "ndim_supp", None) == 0 else op


def distribution_of(rv: TensorVariable) -> str | None:
    """The name of one of PyMC's or PyTensor's own random Ops. A user's could take any name."""
    module = type(op := core_op_of(rv)).__module__
    is_theirs = module in ("pytensor.tensor.random.basic", "pymc.distributions.multivariate")
    return getattr(op, "name", None) if is_theirs else None
